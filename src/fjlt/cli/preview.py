"""What several radii would do to a file, with example pairs that a person can judge."""

import operator
import re
import shutil
import unicodedata
from dataclasses import dataclass, replace
from itertools import takewhile
from typing import NamedTuple

import click
import numpy as np

from fjlt.cli.columns import compares_bits, has_similarity
from fjlt.cli.console import percent, printable, say
from fjlt.cli.held import Held
from fjlt.neighbors.pairs.close.survey import Survey

_SHOWN_PAIRS = 2
_LONGEST_PLAIN_ID = 16  # longer ids are texts or paths, and get lines of their own
_NARROWEST = 40
_CONTEXT = 20  # characters before the first difference of two texts
_WORD = re.compile(r"[^\W\d]")
_ROUNDING = 1e-5  # of a typical distance: some 100 roundings of float32, as a model's layers make
_INDENT = "    "


class Pair(NamedTuple):
    row: int
    keeper: int
    distance: float


class Step(NamedTuple):
    """A radius; the least, likely and greatest number of rows that would go; and the farthest pairs."""

    radius: float
    least: int
    likely: int
    most: int
    pairs: list[Pair]

    def amount(self) -> str:
        interval = "" if self.least == self.most else f" ({self.least:,} to {self.most:,})"
        return f"{self.likely:,}{interval}"


@dataclass
class Preview:
    """`found` pairs a sample of `rows` with rows of `reference`, which may be the same set."""

    found: Survey
    rows: Held
    reference: Held
    metric: str

    @property
    def is_sampled(self) -> bool:
        return len(self.found.rows) < len(self.rows) - (self.reference is self.rows)

    @property
    def counted_rows(self) -> str:
        if self.reference is self.rows:
            return (
                f"rows with an earlier row within that {self.metric} distance; at wide radii, fewer rows go"
            )
        return f"rows with a row of {self.reference.source.paths[0]} within that {self.metric} distance"

    def steps(self, examples: int, chosen: float | None = None) -> list[Step]:
        """Each has pairs that no smaller radius takes."""
        found, steps, before = self.found, [], 0
        radii = {*self._round_radii(), *([] if chosen is None else [chosen])}
        for radius in sorted(radii):
            within = found.within(radius)
            shown = reversed(range(max(before, within - examples), within))
            pairs = [
                Pair(int(found.rows[k]), int(found.nearest[k]), float(found.distances[k])) for k in shown
            ]
            steps.append(Step(radius, *found.estimate(radius), pairs))
            before = within
        return steps

    def _round_radii(self) -> list[float]:
        """One text gets slightly different vectors in different batches. One radius covers all such pairs."""
        distances, is_similarity = self.found.distances, has_similarity(self.metric)
        noise = _ROUNDING * (1 if is_similarity else np.median(distances))
        raised = replace(self.found, distances=np.where(distances > 0, np.maximum(distances, noise), 0))
        return raised.radii(whole_numbers=compares_bits(self.metric) and not is_similarity)

    def heading(self) -> list[str]:
        return ["radius", *["similarity"] * has_similarity(self.metric), "rows that would go", "share"]

    def cells(self, step: Step) -> list[str]:
        similarity = [f"{1 - step.radius:.12g}"] * has_similarity(self.metric)
        return [f"{step.radius:g}", *similarity, step.amount(), percent(step.likely / len(self.rows))]


def print_preview(preview: Preview) -> None:
    steps, width = preview.steps(_SHOWN_PAIRS), max(_NARROWEST, shutil.get_terminal_size((120, 0)).columns)
    pairs = [pair for step in steps for pair in step.pairs]
    sides = (
        _Side(preview.rows, [pair.row for pair in pairs]),
        _Side(preview.reference, [pair.keeper for pair in pairs]),
    )
    table = [preview.heading(), *map(preview.cells, steps)]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    heading, *lines = ("  ".join(map(str.rjust, cells, widths)) for cells in table)
    if any(side.has_text for side in sides):
        click.echo(heading)
        for line, step in zip(lines, steps, strict=True):
            click.echo(f"\n{line}")
            for pair in step.pairs:
                click.echo(_with_text(pair, sides, width))
    else:
        click.echo(cut(f"{heading}  the farthest such pairs", width))
        for line, step in zip(lines, steps, strict=True):
            examples = ", ".join(_with_names(pair, preview) for pair in step.pairs)
            click.echo(cut(f"{line}  {examples}".rstrip(), max(width, len(line))))
    if preview.is_sampled:
        say(f"the counts are from a sample of {len(preview.found.rows):,} rows, with 95% intervals")
    say(f"they count {preview.counted_rows}")
    say("Choose a radius, and give it as --radius" + " or as --similarity" * has_similarity(preview.metric))


class _Side:
    """How the rows of one file are shown: by a short name, and by the column that has the most words."""

    def __init__(self, held: Held, shown: list[int]) -> None:
        worded = [cells for cells in held.text.values() if any(_WORD.search(cells[row]) for row in shown)]
        columns = [*([] if held.ids is None else [held.ids]), *worded]
        sizes = [
            (sum(len(cells[row].split()) for row in shown), sum(len(cells[row]) for row in shown))
            for cells in columns
        ]
        self._held, self._text = held, columns[sizes.index(max(sizes))] if columns else None
        has_long_ids = any(len(held.name(row)) > _LONGEST_PLAIN_ID for row in shown)
        if self._text is held.ids and not has_long_ids:
            self._text = worded[0] if worded else None
        self.has_text = self._text is not None
        self.name_width = max((columns_of(self.name(row)) for row in shown), default=0)

    def name(self, row: int) -> str:
        is_text = self._text is not None and self._text is self._held.ids
        return f"row {row}" if is_text else cut(printable(self._held.name(row)), _LONGEST_PLAIN_ID)

    def text(self, row: int) -> str:
        return "" if self._text is None else " ".join(self._text[row].split())


def _with_names(pair: Pair, preview: Preview) -> str:
    return f"{preview.rows.name(pair.row)!r} ~ {preview.reference.name(pair.keeper)!r} ({pair.distance:.4g})"


def _with_text(pair: Pair, sides: tuple[_Side, _Side], width: int) -> str:
    """Two lines, cut so that they show where the texts begin to differ."""
    texts = sides[0].text(pair.row), sides[1].text(pair.keeper)
    names = sides[0].name(pair.row), sides[1].name(pair.keeper)
    name_width = max(side.name_width for side in sides)
    starts = [
        f"{_INDENT}{mark:>9}  {name}{' ' * (name_width - columns_of(name))}  "
        for mark, name in zip((f"{pair.distance:.4g}", "~"), names, strict=True)
    ]
    room = width - columns_of(starts[0])
    same = sum(takewhile(bool, map(operator.eq, *texts)))
    if texts[0] != texts[1] and same > _CONTEXT and columns_of(texts[0][:same]) > room - _CONTEXT // 2:
        texts = f"...{texts[0][same - _CONTEXT :]}", f"...{texts[1][same - _CONTEXT :]}"
    lines = (start + printable(text[:width]) for start, text in zip(starts, texts, strict=True))
    return "\n".join(cut(line.rstrip(), width) for line in lines)


def columns_of(text: str) -> int:
    """How wide `text` is on a terminal."""
    return sum(
        0 if unicodedata.combining(letter) else 2 if unicodedata.east_asian_width(letter) in "WF" else 1
        for letter in text
    )


def cut(text: str, width: int) -> str:
    if columns_of(text) <= width:
        return text
    text = text[: width - len("...")]
    while columns_of(text) > width - len("..."):
        text = text[:-1]
    return f"{text}..."
