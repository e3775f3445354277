"""An index that is built when it is first asked for. Most users of a graph never send a query."""

import functools
import importlib.util
from dataclasses import dataclass
from typing import Any

import numpy as np

from fjlt.distance.metrics import metric_named
from fjlt.neighbors.index import Index


@dataclass(eq=False)
class DeferredIndex:
    """The arguments of an `Index`."""

    points: Any
    metric: str
    recall: float
    seed: int | None

    @functools.cached_property
    def built(self) -> Index:
        return Index(self.points, self.metric, recall=self.recall, seed=self.seed)

    def __reduce__(self) -> tuple[Any, ...]:
        """Without the index, which holds the points once more. The seed makes the same one again."""
        return DeferredIndex, (self.points, self.metric, self.recall, self.seed)


class _UmapSearch:
    """What UMAP's `transform` asks of pynndescent's index."""

    _angular_trees = False

    def __init__(self, index: DeferredIndex) -> None:
        self._index = index

    def query(self, query_data: Any, k: int = 10, epsilon: float = 0.1) -> tuple[np.ndarray, np.ndarray]:
        if metric_named(self._index.metric).packed_bits:  # UMAP has made floats of the bytes
            query_data = query_data.astype(np.uint8)
        distances, indices = self._index.built.query(query_data, k)
        return indices.astype(np.int32), distances.astype(np.float32)

    def prepare(self) -> None:
        """UMAP calls this before `update`."""

    def update(self, *_: Any, **__: Any) -> None:
        raise NotImplementedError(
            "a graph from knn_graph cannot be updated: make a new one of all the rows, and fit again"
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return search_for_umap, (self._index,)


def search_for_umap(index: DeferredIndex) -> _UmapSearch:
    """UMAP warns that `transform` will not work unless the search is an instance of pynndescent's class."""
    if importlib.util.find_spec("pynndescent") is None:
        return _UmapSearch(index)
    from pynndescent import NNDescent

    return type("UmapSearch", (_UmapSearch, NNDescent), {})(index)
