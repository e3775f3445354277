"""An array of 64-bit integers that are hashes, or the words of longer ones, as a source of bytes."""

from contextlib import closing
from dataclasses import replace

import numpy as np

from fjlt.distance.hashes import as_packed_bits
from fjlt.io.source import Batch, Batches, Source
from fjlt.io.table.hashes import LEAST_HASH


def holds_hashes(source: Source, width: int | None) -> bool:
    """Such integers may also hold a byte each. `width` is that of the rows which these must match."""
    if source.sparse or source.dtype not in (np.int64, np.uint64):
        return False
    if source.width == 1 or (source.vector and source.width != width):
        return True
    with closing(source.stream()) as batches:
        first = next(batches, None)
    return first is not None and max(int(first.values.max()), -int(first.values.min())) >= LEAST_HASH


def words_as_bytes(words: np.ndarray) -> np.ndarray:
    """Signed ones would be refused if a batch of them happened to be small."""
    return as_packed_bits(words.astype(np.uint64, copy=False))


def as_hashes(source: Source) -> Source:
    def packed(batch: Batch) -> Batch:
        return replace(batch, values=words_as_bytes(batch.values))

    def batches() -> Batches:
        with closing(source.stream()) as parts:
            yield from map(packed, parts)

    whole, width = source.whole, source.width * source.dtype.itemsize
    source.notes.append(f"hashes of {8 * width} bits, read as integers of 64 bits")
    return replace(
        source,
        width=width,
        dtype=np.dtype(np.uint8),
        stream=batches,
        whole=whole and (lambda: packed(whole())),
        vector=False,
        column_names=None,
        sibling=None,
    )
