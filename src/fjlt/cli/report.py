"""One self-contained HTML page on how well a projection kept its data."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fjlt.cli.charts import Chart, round_ticks
from fjlt.cli.page import card, inert, page, table
from fjlt.diagnostics.distortion import Distortion, distortion
from fjlt.diagnostics.pairs import Comparison, Pairs
from fjlt.diagnostics.points import Floats
from fjlt.dimensions import promises_nothing
from fjlt.maps.laws import Law, worst_eps

_FAILURE = 0.05
_NEIGHBOURS = 10
_CANDIDATE_FACTORS = (1, 2, 3, 5, 10)
_QUERIES, _SEARCHED, _DOTS = 400, 5000, 2500
# Errors below this are the rounding of float32, whatever the law says.
_ROUNDING = 1e-4


def render_report(
    X: Any,
    Y: Any,
    *,
    settings: Mapping[str, object],
    law: Law | None = None,
    norm: str = "l2",
    ids: Sequence[object] | None = None,
    total_rows: int | None = None,
    input_name: object = "input",
    output_name: object = "output",
) -> str:
    """Return a page that compares a sample of rows with their images. Write it as UTF-8.

    Parameters
    ----------
    X, Y : array_like or sparse matrix, of shapes (n, d) and (n, k)
        The sampled rows and their images. A few thousand rows are plenty.
    settings : mapping
        The map's settings, shown as a table.
    law : Law, optional
        The law of the ratios, if the method has one.
    norm : {"l2", "l1"}
        The norm of the map.
    ids : sequence of length n, optional
        A name for each sampled row; by default its position in X, from 0. For a sample of a file without
        names, pass the row numbers.
    total_rows : int, optional
        The number of rows that the sample was drawn from.
    input_name, output_name : str or path
        The names of the files.

    Examples
    --------
    >>> html = render_report(np.eye(3), np.eye(3), settings={"seed": 0}, ids=["a", "b", "<c>"])
    >>> "&lt;c&gt;" in html
    True
    """
    result = distortion(X, Y, norm)
    comparison = Comparison(Pairs(X), Y, norm)
    n = result.points
    total = n if total_rows is None else total_rows
    names = list(range(n) if ids is None else ids)
    if len(names) != n:
        raise ValueError(f"there are {len(names)} ids for {n} rows: give one id for each row of X")
    if total < n:
        raise ValueError(f"total_rows is {total}, fewer than the {n} rows given")

    files = f"<b>{inert(input_name)}</b> → <b>{inert(output_name)}</b>"
    shape = f"{total:,} rows, from {np.shape(X)[1]:,} to {np.shape(Y)[1]:,} dimensions"
    overview, cards = "", []
    if result.pairs:
        true, projected = _distances_from_queries(comparison)
        neighbours = min(_NEIGHBOURS, max(1, true.shape[1] // 4))
        kept = _neighbours_kept(true, projected, neighbours)
        worst = np.array(
            [np.ravel(comparison.distances(np.array([i]), np.array([j]))) for i, j, _ in result.worst_pairs]
        )
        overview = _overview(result, law, total, neighbours, kept[neighbours])
        cards = [
            _histogram_card(result, law, "method" in settings),
            _distances_card(result, true, projected, worst),
            _neighbours_card(kept, neighbours, true.shape, total),
            _worst_pairs_card(result, names, worst),
            _quantiles_card(result, law),
        ]
    cards.append(card("The map", table(("setting", "value"), settings.items())))
    header = f"<h1>Projection report</h1><p>{files}: {shape}.</p><p>{_coverage(result, total)}</p>"
    body = f"<header>{header}</header>\n{overview}\n<main>{''.join(cards)}</main>"
    return page(f"Projection report: {input_name}", body)


def _distances_from_queries(comparison: Comparison) -> tuple[Floats, Floats]:
    """True and projected distances from some rows (the queries) to the others, one query a row."""
    n = comparison.images.count
    searched = np.random.default_rng(0).choice(n, min(n, _SEARCHED), replace=False)
    queries, searched = np.sort(searched[:_QUERIES]), np.sort(searched)
    others = queries[:, None] != searched
    true, projected = comparison.distances(queries, searched)
    return true[others].reshape(queries.size, -1), projected[others].reshape(queries.size, -1)


def _neighbours_kept(true: Floats, projected: Floats, neighbours: int) -> dict[int, float]:
    """For a few m, the share of true nearest neighbours that are among the m nearest after projection."""
    ranked = np.take_along_axis(true, np.argsort(projected, axis=1), axis=1)
    radius = np.partition(true, neighbours - 1, axis=1)[:, [neighbours - 1]]
    inside = ranked < radius * (1 - 1e-9)
    # Rows tied for the last place are interchangeable, but fill only the places that are left.
    tied, places = ~inside & (ranked <= radius * (1 + 1e-9)), neighbours - inside.sum(axis=1)
    kept = {}
    for m in sorted({min(factor * neighbours, true.shape[1]) for factor in _CANDIDATE_FACTORS}):
        found = inside[:, :m].sum(axis=1) + np.minimum(tied[:, :m].sum(axis=1), places)
        kept[m] = float(found.mean() / neighbours)
    return kept


def _coverage(result: Distortion, total: int) -> str:
    rows = "the rows" if result.points == total else f"a sample of {result.points:,} rows"
    if not result.pairs:
        return f"There are no two different rows to compare among {rows}."
    pairs = f"all {result.pairs:,}" if result.exact else f"{result.pairs:,} randomly chosen"
    text = f"Errors are relative errors of {result.quantity}, measured on {pairs} pairs of {rows}."
    if result.points < total or not result.exact:
        text += " A pair that was not measured may be worse."
    if result.duplicates:
        text += f" Pairs of equal rows, which are left out: {result.duplicates:,}."
    return text


def _predicted_limit(law: Law, total: int) -> tuple[str, str]:
    """A figure, and what it means."""
    eps = worst_eps(law, total, _FAILURE)
    if promises_nothing(eps):
        return "no guarantee", f"k is too small for a limit that holds for all {total:,} rows"
    promise = f"predicted limit for all {total:,} rows, met with probability {1 - _FAILURE:.0%} or more"
    return _percent(eps), promise


def _overview(result: Distortion, law: Law | None, total: int, neighbours: int, kept: float) -> str:
    figures = [
        (_percent(result.worst), "worst error measured"),
        (_percent(result.quantile(0.5)), "median error"),
        (f"{kept:.1%}", f"of the {neighbours} nearest neighbours kept"),
    ]
    warning = ""
    if law is not None:
        figures.insert(1, _predicted_limit(law, total))
        limit = worst_eps(law, result.points, _FAILURE)
        if result.worst > limit + _ROUNDING:
            warning = (
                f'<p class="warning">The worst error is above the {_percent(limit)} predicted for '
                f"{result.points:,} rows. Up to one seed in {1 / _FAILURE:.0f} does that: try another. "
                "If the worst pairs are nearly equal rows, the cause is rounding: project in float64.</p>"
            )
    boxes = "".join(f"<section><b>{value}</b><p>{meaning}</p></section>" for value, meaning in figures)
    return f'<div class="figures">{boxes}</div>{warning}'


def _histogram_card(result: Distortion, law: Law | None, map_is_known: bool) -> str:
    spread = 0.0 if law is None else law.eps(1e-3)
    # A few wild pairs must not squeeze all the others into one bar.
    reach = 1.05 * max(min(result.worst, 3 * result.quantile(0.99)), spread, _ROUNDING)
    low, high = max(-1.0, -reach), reach
    bins = int(np.clip(2 * math.sqrt(result.pairs), 10, 80))
    counts, edges = result.histogram(1 + np.linspace(low, high, bins + 1))
    errors = np.linspace(low, high, 241)
    heights = counts / result.pairs
    curve = law.pdf(1 + errors) * (high - low) / bins if law is not None and spread else np.zeros(1)
    # A density may be unbounded at an end, so it gets only a limited say in the height.
    top = 108 * max(heights.max(), min(curve.max(), 2 * heights.max()))
    chart = Chart((100 * low, 100 * high), (0, top))
    chart.area(100 * np.repeat(edges - 1, 2), 100 * np.pad(np.repeat(heights, 2), 1), "bars")
    chart.line([0, 0], [0, top], "ideal")
    if law is None and not map_is_known:
        note = "The map is not known here, so there is no predicted curve: give it with --map."
    elif law is None:
        note = "This method has no law that holds for every input, so there is no predicted curve."
    elif not spread:
        note = "This map is predicted to keep every distance, up to rounding."
    else:
        chart.line(100 * errors, 100 * curve, "law")
        note = (
            f"The curve is the predicted law: {inert(law)}. All pairs share one map, so the bars can sit "
            "to one side of it when a few directions dominate the data."
        )
    if beyond := result.pairs - int(counts.sum()):
        note += f" Pairs beyond the edges of the chart: {beyond:,}."
    return card("Distortion", chart.svg("error (%)", "share of pairs (%)"), note)


def _distances_card(result: Distortion, true: Floats, projected: Floats, worst: Floats) -> str:
    shown = np.random.default_rng(0).choice(true.size, min(true.size, _DOTS), replace=False)
    x, y = true.ravel()[shown], projected.ravel()[shown]
    ends = np.array([0, 1.05 * max(x.max(), y.max(), worst.max())])
    chart = Chart((0, ends[1]), (0, ends[1]))
    typical = result.quantile([0.005, 0.995], signed=True)
    slopes = np.maximum(1 + typical, 0) ** (0.5 if result.norm == "l2" else 1)
    chart.area([0, ends[1], ends[1]], [0, *(ends[1] * slopes)], "band")
    chart.dots(x, y, "cloud")
    chart.line(ends, ends, "ideal")
    chart.dots(worst[:, 0], worst[:, 1], "worst")
    label = "projected distance" if result.norm == "l2" else "projected Manhattan distance"
    note = (
        "Blue dots are random pairs, orange dots the worst ones. On the dashed line a distance is kept "
        "exactly; the shaded wedge holds 99% of the pairs measured."
    )
    return card("Projected against true distances", chart.svg("true distance", label), note)


def _neighbours_card(kept: dict[int, float], neighbours: int, shape: tuple[int, ...], total: int) -> str:
    candidates, shares = list(kept), [100 * share for share in kept.values()]
    chart = Chart((0, 1.05 * candidates[-1]), (0, 104))
    chart.line(candidates, shares, "curve")
    chart.dots(candidates, shares, "marks")
    ticks = {float(m): str(m) for m in candidates}
    labels = ("candidates taken after projection", f"true {neighbours} nearest found (%)")
    found = ", ".join(f"{share:.1%} in {m}" for m, share in kept.items())
    note = (
        f"Found among the nearest candidates: {found}. From {shape[0]:,} queries among {shape[1] + 1:,} rows."
    )
    if shape[1] + 1 < total:
        note += " Neighbours lie closer together in the whole file, where fewer may be kept."
    return card("Neighbours kept", chart.svg(*labels, ticks, round_ticks(0, 100)), note)


def _worst_pairs_card(result: Distortion, names: Sequence[object], distances: Floats) -> str:
    rows = [
        (names[i], names[j], f"{true:.5g}", f"{projected:.5g}", ("−" if error < 0 else "+") + _percent(error))
        for (i, j, error), (true, projected) in zip(result.worst_pairs, distances, strict=True)
    ]
    pairs = table(("row", "other row", "true", "projected", "error"), rows, "pairs")
    note = "The distances are shown as they are; the error is that of their squares."
    return card("Worst pairs", pairs, note if result.norm == "l2" else "")


def _quantiles_card(result: Distortion, law: Law | None) -> str:
    rows = [
        (f"{100 * share:g}%", _percent(error), "–" if law is None else _percent(law.eps(1 - share)))
        for share, error in result.quantiles.items()
    ]
    return card("Errors by share of pairs", table(("pairs", "measured within", "predicted within"), rows))


def _percent(error: float) -> str:
    size = 100 * abs(error)
    return f"{size:.1f}%" if 1 <= size < 1e6 else f"{size:.2g}%"
