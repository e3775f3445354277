"""Giving the columns of an input the meaning that a command needs."""

from typing import Any

import numpy as np

from fjlt.cli.console import say
from fjlt.distance.metrics import Jaccard, metric_named
from fjlt.io import Source
from fjlt.io.table.cells import TRUTHS, Record, detect_decimal, number
from fjlt.io.table.columns import find, is_position, listing

_FEWEST_SIGNS = 16  # fewer bytes could all be 1 or -1 by chance


def find_target(source: Source, target: str) -> int | str:
    """What --target names: the position of a data column, or the name of the ids or of a carried column."""
    # Labels that were carried into a Parquet file come back as its ids.
    carried = [*filter(None, [source.id_name]), *source.text_names]
    names = source.named_columns() or [""] * source.width
    if target in carried:
        return target
    if not is_position(target) and target not in names:
        if alike := [name for name in carried if name.casefold() == target.casefold()]:
            return alike[find(target, alike, "--target")]
        if carried and not any(names):  # the number of a vector's coordinate is not what is wanted
            raise ValueError(
                f"--target: there is no column {target!r}; give one of {listing(carried, most=8)}"
            )
    column = find(target, names, "--target", "data column")
    if source.width == 1:
        raise ValueError(f"--target takes the only column of {source.paths[0]}, and leaves none for A")
    say(f"target: data column {column + 1}{f' ({names[column]!r})' if names[column] else ''}")
    return column


def target_numbers(source: Source, cells: list[str], decimal: str | None) -> np.ndarray:
    """All cells of a carried column, read as those of a data column are. `decimal` is the flag's value."""
    rows = [Record(row, [cell.strip()]) for row, cell in enumerate(cells, 1)]
    decimal = decimal or source.decimal or detect_decimal(rows, source.delimiter or "\t", "--target: row")
    values = [number(TRUTHS.get(cell.lower(), cell), decimal) for _, (cell,) in rows]
    if None in values:
        row = values.index(None)
        raise ValueError(f"--target: {cells[row]!r} in row {row} (counted from 0) is not a number")
    return np.array(values)


def compares_bits(metric: str | None) -> bool:
    return metric is not None and metric_named(metric).packed_bits


def has_similarity(metric: str) -> bool:
    """Whether the distance is 1 minus a similarity."""
    return metric_named(metric).unit_rows or isinstance(metric_named(metric), Jaccard)


def as_points(values: Any, metric: str) -> Any:
    """For a metric on bits, the bytes that a table or another type holds, signed or not, as uint8."""
    if not compares_bits(metric) or not isinstance(values, np.ndarray) or values.dtype == np.uint8:
        return values
    if values.dtype.kind != "c" and values.size:
        signed = values.min() < 0
        if signed and values.size >= _FEWEST_SIGNS and values.max() == 1 and (np.abs(values) == 1).all():
            raise ValueError(f"--metric {metric} takes bytes, not signs: save np.packbits(X > 0, axis=1)")
        with np.errstate(invalid="ignore"):
            packed = values.astype(np.int8 if signed else np.uint8, copy=False)
        if (packed == values).all():
            return packed.view(np.uint8)
    elif not values.size:
        return values.astype(np.uint8)
    raise ValueError(
        f"--metric {metric} takes bytes of packed bits: whole numbers from 0 to 255, or from -128 to 127. "
        "If a column holds hashes, name it with --column"
    )
