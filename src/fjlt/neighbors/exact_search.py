"""The search that meets every point of a store, for any metric."""

from fjlt.distance.exact.hidden import Hidden
from fjlt.distance.exact.scans import Scan, least_values
from fjlt.distance.exact.top_n import Found
from fjlt.distance.rows import Rows
from fjlt.neighbors.store.parts import shared_count
from fjlt.neighbors.store.store import Store


class ExactSearch:
    """`scans` are those of the store's first parts, where known."""

    exact, summary, transform = True, "exact", None

    def __init__(self, store: Store, scans: list[Scan] | None = None) -> None:
        known = scans or []
        self.store = store
        self.scans = known + [Scan(rows) for rows in store.parts[len(known) :]]

    def updated(self, store: Store, added: Rows | None) -> "ExactSearch":
        return ExactSearch(store, self.scans[: shared_count(self.store.parts, store.parts)])

    def nearest(
        self, queries: Rows, n: int, hidden: Hidden | None, threads: int, recall: float | None = None
    ) -> Found:
        return least_values(self.scans, queries, n, threads, hidden)
