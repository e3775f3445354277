"""``fjlt neighbors --quantizer``: a search of a file of codes."""

from dataclasses import replace
from typing import NamedTuple

import click
import numpy as np

import fjlt
from fjlt.base.validation import require_finite
from fjlt.cli import flags
from fjlt.cli.code_files import as_codes, is_mapped, require_code_width, require_same_metric
from fjlt.cli.console import say
from fjlt.cli.inputs import name_of, naming_rows, open_input, require_width, streamed
from fjlt.cli.outputs import writing
from fjlt.cli.searching import Results
from fjlt.io import ReadOptions, Source
from fjlt.io.source import batch_rows
from fjlt.io.table.columns import is_position

_QUERIES_PER_BATCH = 1024
_FLAGS_OF_AN_INDEX = [
    *("measure_recall", "save_index", "more_name", "remove", "allowed", "excluded", "bits", "recall", "eps"),
    *("list_ids", "n_components", "k", "candidates", "method", "norm", "seed"),
]


class CodeSearchFiles(NamedTuple):
    codes: str
    quantizer: str
    queries: str | None
    output: str | None
    distances: str | None


def search_codes(
    files: CodeSearchFiles, count: int, metric: str, threads: int | None, read: ReadOptions
) -> None:
    flags.refuse_given(_FLAGS_OF_AN_INDEX, "it is for rows or an index, and --quantizer scans all the codes")
    if files.queries is None:
        raise click.UsageError(
            "--quantizer needs QUERIES, as rows and not as codes: give that file after the codes"
        )
    quantizer = fjlt.Quantizer.load(files.quantizer)
    require_same_metric(metric, quantizer.metric, files.quantizer)
    base = open_input(files.codes, _for_codes(read))
    require_code_width(base, quantizer.code_size, files.quantizer)
    queries = open_input(files.queries, replace(read, optional_columns=True), quantizer.d)
    require_width(queries, quantizer.d, f"the quantizer in {files.quantizer} takes")

    with writing([base, queries, files.quantizer], [files.output, files.distances]) as outputs:
        codes, names = _read_codes(base)
        if not len(codes):
            raise ValueError(f"{name_of(base)} has no codes to search")
        n = min(count, len(codes))
        numbers = np.arange(len(codes))
        ids = numbers if names is None else np.array(names, object)
        results = Results(outputs, files.output, files.distances, n, ids, numbers, queries)
        say(f"{quantizer!r}: the distances are its estimates")
        with streamed(queries, _QUERIES_PER_BATCH, "searching") as batches:
            for start, batch in batches:
                with naming_rows(queries, start):
                    require_finite(batch.values)
                asked = batch.ids or [str(row) for row in range(start, start + len(batch))]
                results.write(asked, *quantizer.nearest(batch.values, codes, n, threads=threads))


def _for_codes(read: ReadOptions) -> ReadOptions:
    """fjlt wrote the codes, so of the flags on reading only the names of carried columns apply to them."""
    return ReadOptions(
        optional_columns=True,
        id_column=None if is_position(read.id_column or "") else read.id_column,
        text_column=[given for given in read.text_column if not is_position(given)],
    )


def _read_codes(source: Source) -> tuple[np.ndarray, list[str] | None]:
    """Mapped if the format allows. Else they are made bytes a batch at a time, and their text is let go."""
    if is_mapped(source) and source.dtype == np.uint8:
        whole = source.read_all()
        return as_codes(whole.values, source), whole.ids
    parts, ids = [np.empty((0, source.width), np.uint8)], list[str]()
    with streamed(source, batch_rows(source.width, source.dtype), "reading") as batches:
        for _, batch in batches:
            parts.append(as_codes(batch.values, source))
            ids += batch.ids or ()
    return np.concatenate(parts), None if source.id_name is None else ids
