"""Refusing integers that float64 would round, so that rows which differ only in them never pass as equal."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from fjlt.base.validation import is_sparse

_ALL_HELD_BELOW = 2**53
# 2**53 has 16 digits. A number with an exponent or a fraction is a float, whose rounding is expected.
_LONG_INTEGER = re.compile(r"(?<![\d.])\d{16,308}+(?![eEdD]|\.0*[1-9]|\.\d*[eEdD])")
_GROUPED = re.compile(r"[^\d]?\d{1,3}(\D)\d{3}(?:\1\d{3}){4,}(?:[.,]0*)?")


def has_large(values: Any) -> bool:
    """Whether some of the numbers are where float64 skips integers."""
    numbers = values.data if is_sparse(values) else values
    if numbers.dtype.itemsize < 8 or numbers.dtype.kind == "c" or not numbers.size:
        return False
    return bool(numbers.max() >= _ALL_HELD_BELOW or numbers.min() <= -_ALL_HELD_BELOW)


def rounded_integer(stored: Any) -> str | None:
    """The first integer that float64 cannot hold, in text, a number or a list of them."""
    if is_sparse(stored):
        stored = stored.data
    text = str(stored.tolist() if isinstance(stored, np.ndarray | np.generic) else stored)
    if grouped := _GROUPED.fullmatch(text):
        text = text.replace(grouped[1], "")
    return next((digits for digits in _LONG_INTEGER.findall(text) if float(digits) != int(digits)), None)


def refuse_rounded(values: Any, stored: Any, place: Callable[[int], str]) -> None:
    """Row r of `values` was read from ``stored[r]``, which is at ``place(r)``."""
    if not has_large(values):
        return
    large = (values >= _ALL_HELD_BELOW) + (values <= -_ALL_HELD_BELOW)
    for row in np.unique(large.nonzero()[0]).tolist():
        if digits := rounded_integer(stored[[row]] if is_sparse(stored) else stored[row]):
            raise rounding_error(place(row), digits)


def rounding_error(place: str, digits: str) -> ValueError:
    return ValueError(
        f"{place}: float64 cannot hold the integer {digits[:40]}, so different rows could pass as equal; "
        "subtract an offset, or leave the column out with --drop; for hashes, give --metric hamming"
    )
