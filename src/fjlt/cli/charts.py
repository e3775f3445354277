"""Small charts as inline SVG. Colours and fonts come from the page's style sheet, by class name."""

import math
from html import escape

import numpy as np
from numpy.typing import ArrayLike

_WIDTH, _HEIGHT = 480, 320
_LEFT, _RIGHT, _TOP, _BOTTOM = 62, 462, 10, 274


def round_ticks(low: float, high: float) -> dict[float, str]:
    """Return three to seven round values between `low` and `high`, with their labels."""
    least = (high - low) / 6
    power = 10.0 ** math.floor(math.log10(least))
    step = next(factor * power for factor in (1, 2, 5, 10) if factor * power >= least)
    values = [index * step for index in range(math.ceil(low / step), math.floor(high / step) + 1)]
    if max(abs(low), abs(high)) >= 1e5 or step < 1e-4:
        return {value: f"{value:.6g}" for value in values}
    return {value: f"{value:,.{max(0, -math.floor(math.log10(step)))}f}" for value in values}


class Chart:
    """A pair of linear axes that collects marks. Marks outside the ranges are cut off."""

    def __init__(self, x_range: tuple[float, float], y_range: tuple[float, float]) -> None:
        self.x_range, self.y_range = x_range, y_range
        self._marks: list[str] = []

    def line(self, x: ArrayLike, y: ArrayLike, style: str) -> None:
        self._marks.append(f'<polyline class="{style}" points="{" ".join(self._points(x, y))}"/>')

    def area(self, x: ArrayLike, y: ArrayLike, style: str) -> None:
        self._marks.append(f'<polygon class="{style}" points="{" ".join(self._points(x, y))}"/>')

    def dots(self, x: ArrayLike, y: ArrayLike, style: str) -> None:
        # One element a dot, so that overlapping dots add up to a darker colour.
        dots = "".join(f'<path d="M{point}h0"/>' for point in self._points(x, y))
        self._marks.append(f'<g class="{style}">{dots}</g>')

    def svg(
        self,
        x_label: str,
        y_label: str,
        x_ticks: dict[float, str] | None = None,
        y_ticks: dict[float, str] | None = None,
    ) -> str:
        axes = []
        for value, label in (x_ticks or round_ticks(*self.x_range)).items():
            x = self._x(value)
            axes.append(f'<path class="grid" d="M{x:.1f},{_TOP}V{_BOTTOM + 4}"/>')
            axes.append(_text(label, x, _BOTTOM + 18))
        for value, label in (y_ticks or round_ticks(*self.y_range)).items():
            y = self._y(value)
            axes.append(f'<path class="grid" d="M{_LEFT - 4},{y:.1f}H{_RIGHT}"/>')
            axes.append(_text(label, _LEFT - 7, y + 4, "end"))
        axes.append(_text(x_label, (_LEFT + _RIGHT) / 2, _HEIGHT - 6))
        axes.append(f'<g transform="rotate(-90)">{_text(y_label, -(_TOP + _BOTTOM) / 2, 11)}</g>')
        width, height = _RIGHT - _LEFT, _BOTTOM - _TOP
        return (
            f'<svg viewBox="0 0 {_WIDTH} {_HEIGHT}" role="img" '
            f'aria-label="{escape(y_label)} against {escape(x_label)}">{"".join(axes)}'
            f'<svg x="{_LEFT}" y="{_TOP}" width="{width}" height="{height}" '
            f'viewBox="{_LEFT} {_TOP} {width} {height}">{"".join(self._marks)}</svg></svg>'
        )

    def _x(self, x: ArrayLike) -> np.ndarray:
        return _LEFT + (_RIGHT - _LEFT) * _share(x, self.x_range)

    def _y(self, y: ArrayLike) -> np.ndarray:
        return _BOTTOM - (_BOTTOM - _TOP) * _share(y, self.y_range)

    def _points(self, x: ArrayLike, y: ArrayLike) -> list[str]:
        return [f"{across:.1f},{down:.1f}" for across, down in zip(self._x(x), self._y(y), strict=True)]


def _share(values: ArrayLike, span: tuple[float, float]) -> np.ndarray:
    return np.clip((np.asarray(values, dtype=float) - span[0]) / (span[1] - span[0]), -100, 100)


def _text(text: str, x: float | np.ndarray, y: float | np.ndarray, anchor: str = "middle") -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}">{escape(text)}</text>'
