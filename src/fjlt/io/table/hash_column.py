"""Which column holds the hashes, when a table's rows are to be compared as bits."""

from collections.abc import Collection, Sequence
from typing import Any

from fjlt.io.options import ReadOptions
from fjlt.io.table.columns import find_all, flag_value, is_id_name, listing
from fjlt.io.table.hashes import HASH_FORMS, hash_form, is_either_base, is_hash_name
from fjlt.io.table.vectors import Candidate, named_column

_FEWEST_BYTES = 8  # fewer numbers beside a hash, such as a width and a height, are no code themselves


def with_hashes(
    candidates: list[Candidate],
    names: list[str],
    cells: Sequence[Sequence[Any]],
    numeric: Collection[int],
    options: ReadOptions,
    notes: list[str],
) -> list[Candidate]:
    """`candidates`, led by the column of hashes if one is the data. `cells` has a sample of each column."""
    wanted = named_column(names, options)
    if not options.hashes or (options.column == "none" and wanted is None):
        return candidates
    listed = {column for c in candidates if c.form != "record" for column in c.columns}
    free = _free_columns(names, options) if wanted is None else [wanted]
    forms = {c: hash_form(cells[c], c == wanted or is_hash_name(names[c])) for c in free}
    found = {column: form for column, form in forms.items() if form}
    if wanted is None:
        plain = sum(c in numeric and c not in {*found, *listed} and not is_id_name(names[c]) for c in free)
        widths = [
            c.width for c in candidates if not c.fractional and set(c.columns) <= set(free) - set(found)
        ]
        others = max([plain, *widths])
        unread = [c for c in free if is_hash_name(names[c]) and c not in found and c not in listed]
        if unread and not found and others < _FEWEST_BYTES:
            raise ValueError(
                f"column {names[unread[0]]!r} holds no hashes as hexadecimal, integers or bytes; "
                f"convert it, or if it is not the data, give --drop {flag_value(names, unread[0], True)}"
            )
        if not found and 0 < plain < _FEWEST_BYTES and not widths:
            _warn_of_text([c for c in free if c not in numeric and c not in listed], names, plain, notes)
        wanted = _likeliest(list(found), names, others, notes)
    if wanted is None or wanted not in found:
        return candidates
    form, width = found[wanted]
    if form == "integer" and len(cells[wanted]) == 1 and is_either_base(only := cells[wanted][0]):
        raise ValueError(f"the hash {only!r} may be hexadecimal or decimal; write 0x or + before it")
    notes.append(f"hashes of {8 * width} bits, read as {HASH_FORMS[form]}")
    chosen = Candidate(names[wanted] or str(wanted + 1), [wanted], form, [width], False)
    return [chosen, *(candidate for candidate in candidates if wanted not in candidate.columns)]


def _free_columns(names: list[str], options: ReadOptions) -> list[int]:
    """Those to which no flag gives another role."""
    named_id = [] if options.id_column in (None, "none") else [str(options.id_column)]
    flags = {"--drop": options.drop, "--text-column": options.text_column, "--id-column": named_id}
    taken = {column for flag, given in flags.items() for column in find_all(given, names, flag, options)}
    return [column for column in range(len(names)) if column not in taken]


def _warn_of_text(columns: list[int], names: list[str], numbers: int, notes: list[str]) -> None:
    """Beside a few numbers, these may be hashes that are too short to tell, or in a form such as Base64."""
    if doubtful := [names[column] or str(column + 1) for column in columns if not is_id_name(names[column])]:
        notes.append(
            f"warning: no hashes were found in {listing(doubtful)}, so {numbers} column(s) of numbers are "
            "compared as bytes; name a column of hexadecimal hashes with --column, or if the numbers are "
            "the data, give --column none"
        )


def _likeliest(found: list[int], names: list[str], others: int, notes: list[str]) -> int | None:
    """Which of the columns `found` is the data, if any. The widest rival has `others` numbers in a row."""
    if not found:
        return None
    likely = [column for column in found if not is_id_name(names[column])]
    named = [column for column in likely if is_hash_name(names[column])]
    flag = f"--column {flag_value(names, (named or likely or found)[0], by_name=True)}"
    shown = listing([names[column] or str(column + 1) for column in likely or found])
    if others >= _FEWEST_BYTES and not named:
        notes.append(f"warning: {shown} may hold hashes, but is not compared; if it is the data, give {flag}")
        return None
    if others < _FEWEST_BYTES and len(likely or found) == 1 and (likely or not others):
        return (likely or found)[0]
    otherwise = ", or for the numbers beside, --column with their column's name or --column none" * bool(
        others
    )
    raise ValueError(f"the data may be the hashes in {shown}; choose as in {flag}{otherwise}")
