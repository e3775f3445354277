"""A standing search for cliffs: calls that take over a second, and over three times the plain method.

Every job runs on every kind of data in `awkward_data`. To choose some, name them in the arguments, or in the
variable CLIFFS with commas between: ``python benchmarks/cliffs.py graph pairs zero-rows``. The further word
``cpu`` counts CPU time on one thread, for a busy machine; set OMP_NUM_THREADS=1 with it.
"""

import functools
import os
import signal
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import plain
import scipy.sparse
from awkward_data import KINDS
from timing import SETTLE_SECONDS, Table, at_least, duration

import fjlt
from fjlt.linalg import lstsq, svd
from fjlt.neighbors import Index, close_pairs, duplicates, knn_graph

SHORTEST_CLIFF_SECONDS, LEAST_SPEED_UP = 1, 1 / 3
PATIENCE_SECONDS = 15  # then a call is stopped, so that a few cliffs cannot hold up the search
ROWS, THINNING = 320_000, 8  # jobs whose plain method is not linear in the rows take every eighth
QUERIES, NEIGHBOURS, CLUSTERS, RANK, CODE_BYTES = 2000, 10, 100, 20, 24
SAMPLE = 500  # a plain search among all pairs is timed on this many rows, and scaled up
MOST_PAIRS = 5_000_000  # beyond that, listing them is the whole job


class Call(NamedTuple):
    name: str
    ours: Callable[[], object]
    plain: Callable[[], object]
    plain_repeats: float = 1  # to do the whole job


class Data:
    """One kind of data, and what several jobs derive from it."""

    def __init__(self, kind: str, count: int = ROWS) -> None:
        make, self.metric = KINDS[kind]
        self.rows = make(np.random.default_rng(0), count)
        self.is_sparse = scipy.sparse.issparse(self.rows)
        self.points = self.rows[::THINNING].copy()
        self.count = self.points.shape[0]
        self.queries = self.rows[1 :: max(1, self.count // QUERIES) * THINNING].copy()
        self.sample = self.points[:: max(1, self.count // SAMPLE)].copy()
        self.samples_in_all = self.count / self.sample.shape[0]

    @functools.cached_property
    def radius(self) -> float:
        """A fifth of the rows have a neighbour this close, other than their copies."""
        exact = Index(self.points, self.metric, recall=1)
        distances = exact.query(self.sample[::2], NEIGHBOURS)[0]
        nearest_distinct = np.where(distances > 1e-6, distances, np.inf).min(axis=1)
        return float(np.quantile(nearest_distinct[np.isfinite(nearest_distinct)], 0.2))


def project_calls(data: Data) -> Iterator[Call]:
    X = data.rows
    k = min(128, X.shape[1] // 3)
    yield Call("`project`", lambda: fjlt.project(X, k), lambda: plain.project(X, k))


def codes_calls(data: Data) -> Iterator[Call]:
    if data.is_sparse:
        return  # a code would be longer than its row
    X, Q, metric = data.points, data.queries, data.metric

    def fit_and_search() -> object:
        quantizer = fjlt.Quantizer.fit(X, CODE_BYTES, metric)
        return quantizer.nearest(Q, quantizer.encode(X), NEIGHBOURS)

    untrained = fjlt.Quantizer(X.shape[1])
    yield Call("`encode`", lambda: untrained.encode(data.rows), lambda: plain.rotate_and_round(data.rows))
    yield Call(
        "`Quantizer.fit` and `nearest`",
        fit_and_search,
        lambda: plain.search_components(X, Q, NEIGHBOURS, metric, CODE_BYTES),
    )


def index_calls(data: Data) -> Iterator[Call]:
    X, Q, metric = data.points, data.queries, data.metric
    allowed = np.arange(data.count // 4)

    def scan(rows: Any) -> Callable[[], object]:
        return lambda: plain.nearest(rows, Q, NEIGHBOURS, metric)

    def grow_and_query() -> object:
        batch = data.count // 10
        index = Index(X[: 5 * batch], metric)
        for start in range(5 * batch, data.count, batch):
            index.add(X[start : start + batch])
        return index.query(Q, NEIGHBOURS)

    built = functools.cache(lambda: Index(X, metric))
    yield Call("`Index` and `query`", lambda: built().query(Q, NEIGHBOURS), scan(X))
    yield Call(
        "`query` of a quarter", lambda: built().query(Q, NEIGHBOURS, allowed=allowed), scan(X[allowed])
    )
    yield Call("`add` of half, and `query`", grow_and_query, scan(X))


def graph_calls(data: Data) -> Iterator[Call]:
    X, metric = data.points, data.metric
    yield Call(
        "`knn_graph`",
        lambda: knn_graph(X, NEIGHBOURS, metric),
        lambda: plain.nearest(X, data.sample, NEIGHBOURS + 1, metric),
        data.samples_in_all,
    )


def pairs_calls(data: Data) -> Iterator[Call]:
    X, radius, metric = data.points, data.radius, data.metric
    repeats = data.samples_in_all / 2  # each pair is needed once

    def count_in_sample() -> int:
        return plain.count_within(X, data.sample, radius, metric)

    yield Call("`duplicates`", lambda: duplicates(X, radius, metric), count_in_sample, repeats)
    if count_in_sample() * repeats <= MOST_PAIRS:
        yield Call("`close_pairs`", lambda: close_pairs(X, radius, metric), count_in_sample, repeats)


def kmeans_calls(data: Data) -> Iterator[Call]:
    X, metric = data.points, data.metric
    yield Call(
        "`kmeans`",
        lambda: fjlt.cluster.kmeans(X, CLUSTERS, metric),
        lambda: plain.kmeans(X, CLUSTERS, metric),
    )


def lstsq_calls(data: Data) -> Iterator[Call]:
    A, rng = data.rows, np.random.default_rng(1)
    b = A @ rng.normal(size=A.shape[1])
    b += 0.1 * b.std() * rng.normal(size=len(b))
    yield Call("`lstsq`", lambda: lstsq(A, b), lambda: plain.lstsq(A, b))


def svd_calls(data: Data) -> Iterator[Call]:
    X = data.rows
    yield Call("`svd`", lambda: svd(X, RANK, center=True), lambda: plain.components(X, RANK))


JOBS = {
    "project": project_calls,
    "codes": codes_calls,
    "index": index_calls,
    "graph": graph_calls,
    "pairs": pairs_calls,
    "kmeans": kmeans_calls,
    "lstsq": lstsq_calls,
    "svd": svd_calls,
}


class OutOfPatience(BaseException):
    """Raised by a timer. As with Ctrl-C, no handler of errors may swallow it."""


def give_up(*_: object) -> None:
    raise OutOfPatience


def timed(call: Callable[[], object], by_cpu: bool) -> tuple[float, bool]:
    """The seconds that a call took, and whether it came to its end."""
    clock = time.process_time if by_cpu else time.perf_counter
    timer, alarm = (signal.ITIMER_PROF, signal.SIGPROF) if by_cpu else (signal.ITIMER_REAL, signal.SIGALRM)
    signal.signal(alarm, give_up)
    start = clock()
    try:
        signal.setitimer(timer, PATIENCE_SECONDS)
        call()
    except OutOfPatience:
        return clock() - start, False
    finally:
        signal.setitimer(timer, 0)
    return clock() - start, True


def judged(call: Call, by_cpu: bool) -> tuple[list[str], bool]:
    """Our time, the plain method's and the speed-up, as cells; and whether they show a cliff."""
    try:
        ours, ended = timed(call.ours, by_cpu)
    except (ValueError, TypeError, MemoryError) as error:
        return [f"refused: {error}", "", ""], True
    if ours <= SHORTEST_CLIFF_SECONDS:
        return [duration(ours), "", ""], False
    time.sleep(SETTLE_SECONDS)
    theirs, plain_ended = timed(call.plain, by_cpu)
    theirs *= call.plain_repeats
    cells = [
        f"{'' if ended else 'over '}{duration(ours)}",
        f"{'' if plain_ended else 'over '}{duration(theirs)}",
        at_least(theirs / ours, LEAST_SPEED_UP),
    ]
    return cells, not ended or theirs / ours < LEAST_SPEED_UP


def main(words: Sequence[str] = (), rows: int = ROWS) -> None:
    words = words or os.environ.get("CLIFFS", "").replace(",", " ").split()
    if unknown := set(words) - {*JOBS, *KINDS, "cpu"}:
        sys.exit(
            f"no job or data named {', '.join(sorted(unknown))}: choose from {', '.join([*JOBS, *KINDS])}"
        )
    jobs = [job for job in JOBS if job in words] or JOBS
    kinds = [kind for kind in KINDS if kind in words] or KINDS
    by_cpu = "cpu" in words
    if by_cpu:
        fjlt.set_threads(1)

    columns = ("data", "call", "fjlt", "the plain method", "speed-up")
    table, cliffs = Table("Every call; the plain method where ours takes over a second", *columns), []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # such data earn many, from both sides
        for kind in kinds:
            data = Data(kind, rows)
            for call in (call for job in jobs for call in JOBS[job](data)):
                cells, is_cliff = judged(call, by_cpu)
                table.row(kind, call.name, *cells)
                if is_cliff:
                    cliffs.append((kind, call.name, *cells))

    table = Table(f"Cliffs, and calls that were refused or stopped: {len(cliffs)}", *columns)
    for cliff in cliffs:
        table.row(*cliff)


if __name__ == "__main__":
    main(sys.argv[1:])
