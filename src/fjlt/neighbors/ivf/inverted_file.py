"""One inverted file: a space, a coarse quantizer in it, and the lists of some of a store's points."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from fjlt.base.runtime import core, thread_count
from fjlt.engine.streams import Stream
from fjlt.neighbors.ivf import lists
from fjlt.neighbors.ivf.coarse_quantizer import CoarseQuantizer, k_means, leading_directions
from fjlt.neighbors.ivf.lists import InvertedLists
from fjlt.neighbors.ivf.space import TILE_ENTRIES, Space
from fjlt.neighbors.ivf.stopping import Rule
from fjlt.neighbors.settings import Settings
from fjlt.neighbors.store.store import Store
from fjlt.quantize.levels import native_levels

# With sqrt(n) cells, meeting the centres and scanning a few lists cost alike. With only codes there are more,
# since a code's error is in proportion to its point's distance from the centre.
CELLS_FOR_CODES = 3
_FEWEST_IN_A_CELL = 32  # half a block of FastScan
# k-means sees an eighth of the points, within these numbers for each centre. faiss asks for 39 to 256.
FEWEST_FOR_A_CENTRE, _MOST_FOR_A_CENTRE = 24, 64
_POINTS_FOR_THE_BASIS = 1024  # 16 for each of its directions
_POINTS_FOR_THE_SPACE = 320  # their mean errs by an eighteenth of their spread
_FEWEST_SIGNS = 128  # beside the rows, more signs than coordinates cost little, and sharpen the estimates


def cell_count(size: int, bits: int | None) -> int:
    return max(1, min(round(math.sqrt(size) * (CELLS_FOR_CODES if bits else 1)), size // _FEWEST_IN_A_CELL))


def sample_of(source: Store, slots: np.ndarray, stream: Stream) -> np.ndarray:
    """Enough of these points, in float64, to tell their centre and their scale."""
    count = min(len(slots), _POINTS_FOR_THE_SPACE, max(32, 4 * TILE_ENTRIES // source.d))
    return source.take(slots[(stream / "queries").subset(len(slots), count)])


def trained_quantizer(
    space: Space, source: Store, slots: np.ndarray, count: int, stream: Stream
) -> CoarseQuantizer:
    """At most `count` centres for these points of `source`."""
    size = max(FEWEST_FOR_A_CENTRE * count, min(_MOST_FOR_A_CENTRE * count, len(slots) // 8))
    sample = slots[(stream / "sample").subset(len(slots), min(size, len(slots)))]

    def first(number: int) -> Iterator[np.ndarray]:
        return space.tiles(source, np.sort(sample[:number]))

    basis = leading_directions(next(first(min(_POINTS_FOR_THE_BASIS, space.rows_in_a_tile))))
    seeds = np.concatenate(list(first(count)))
    return k_means(seeds, basis, lambda share: first(math.ceil(share * len(sample))), stream / "splits")


@dataclass(frozen=True, eq=False)
class InvertedFile:
    store: Store
    bits: int | None
    space: Space
    quantizer: CoarseQuantizer
    runs: tuple[InvertedLists, ...] = ()

    @classmethod
    def trained_on(
        cls, source: Store, slots: np.ndarray, store: Store, settings: Settings, stream: Stream
    ) -> "InvertedFile":
        """An empty file for `store`, fitted to these points of `source`."""
        bits, count = settings.bits, cell_count(len(slots), settings.bits)
        signs = 0 if bits else _FEWEST_SIGNS
        space = Space.around(sample_of(source, slots, stream), source.largest, settings.seed, signs)
        return cls(store, bits, space, trained_quantizer(space, source, slots, count, stream))

    @property
    def size(self) -> int:
        """Its codes, with those of removed points that no merge has dropped yet."""
        return sum(map(len, self.runs))

    @cached_property
    def native(self) -> Any:
        space, parts = self.space, self.store.parts
        return core().InvertedFile(
            space.rotation,
            native_levels(space.length, self.bits or 1),
            self.store.metric.kernel,
            space.centre,
            space.scale,
            self.quantizer.arrays,
            tuple(run.native for run in self.runs),
            [rows.arrays() for rows in parts],
        )

    def search(
        self, queries: np.ndarray, n: int, rule: Rule, hidden: Any, threads: int, work: Any = None
    ) -> tuple[np.ndarray, np.ndarray, bool]:
        """Squared distances and slots, padded with infinity and -1; and whether every query was served.

        A query is not if it does not fit in the space. `work` takes three counts for each, as in `IvfSearch`.
        """
        shape = len(queries), n
        squared, slots = np.empty(shape), np.empty(shape, np.int64)
        served = self.native.search(queries, rule, hidden, squared, slots, work, threads)
        return squared, slots, served

    def extended(self, tiles: Iterable[np.ndarray], slots: np.ndarray) -> "InvertedFile":
        """With more of the store's points, which `tiles` give in this space."""
        run = lists.encoded(tiles, slots, self.quantizer, self.bits, self.store.metric)
        return replace(self, runs=lists.with_run(self.runs, run, self.store.is_removed))

    def renumbered(self, compact: Store, new_slots: np.ndarray) -> "InvertedFile":
        """Without the removed points and the cells that they leave empty, for the store that is compact."""
        run = lists.merged(self.runs, self.store.is_removed)
        cells = np.flatnonzero(np.diff(run.starts))
        run = replace(
            run, slots=new_slots[run.slots].astype(np.uint32), starts=np.append(0, run.starts[cells + 1])
        )
        return replace(self, store=compact, quantizer=self.quantizer.subset(cells), runs=(run,))

    def decoded(self, run: InvertedLists, positions: np.ndarray) -> np.ndarray:
        """What the codes of an index with `bits` make of those points, in this space."""
        points = np.empty((len(positions), self.space.length), np.float32)
        levels = native_levels(self.space.length, self.bits or 1)
        core().decode_rows(levels, run.codes_at(positions), points, thread_count())
        return points + self.quantizer.centres(run.cells_at(positions))
