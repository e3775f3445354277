"""One self-contained HTML page on which rows ``fjlt dedup`` would drop."""

import difflib
import re

from fjlt.cli.charts import Chart
from fjlt.cli.columns import has_similarity
from fjlt.cli.console import counted, percent
from fjlt.cli.held import Held
from fjlt.cli.keepers import Keepers
from fjlt.cli.page import card, inert, page, table
from fjlt.cli.preview import Pair, Preview, Step

_SHOWN_PAIRS, _SHOWN_COLUMNS, _SHOWN_CHARACTERS = 4, 6, 1200
_CURVE_POINTS = 200
_WORD = re.compile(r"(?:\w{1,30}|\S)\s*|\s+")  # with the blanks after it, which would match anywhere


def render_dedup_report(preview: Preview, radius: float | None, keepers: Keepers | None) -> str:
    """`radius` and `keepers` are those of the run, if it had a radius."""
    steps, name = preview.steps(_SHOWN_PAIRS, radius), preview.rows.source.paths[0]
    subject = f"<b>{inert(name)}</b>, {counted(len(preview.rows), 'row')}"
    if preview.reference is not preview.rows:
        other = preview.reference
        subject += f", against <b>{inert(other.source.paths[0])}</b>, {counted(len(other), 'row')}"
    coverage = f"The counts are of {inert(preview.counted_rows)}."
    if preview.is_sampled:
        coverage += f" They come from a sample of {len(preview.found.rows):,} rows, with 95% intervals."
    rows = [preview.cells(step) for step in steps]
    overview = [
        card("Rows that would go", table(preview.heading(), rows, "numbers")),
        _curve_card(preview, steps),
    ]
    examples = [_examples_card(preview, step, step.radius == radius) for step in steps if step.pairs]
    body = (
        f"<header><h1>Near-duplicates</h1><p>{subject}, by {preview.metric} distance.</p>"
        f"<p>{coverage}</p></header>\n"
        f"{'' if keepers is None or radius is None else _figures(keepers, radius)}"
        f'<main>{"".join(overview)}</main>\n<div class="examples">{"".join(examples)}</div>'
    )
    return page(f"Near-duplicates: {name}", body)


def _figures(keepers: Keepers, radius: float) -> str:
    total, dropped = len(keepers.keeper), len(keepers.dropped)
    figures = [
        (f"{radius:g}", "the radius that was used"),
        (f"{total - dropped:,}", "rows kept"),
        (f"{dropped:,}", f"rows dropped, {percent(dropped / total)} of all"),
    ]
    boxes = "".join(f"<section><b>{value}</b><p>{meaning}</p></section>" for value, meaning in figures)
    return f'<div class="figures">{boxes}</div>'


def _curve_card(preview: Preview, steps: list[Step]) -> str:
    widest = min(steps[-1].radius, float(preview.found.distances[-1])) or 1.0
    steps = [step for step in steps if step.radius <= widest]
    radii = [widest * point / _CURVE_POINTS for point in range(_CURVE_POINTS + 1)]
    scale = 100 / len(preview.rows)
    least, likely, most = zip(*([scale * n for n in preview.found.estimate(r)] for r in radii), strict=True)
    chart = Chart((0, 1.02 * widest), (0, 1.05 * max(*most, 1)))
    chart.area([*radii, *radii[::-1]], [*least, *most[::-1]], "band")
    chart.line(radii, likely, "curve")
    chart.dots([step.radius for step in steps], [scale * step.likely for step in steps], "marks")
    note = "Where the curve is flat, the choice of a radius matters least."
    return card("Share that would go", chart.svg("radius", "rows that would go (%)"), note)


def _examples_card(preview: Preview, step: Step, is_chosen: bool) -> str:
    similarity = f", similarity {1 - step.radius:.12g}" * has_similarity(preview.metric)
    title = f"Radius {step.radius:g}{similarity}{' (used)' * is_chosen}: {step.amount()} would go"
    other = (
        "an earlier row" if preview.reference is preview.rows else inert(preview.reference.source.paths[0])
    )
    head = f"<tr><th>distance</th><th>would go</th><th>for {other}</th></tr>"
    body = "".join(_pair_row(preview, pair) for pair in step.pairs)
    return card(title, f'<table class="sides"><thead>{head}</thead><tbody>{body}</tbody></table>')


def _pair_row(preview: Preview, pair: Pair) -> str:
    ours, theirs = _cells(preview.rows, pair.row), _cells(preview.reference, pair.keeper)
    sides = _side(pair.row, ours, theirs), _side(pair.keeper, theirs, ours)
    return f"<tr><td>{pair.distance:.4g}</td><td>{sides[0]}</td><td>{sides[1]}</td></tr>"


def _cells(held: Held, row: int) -> dict[str, str]:
    """A row's id and its longest cells, in the file's order."""
    cells = {name: column[row] for name, column in held.text.items()}
    longest = sorted(cells, key=lambda name: -len(cells[name]))[:_SHOWN_COLUMNS]
    named = {} if held.ids is None else {held.source.id_name or "id": held.ids[row]}
    named |= {name: cell for name, cell in cells.items() if name in longest}
    return {
        name: cell[:_SHOWN_CHARACTERS] + "…" * (len(cell) > _SHOWN_CHARACTERS) for name, cell in named.items()
    }


def _side(row: int, cells: dict[str, str], others: dict[str, str]) -> str:
    fields = {"row": str(row)} if "row" not in cells else {}
    fields |= {name: _marked(cell, others.get(name, cell)) for name, cell in cells.items()}
    items = (f'<dt>{inert(name[:40])}</dt><dd dir="auto">{cell}</dd>' for name, cell in fields.items())
    return f"<dl>{''.join(items)}</dl>"


def _marked(text: str, other: str) -> str:
    """`text` as HTML, with the words that `other` lacks marked. Two names simply differ, and get no marks."""
    if " " not in text.strip():
        return inert(text)
    words = _WORD.findall(text)
    changes = difflib.SequenceMatcher(None, words, _WORD.findall(other), autojunk=False).get_opcodes()
    parts = ((change, inert("".join(words[start:stop]))) for change, start, stop, _, _ in changes)
    return "".join(part if change == "equal" else f"<mark>{part}</mark>" for change, part in parts if part)
