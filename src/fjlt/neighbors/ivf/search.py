"""Searches through inverted files: what both kinds share, and the kind that reranks by the rows."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from fjlt.base.progress import Progress
from fjlt.base.runtime import thread_count
from fjlt.distance.exact.top_n import Found
from fjlt.distance.rows import Rows, as_kind
from fjlt.engine.streams import Stream
from fjlt.neighbors import costs
from fjlt.neighbors.exact_search import ExactSearch
from fjlt.neighbors.ivf.drift import with_cells_for_misfits
from fjlt.neighbors.ivf.inverted_file import InvertedFile, cell_count
from fjlt.neighbors.ivf.space import TILE_ENTRIES
from fjlt.neighbors.ivf.stopping import FEWEST_NEIGHBOURS, GREATEST_MEASURED_RECALL, Rule, rule_for
from fjlt.neighbors.settings import Settings
from fjlt.neighbors.store.store import Store
from fjlt.planning import rotation
from fjlt.transform import Transform

_MOST_NEIGHBOURS = 1 / 40  # of the points; for more, exact search is faster
_TRIAL_QUERIES = 64  # a query's work varies by about its mean, so theirs is known to an eighth
_NEARLY_ALL = 0.9  # of the codes
_MOST_CELLS = 2  # times those of a new file: training the others has by then cost as much as a build


class IvfSearch(ABC):
    """Slots and values are as in every search; `hidden` is as the core takes it."""

    exact = False
    store: Store
    settings: Settings
    files: tuple[InvertedFile, ...]

    @abstractmethod
    def _search(self, queries: np.ndarray, n: int, rule: Rule, hidden: Any, threads: int) -> Found | None:
        """Padded with infinity and -1. None if a query does not fit in the space of the codes."""

    @abstractmethod
    def _rows_at(self, slots: np.ndarray) -> np.ndarray: ...

    @property
    def transform(self) -> Transform:
        return rotation(self.store.d, self.settings.seed)

    @property
    def cell_count(self) -> int:
        return sum(len(file.quantizer) for file in self.files)

    @property
    def summary(self) -> str:
        facts = [f"{self.cell_count} cell{'s' * (self.cell_count != 1)}"]
        if self.settings.bits:
            facts.append(f"bits={self.settings.bits}")
        if self.scans_all_codes:
            facts.append("all codes scanned")
        return ", ".join(facts)

    def _rule(self, recall: float) -> Rule:
        return rule_for(recall, self.store.metric.inner_product, self.store.d, self.settings.bits)

    @cached_property
    def _own_rule(self) -> Rule:
        return self._rule(self.settings.recall)

    def nearest_unchecked(
        self, queries: np.ndarray, n: int, hidden: Any, threads: int, recall: float | None = None
    ) -> Found | None:
        """`nearest` of queries that may be bad; None if they need that slower way."""
        if (n > FEWEST_NEIGHBOURS or recall) and self.needs_exact_search(n, recall):
            return None
        rule = self._rule(recall) if recall else self._own_rule
        found = self._search(queries, max(n, FEWEST_NEIGHBOURS), rule, hidden, threads)
        if found is None:
            return None
        if n < FEWEST_NEIGHBOURS:
            found = found[0][:, :n].copy(), found[1][:, :n].copy()
        lacking = len(queries) and found[1].item(n - 1) < 0  # then for every query
        return None if lacking else found

    def needs_exact_search(self, n: int, recall: float | None) -> bool:
        return False

    def _spans(self, queries: Rows, n: int) -> Any:
        return queries.spans(max(1, 8 * TILE_ENTRIES // (self.store.d + len(self.files) * n)))

    def work(self, queries: np.ndarray, recall: float | None = None) -> np.ndarray:
        """The mean numbers of codes scanned, of points reranked, and of candidates, for these queries."""
        return self._work(queries, FEWEST_NEIGHBOURS + 1, self.store.hidden, recall)

    def _work(self, queries: np.ndarray, n: int, hidden: Any, recall: float | None) -> np.ndarray:
        rule = self._rule(recall or self.settings.recall)
        work = np.empty((len(self.files), len(queries), 3), np.int64)
        for file, counts in zip(self.files, work, strict=True):
            file.search(queries, n, rule, hidden, thread_count(), counts)
        return work.sum(axis=0).mean(axis=0)

    @cached_property
    def _own_work(self) -> np.ndarray:
        """With some of the points as queries. Each finds itself, so `work` asks for one neighbour more."""
        visible = self.store.visible()
        return self.work(self._rows_at(visible[:: 1 + len(visible) // _TRIAL_QUERIES]))

    @property
    def scans_all_codes(self) -> bool:
        """Whether the cells save next to nothing. Among few points that does not matter, and is not told."""
        size = sum(file.size for file in self.files)
        if self.settings.recall > GREATEST_MEASURED_RECALL:
            return size > 0
        return len(self.store.visible()) >= costs.FEWEST_POINTS and bool(
            self._own_work[0] >= _NEARLY_ALL * size
        )


@dataclass(frozen=True, eq=False)
class RerankedSearch(IvfSearch):
    """One inverted file of sign codes. Its candidates are reranked by their rows, so distances are exact."""

    store: Store
    settings: Settings
    files: tuple[InvertedFile]

    @classmethod
    def built(cls, store: Store, settings: Settings, progress: Progress | None = None) -> "RerankedSearch":
        slots, stream = store.visible(), Stream(f"{settings.seed}/cells/{store.slots}")
        file = InvertedFile.trained_on(store, slots, store, settings, stream)
        return cls(store, settings, (file.extended(file.space.tiles(store, slots, progress), slots),))

    @property
    def file(self) -> InvertedFile:
        return self.files[0]

    @property
    def query_nanoseconds(self) -> float:
        return self._cost(self._own_work)

    def cost_of(self, queries: Rows, n: int, hidden: Any, recall: float | None) -> float:
        """The mean of these queries, in the nanoseconds of `costs`."""
        tile = as_kind(queries.centred(slice(None)), False)
        return self._cost(self._work(tile, max(n, FEWEST_NEIGHBOURS), hidden, recall))

    def _cost(self, work: np.ndarray) -> float:
        return float(costs.inverted_file_cost(self.store.d, self.file.space.length, self.cell_count, *work))

    def updated(self, store: Store, added: Rows | None) -> "RerankedSearch | None":
        """None if the file must be built anew."""
        file = replace(self.file, store=store)
        if added is not None:
            if not file.space.holds(added.largest):
                return None
            source = Store.of([added.as_kind(False)])
            if len(slots := source.visible()):
                file = file.extended(file.space.tiles(source, slots), slots + (store.slots - len(added)))
                file = with_cells_for_misfits(file, Stream(f"{self.settings.seed}/drift/{store.slots}"))
                if len(file.quantizer) > _MOST_CELLS * cell_count(file.size, None):
                    return None
        return RerankedSearch(store, self.settings, (file,))

    def _rows_at(self, slots: np.ndarray) -> np.ndarray:
        return self.store.take(slots)

    @cached_property
    def _exact(self) -> ExactSearch:
        return ExactSearch(self.store)

    def needs_exact_search(self, n: int, recall: float | None) -> bool:
        return recall == 1 or n > max(FEWEST_NEIGHBOURS, _MOST_NEIGHBOURS * self.store.size)

    def _search(self, queries: np.ndarray, n: int, rule: Rule, hidden: Any, threads: int) -> Found | None:
        values, slots, served = self.files[0].search(queries, n, rule, hidden, threads)
        return (values, slots) if served else None

    def nearest(self, queries: Rows, n: int, hidden: Any, threads: int, recall: float | None = None) -> Found:
        if self.needs_exact_search(n, recall):
            return self._exact.nearest(queries, n, hidden, threads)
        rule = self._rule(recall or self.settings.recall)
        values, slots = np.empty((len(queries), n)), np.empty((len(queries), n), np.int64)
        for span in self._spans(queries, n):
            tile = as_kind(queries.centred(span), False)
            found = self.file.search(tile, max(n, FEWEST_NEIGHBOURS), rule, hidden, threads)
            values[span], slots[span] = found[0][:, :n], found[1][:, :n]
        if (unserved := np.flatnonzero(slots[:, -1] < 0)).size:
            values[unserved], slots[unserved] = self._exact.nearest(queries[unserved], n, hidden, threads)
        return values, slots
