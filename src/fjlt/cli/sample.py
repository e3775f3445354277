"""A uniform sample of rows and their images, taken from a stream, for the report."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from fjlt.cli.report import render_report
from fjlt.dimensions import law_of
from fjlt.io import Batch, Source
from fjlt.transform import Transform

_MOST_ROWS, _FEWEST_ROWS, _BYTES = 2000, 16, 64 << 20


class _Rows(NamedTuple):
    keys: np.ndarray
    names: np.ndarray
    points: Any
    images: Any

    def take(self, chosen: np.ndarray) -> "_Rows":
        return _Rows(*(column[chosen] for column in self))


class Sample:
    """Gives each row a random key and keeps the rows with the least keys, however they come in batches."""

    def __init__(self, source: Source, k: int) -> None:
        row_bytes = 8 * (k if source.sparse else k + source.width)
        self._size = min(_MOST_ROWS, max(_FEWEST_ROWS, _BYTES // row_bytes))
        self._random = np.random.default_rng(0)
        self._parts = [_Rows(np.empty(0), np.empty(0, object), np.empty((0, source.width)), np.empty((0, k)))]
        self._seen, self._bar = 0, 1.0

    def add(self, batch: Batch, images: Any) -> None:
        keys = self._random.random(len(batch))
        chosen = self._least(keys)
        names = np.array([batch.ids[row] if batch.ids else self._seen + row for row in chosen], object)
        part = _Rows(keys[chosen], names, batch.values[chosen], images[chosen])
        self._parts = [*self._parts, part] if self._seen else [part]
        self._seen += len(batch)
        if sum(len(part.keys) for part in self._parts) > 2 * self._size:
            self._parts = [self._merged()]
            self._bar = np.nextafter(self._parts[0].keys.max(), 1)

    def _least(self, keys: np.ndarray) -> np.ndarray:
        below = np.flatnonzero(keys < self._bar)
        return np.sort(below[np.argsort(keys[below])[: self._size]])

    def _merged(self) -> _Rows:
        def joined(blocks: tuple[Any, ...]) -> Any:
            sparse = scipy.sparse.issparse(blocks[0])
            return scipy.sparse.vstack(blocks, format="csr") if sparse else np.concatenate(blocks)

        rows = _Rows(*map(joined, zip(*self._parts, strict=True)))
        return rows.take(self._least(rows.keys))

    def write_report(
        self, path: Path, names: tuple[str, str], transform: Transform | None, norm: str
    ) -> None:
        """`names` are those of the input and the output. Without the map there is no predicted law."""
        rows = self._merged()
        settings: dict[str, object] = {"d": rows.points.shape[1], "k": rows.images.shape[1], "norm": norm}
        if transform is not None:
            settings |= {"method": transform.method, "seed": transform.seed, **transform.options}
        page = render_report(
            rows.points,
            rows.images,
            settings=settings,
            law=None if transform is None else law_of(transform),
            norm=norm,
            ids=rows.names.tolist(),
            total_rows=self._seen,
            input_name=names[0],
            output_name=names[1],
        )
        path.write_text(page, encoding="utf-8")
