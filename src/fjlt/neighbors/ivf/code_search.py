"""The search of an index with `bits`, which keeps codes in place of the rows."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fjlt.base.progress import Progress
from fjlt.distance.exact.top_n import Found, least_of
from fjlt.distance.frame import WIDEST_RANGE
from fjlt.distance.metrics import Metric
from fjlt.distance.rows import LARGEST, SMALLEST, Rows, as_kind, lengths_of, require_measurable
from fjlt.engine.streams import Stream
from fjlt.neighbors.ivf import growth
from fjlt.neighbors.ivf.held import HeldRows
from fjlt.neighbors.ivf.inverted_file import InvertedFile, sample_of
from fjlt.neighbors.ivf.search import IvfSearch
from fjlt.neighbors.ivf.stopping import Rule
from fjlt.neighbors.settings import Settings
from fjlt.neighbors.store.store import Store

# Rows are coded once there are this many. Fewer train centres badly, and more slow each query down. The first
# batch must also fix the space.
FIRST_BATCH, BATCH = 512, 256
# An index that starts smaller than a batch also keeps its rows, though no search reads them and they are not
# saved, and is trained anew whenever it has doubled, up to this size. Without that, one-bit codes of 10000
# SIFT vectors lost 0.04 of recall against those of an index built at once.
MOST_TRAINING_ROWS = 8192
# A bfloat16 centre errs by up to 1/256 of its length. Points this many times farther from a file's origin
# than its own centres are, and than they are from each other, need a file with an origin of their own.
_REMOTE = 32
_MOST_FILES = 16  # a query searches each


@dataclass(frozen=True, eq=False)
class CodeSearch(IvfSearch):
    """Inverted files whose candidates are reranked by their full codes, and the rows that are not coded yet.

    There is one file, unless points have come that its space cannot hold.
    """

    store: Store
    settings: Settings
    files: tuple[InvertedFile, ...]
    held: HeldRows
    early: tuple[Rows, ...] | None = None  # those before the held ones, while they are kept

    @classmethod
    def built(
        cls, store: Store, settings: Settings, rows: Rows, progress: Progress | None = None
    ) -> "CodeSearch":
        early = () if len(rows) < FIRST_BATCH else None
        return cls(store, settings, (), HeldRows.none(store, 0), early)._with_rows(rows, progress)

    def updated(self, store: Store, added: Rows | None) -> "CodeSearch":
        search = replace(self, store=store, files=tuple(replace(file, store=store) for file in self.files))
        if added is not None:
            return search._with_rows(added)
        return search._compacted() if store.slots > 2 * store.size else search

    def _compacted(self) -> "CodeSearch":
        store, held = self.store, self.held
        compact, present = store.compacted(), ~store.is_removed(np.arange(store.slots))
        files = (file.renumbered(compact, np.cumsum(present) - 1) for file in self.files)
        rows = Rows(held.rows.data[present[held.first :]], store.metric, "X")
        held = HeldRows(rows, compact.slots - len(rows))
        return CodeSearch(
            compact,
            self.settings,
            tuple(file for file in files if file.size),
            held,
            None if held.first else (),
        )

    def _with_rows(self, added: Rows, progress: Progress | None = None) -> "CodeSearch":
        """`added` are the store's last."""
        search, added = self, added.as_kind(False)
        if not self.files:
            require_measurable(added.largest)
        if not any(file.space.holds(added.largest) for file in self.files):
            _require_one_scale(added)
        smaller, greater = sorted([self.held.rows.largest, added.largest])
        if 0 < WIDEST_RANGE * smaller < greater:
            search = replace(search._coded([self.held.rows]), early=None)
        if len(search.held) + len(added) >= (BATCH if search.files else FIRST_BATCH):
            return search._with_batch(added, progress)
        if progress:
            progress(1.0)
        return replace(search, held=search.held.joined(added))

    def _is_one_space(self, added: Rows) -> bool:
        largest = max(self.held.rows.largest, added.largest)
        return len(self.files) <= 1 and all(file.space.holds(largest) for file in self.files)

    def _with_batch(self, added: Rows, progress: Progress | None) -> "CodeSearch":
        store, coded = self.store, self.held.first
        if self.early is None or not self._is_one_space(added):
            return self._coded([self.held.rows, added], progress)
        keeps_rows = store.slots < MOST_TRAINING_ROWS
        batch = [self.held.joined(added).rows] if keeps_rows else [self.held.rows, added]
        if store.slots.bit_length() > coded.bit_length():
            search = CodeSearch(store, self.settings, (), HeldRows.none(store, 0))._coded(
                [*self.early, *batch]
            )
        else:
            search = self._coded(batch)
        return replace(search, early=(*self.early, *batch)) if keeps_rows else search

    def _coded(self, parts: list[Rows], progress: Progress | None = None) -> "CodeSearch":
        """With codes for `parts`, which start at the first held slot."""
        store, first, files = self.store, self.held.first, list(self.files)
        source = Store.of([rows for rows in parts if len(rows)])
        slots = source.visible()
        if len(slots := slots[~store.is_removed(first + slots)]):
            stream = Stream(f"{self.settings.seed}/cells/{first + source.slots}")
            if (at := self._file_for(sample_of(source, slots, stream), source.largest)) is None:
                at = len(files)
                files.append(InvertedFile.trained_on(source, slots, store, self.settings, stream))
            file = files[at]
            # A small first batch has few centres of its own, and is likely the start of more.
            if file.runs:
                file = replace(file, quantizer=growth.refined(file, source, slots, stream / "refined"))
            if file.runs or len(slots) < 2 * FIRST_BATCH:
                file = replace(file, quantizer=growth.adapted(file, source, slots, stream / "adapted"))
            files[at] = file.extended(file.space.tiles(source, slots, progress), first + slots)
        return CodeSearch(store, self.settings, tuple(files), HeldRows.none(store, first + source.slots))

    def _file_for(self, sample: np.ndarray, largest: float) -> int | None:
        """The file whose space suits these points best; None if they need a new one."""
        middle = np.median(sample, axis=0)
        spread, remoteness = np.median(lengths_of(sample - middle)), {}
        for at, file in enumerate(self.files):
            if (space := file.space).holds(largest):
                extent = np.sqrt(file.quantizer.squares.max(), dtype=float) / space.scale
                remoteness[at] = np.linalg.norm(middle - space.centre) / max(spread, extent, 1e-150)
        if not remoteness:
            return None
        if remoteness[best := min(remoteness, key=remoteness.__getitem__)] <= _REMOTE:
            return best
        if len(self.files) < _MOST_FILES:
            return None
        message = "these points lie far from all earlier ones, so their codes are coarse: build a new index"
        warnings.warn(message, stacklevel=8)
        return best

    def estimates(self, slots: np.ndarray) -> np.ndarray:
        """What the codes make of those points, in float64. A row of zeros has no code, and stays zero."""
        rows = np.zeros((len(slots), self.store.d))
        for file in self.files:
            for run in file.runs:
                positions = run.find(slots)
                if (here := positions >= 0).any():
                    rows[here] = file.space.rows_of(file.decoded(run, positions[here]))
        held = slots >= self.held.first
        rows[held] = self.held.rows.tile(slots[held] - self.held.first, float)
        return rows

    _rows_at = estimates

    def _search(self, queries: np.ndarray, n: int, rule: Rule, hidden: Any, threads: int) -> Found | None:
        results = [file.search(queries, n, rule, hidden, threads) for file in self.files]
        if not (
            all(served for _, _, served in results) if results else _measurable(queries, self.store.metric)
        ):
            return None
        found = _nearest_of([result[:2] for result in results], len(queries), n)
        self.held.merge_into(found, queries, hidden, threads)
        return found

    def nearest(self, queries: Rows, n: int, hidden: Any, threads: int, recall: float | None = None) -> Found:
        values, slots = np.empty((len(queries), n)), np.empty((len(queries), n), np.int64)
        for span in self._spans(queries, n + len(self.held)):
            found = self.nearest_unchecked(as_kind(queries.centred(span), False), n, hidden, threads, recall)
            if found is None:
                raise ValueError(
                    "a query is too long or too short for the float32 of the codes: scale it like the points"
                )
            values[span], slots[span] = found
        return values, slots


def _require_one_scale(rows: Rows) -> None:
    source = Store.of([rows])
    if len(slots := source.visible()):
        usual = np.median(np.abs(sample_of(source, slots, Stream("scale"))).max(axis=1))
        if 0 < WIDEST_RANGE * usual < rows.largest:
            raise ValueError(
                f"X holds {rows.largest:g}, too far above its other rows for float32 codes: drop or fill it"
            )


def _measurable(queries: np.ndarray, metric: Metric) -> bool:
    """What the search of a file would have checked."""
    sizes = np.abs(queries, dtype=float).max(axis=1)
    return bool(np.all((sizes < LARGEST) & ((sizes > SMALLEST) | (metric.value_of_zeros is None))))


def _nearest_of(results: list[Found], queries: int, n: int) -> Found:
    if not results:
        return np.full((queries, n), np.inf), np.full((queries, n), -1)
    return results[0] if len(results) == 1 else least_of(results, n)
