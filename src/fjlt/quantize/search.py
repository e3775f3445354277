"""The nearest rows by their codes, in bounded memory."""

from typing import Any

import numpy as np

from fjlt.distance.exact import reranked
from fjlt.distance.exact.top_n import Found
from fjlt.distance.rows import Rows
from fjlt.quantize.arrays import chosen_rows, dense, spans
from fjlt.quantize.codec import Codec

_ENTRIES_RERANKED_AT_ONCE = 1 << 22
_BYTES_COPIED_AT_ONCE = 1 << 23  # of codes that do not lie one after another


def nearest_by_codes(codec: Codec, queries: Any, codes: np.ndarray, n: int, threads: int) -> Found:
    values = np.full((queries.shape[0], n), np.inf)
    found = np.full(values.shape, -1, np.int64)
    whole = [slice(0, len(codes))]
    for batch in spans(len(values), codec.d):
        with np.errstate(over="ignore", invalid="ignore"):
            asked = codec.scan_input(dense(queries[batch]), threads)
        if not (np.isfinite(asked.coordinates).all() and np.isfinite(asked.own_terms).all()):
            raise ValueError(
                "Q is too large beside the codes, and the estimates overflow: scale it as the rows were"
            )
        for span in (
            whole if codes.flags.c_contiguous else spans(len(codes), codec.code_size, _BYTES_COPIED_AT_ONCE)
        ):
            tile = np.ascontiguousarray(codes[span])
            asked.reader.scan(
                asked.coordinates, asked.own_terms, tile, span.start, values[batch], found[batch], threads
            )
        values[batch] *= asked.unit
    return codec.metric.distances(values), found


def nearest_by_rows(
    codec: Codec, queries: Any, codes: np.ndarray, rows: Any, n: int, candidates: int, threads: int
) -> Found:
    """Reads only the `rows` that the codes put on a query's shortlist."""
    distances = np.empty((queries.shape[0], n))
    found = np.empty(distances.shape, np.int64)
    for batch in spans(len(found), candidates):
        asked = dense(queries[batch])
        _, shortlists = nearest_by_codes(codec, asked, codes, candidates, threads)
        for part in spans(len(asked), candidates * codec.d, _ENTRIES_RERANKED_AT_ONCE):
            numbers = np.unique(shortlists[part])
            listed = Rows(chosen_rows(rows, numbers, "rows"), codec.metric, "rows")
            places = numbers.searchsorted(shortlists[part])
            distances[batch][part], best = reranked(
                listed, Rows(asked[part], codec.metric, "Q"), places, n, threads
            )
            found[batch][part] = numbers[best]
    return distances, found
