"""The page of ``fjlt compare --report``."""

import math
from collections.abc import Callable

import numpy as np

from fjlt.cli.charts import Chart
from fjlt.cli.page import card, inert, page, table
from fjlt.quantize.comparison import METHODS, Comparison, Row

_RECALLS = (0.8, 0.9, 0.95, 0.99)
_COLOURS = ("var(--measured)", "var(--predicted)", "#2e9e5b", "#a668d6", "var(--ink)")
_STYLE = (
    "".join(f".way{number} {{ --way: {colour}; }}" for number, colour in enumerate(_COLOURS))
    + """
main.comparison { grid-template-columns: minmax(0, 1fr); }
.comparison svg[role] { display: block; max-width: 680px; }
.comparison td:nth-child(-n + 3) { white-space: nowrap; }
.comparison td:nth-child(4) { font: 12px ui-monospace, monospace; }
.comparison :is(th, td):nth-child(2) { text-align: right; }
.way { fill: none; stroke: var(--way); stroke-width: 2; stroke-linecap: round; stroke-linejoin: round; }
g.way { stroke-width: 7; }
.key { margin-right: 14px; white-space: nowrap; }
.key::before { content: "● "; color: var(--way); }
"""
)
_MARGIN = 0.3  # of the axis of sizes, in doublings


def render_comparison(comparison: Comparison, name: str, call: Callable[[Row], str]) -> str:
    """`call` names how to do what a row measured."""
    header = (
        f"<h1>How small can it be?</h1><p><b>{inert(name)}</b>: {inert(comparison.scope.sentences())}</p>"
    )
    rows = [
        (row.method, f"{row.size:,}", f"{row.recall:.3f} ± {row.standard_error:.3f}", call(row))
        for row in comparison.rows
    ]
    listing = card(
        "Every size", table(("method", "bytes", "recall", "call"), rows), inert(comparison.legend())
    )
    main = f'<main class="comparison">{_picture(comparison)}{listing}</main>'
    body = f"<style>{_STYLE}</style><header>{header}</header>\n{_smallest(comparison)}\n{main}"
    return page(f"How small can it be: {name}", body)


def _smallest(comparison: Comparison) -> str:
    boxes = []
    for recall in _RECALLS:
        if any(row.recall >= recall for row in comparison.rows):
            row = comparison.smallest(recall)
            meaning = f"is the least size tried that keeps {recall:.0%}: {row.method}, with {row.recall:.1%}"
            boxes.append(f"<section><b>{row.size:,} bytes</b><p>{meaning}</p></section>")
    return f'<div class="figures">{"".join(boxes)}</div>'


def _picture(comparison: Comparison) -> str:
    doublings = [math.log2(row.size) for row in comparison.rows]
    low, high = min(doublings) - _MARGIN, max(doublings) + _MARGIN
    chart, keys = Chart((low, high), (0, 1.03)), []
    for method, rows in comparison.curves().items():
        colour = f"way{METHODS.index(method)}"
        x, recalls = np.log2([row.size for row in rows]), [row.recall for row in rows]
        chart.line(x, recalls, f"way {colour}")
        chart.dots(x, recalls, f"way {colour}")
        for at, row in zip(x, rows, strict=True):
            reach = 2 * row.standard_error
            chart.line([at, at], [row.recall - reach, row.recall + reach], f"way {colour}")
        keys.append(f'<span class="key {colour}">{method}</span>')
    ticks = {float(power): f"{2**power:,}" for power in range(math.ceil(low), math.floor(high) + 1)}
    svg = chart.svg("bytes a row", f"share of the true {comparison.scope.n} nearest found", ticks)
    note = (
        "Bars reach two standard errors each way. The search is of the shrunk rows alone, with no reranking."
    )
    return card("Recall against bytes", f"{svg}<p>{' '.join(keys)}</p>", note)
