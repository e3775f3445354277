"""New cells for added points that the old ones serve badly, in a file whose rows are at hand.

Points that drift away from those it was trained on crowd into the few cells at its edge, far from their
centres, so that a query must rerank them all. Such *misfits* get centres of their own. Only the latest run
is looked at and coded again. It has just been written, so this costs a constant factor of that.
"""

import math
from dataclasses import replace

import numpy as np

from fjlt.engine.streams import Stream
from fjlt.neighbors.ivf import lists
from fjlt.neighbors.ivf.inverted_file import InvertedFile, cell_count, trained_quantizer
from fjlt.neighbors.ivf.lists import InvertedLists

# Both were set on the cases of tests/neighbors/ivf/test_work.py.
_CROWDED = 3  # times the points that a cell of a new file has
_FAR = 2  # times the radius that a cell had in training
_CENTRE_ROUNDING = 1 / 256  # of its length, as bfloat16


def with_cells_for_misfits(file: InvertedFile, stream: Stream) -> InvertedFile:
    """The same file, unless the misfits would fill a cell."""
    size, run = file.size, file.runs[-1]
    cell_size = size / cell_count(size, None)
    if len(run) < cell_size:
        return file
    misfit = _misfits(file, run, cell_size)
    if np.count_nonzero(misfit) < cell_size:
        return file
    store, slots = file.store, np.sort(run.slots[misfit]).astype(np.int64)
    more = trained_quantizer(file.space, store, slots, math.ceil(len(slots) / cell_size), stream)
    quantizer = replace(file.quantizer.joined(more), basis=file.quantizer.basis)
    # The whole run is coded again, since the stopping rule expects a point in the cell of its nearest centre.
    slots = np.sort(run.slots).astype(np.int64)
    run = lists.encoded(file.space.tiles(store, slots), slots, quantizer, None, store.metric)
    return _without_vacated_cells(replace(file, quantizer=quantizer, runs=(*file.runs[:-1], run)))


def _misfits(file: InvertedFile, run: InvertedLists, cell_size: float) -> np.ndarray:
    """A flag for each position."""
    _, stretches, squares = file.quantizer.arrays
    # A stretch is the points' root mean square length over their centre's, so it tells their spread.
    radii = np.sqrt(squares * (stretches**2 - 1))
    sizes = np.diff(run.starts)
    tolerated = np.where(sizes > _CROWDED * cell_size, 0, _FAR * radii)
    tolerated += _CENTRE_ROUNDING * np.sqrt(squares)  # no centre comes nearer, so equal points are left alone
    distances = run.slopes[: len(run)] * math.sqrt(2 / math.pi * file.space.length)  # as in `CellShapes`
    return distances > np.repeat(tolerated, sizes)


def _without_vacated_cells(file: InvertedFile) -> InvertedFile:
    """Those that earlier runs know stay, so that these runs need no change."""
    *earlier, run = file.runs
    kept = np.diff(run.starts) > 0
    kept[: max((len(other.starts) - 1 for other in earlier), default=0)] = True
    cells = np.flatnonzero(kept)
    run = replace(run, starts=np.append(0, run.starts[cells + 1]))
    return replace(file, quantizer=file.quantizer.subset(cells), runs=(*earlier, run))
