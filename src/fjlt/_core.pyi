from collections.abc import Sequence
from typing import Any, TypeAlias, type_check_only

import numpy as np

RowArrays: TypeAlias = tuple[Any, ...]  # from fjlt.distance.rows.Rows.arrays

@type_check_only
class Core:
    """What each of the modules _core, _core_avx2 and _core_avx512 holds."""

    @staticmethod
    def instruction_sets() -> list[str]: ...
    @staticmethod
    def pair_values(
        kernel: str,
        a: RowArrays,
        b: RowArrays,
        first: np.ndarray,
        second: np.ndarray,
        limit: float,
        values: np.ndarray,
        threads: int,
        /,
    ) -> None: ...
    @staticmethod
    def rerank(
        kernel: str,
        queries: RowArrays,
        rows: RowArrays,
        picks: np.ndarray,
        counts: np.ndarray,
        first: int,
        values: np.ndarray,
        points: np.ndarray,
        threads: int,
        /,
    ) -> None: ...
    @staticmethod
    def scan_rows(
        kernel: str,
        queries: RowArrays,
        rows: RowArrays,
        first: int,
        hidden: object,
        values: np.ndarray,
        points: np.ndarray,
        threads: int,
        /,
    ) -> None: ...
    @staticmethod
    def scan_bits(
        kernel: str,
        queries: np.ndarray,
        blocks: np.ndarray,
        count: int,
        first: int,
        hidden: object,
        values: np.ndarray,
        points: np.ndarray,
        threads: int,
        /,
    ) -> None: ...
    @staticmethod
    def pick_lowest(
        scores: np.ndarray,
        length: int,
        offsets: np.ndarray,
        limits: np.ndarray,
        picks: np.ndarray,
        counts: np.ndarray,
        threads: int,
        /,
    ) -> None: ...
    @staticmethod
    def parity_codes(rows: RowArrays, key: int, scale: float, codes: np.ndarray, threads: int, /) -> None: ...
    @staticmethod
    def hash_codes(codes: np.ndarray, mask: np.ndarray, hashes: np.ndarray, /) -> None: ...
    @staticmethod
    def join_codes(
        codes: np.ndarray,
        rows: np.ndarray,
        firsts_end: int,
        seconds_begin: int,
        masks: np.ndarray,
        first_group: int,
        differing_bits: int,
        comparisons: int,
        found: np.ndarray,
        threads: int,
        /,
    ) -> int: ...
    @staticmethod
    def assign_keepers(i: np.ndarray, j: np.ndarray, keepers: np.ndarray, /) -> None: ...
    @staticmethod
    def try_walsh(x: np.ndarray, out: np.ndarray, axis: int, power: float, threads: int, /) -> bool: ...
    @staticmethod
    def normal_product(
        a: np.ndarray, x: np.ndarray, b: np.ndarray, beta: np.ndarray, sums: np.ndarray, threads: int, /
    ) -> None: ...
    @staticmethod
    def all_finite(values: np.ndarray, threads: int, /) -> bool: ...
    @staticmethod
    def widening_product(rows: np.ndarray, matrix: np.ndarray, out: np.ndarray, threads: int, /) -> None: ...
    @staticmethod
    def sparse_normal_product(
        row_starts: np.ndarray,
        columns: np.ndarray,
        values: np.ndarray,
        x: np.ndarray,
        b: np.ndarray,
        beta: np.ndarray,
        sums: np.ndarray,
        threads: int,
        /,
    ) -> None: ...
    @staticmethod
    def sparse_gram(
        row_starts: np.ndarray, columns: np.ndarray, values: np.ndarray, sums: np.ndarray, threads: int, /
    ) -> None: ...
    @staticmethod
    def centred_product(
        a: np.ndarray, means: np.ndarray, of_rows: bool, b: np.ndarray, out: np.ndarray, threads: int, /
    ) -> None: ...
    @staticmethod
    def centred_residual(
        a: np.ndarray, means: np.ndarray, of_rows: bool, left: np.ndarray, right: np.ndarray, threads: int, /
    ) -> float: ...
    @staticmethod
    def dense_gram(
        a: np.ndarray,
        means: np.ndarray,
        of_rows: bool,
        b: np.ndarray,
        single: bool,
        out: np.ndarray,
        threads: int,
        /,
    ) -> None: ...
    @staticmethod
    def centred_moments(
        a: np.ndarray, means: np.ndarray, of_rows: bool, out: np.ndarray, threads: int, /
    ) -> None: ...
    @staticmethod
    def sparse_product(
        row_starts: np.ndarray,
        columns: np.ndarray,
        values: np.ndarray,
        x: np.ndarray,
        out: np.ndarray,
        threads: int,
        /,
    ) -> None: ...
    @staticmethod
    def sparse_moments(
        row_starts: np.ndarray, columns: np.ndarray, values: np.ndarray, pairs: np.ndarray, /
    ) -> None: ...
    @staticmethod
    def score_points(
        points: np.ndarray, queries: np.ndarray, manhattan: bool, scores: np.ndarray, threads: int, /
    ) -> None: ...
    @staticmethod
    def rotate_rows(
        rotation: Core.Program,
        rows: RowArrays,
        centre: np.ndarray,
        scale: float,
        out: np.ndarray,
        threads: int,
        /,
    ) -> None: ...
    @staticmethod
    def quantize_rows(
        rotation: Core.Program,
        levels: Core.Levels,
        rows: np.ndarray,
        centre: np.ndarray,
        codes: np.ndarray,
        threads: int,
        /,
    ) -> None: ...
    @staticmethod
    def decode_rows(levels: Core.Levels, codes: np.ndarray, out: np.ndarray, threads: int, /) -> None: ...
    @staticmethod
    def assign_cells(
        centres: Sequence[np.ndarray],
        basis: np.ndarray,
        projected: np.ndarray,
        biases: np.ndarray,
        points: np.ndarray,
        cells: np.ndarray,
        threads: int,
        /,
    ) -> None: ...
    @staticmethod
    def encode_in_cells(
        centres: Sequence[np.ndarray],
        levels: Core.Levels,
        points: np.ndarray,
        cells: np.ndarray,
        codes: np.ndarray,
        terms: np.ndarray,
        threads: int,
        /,
    ) -> None: ...
    @staticmethod
    def graph_split_directions(
        rows: RowArrays, centre: np.ndarray, directions: np.ndarray, lengths: np.ndarray, threads: int, /
    ) -> None: ...
    @staticmethod
    def graph_quantize(directions: np.ndarray, records: np.ndarray, threads: int, /) -> None: ...
    @staticmethod
    def graph_sort_into_groups(
        items: np.ndarray, labels: np.ndarray, starts: np.ndarray, members: np.ndarray, threads: int, /
    ) -> None: ...
    @staticmethod
    def graph_renew_edges(lists: np.ndarray, edges: np.ndarray, threads: int, /) -> None: ...
    @staticmethod
    def assign_to_centres(
        points: RowArrays,
        centres: np.ndarray,
        labels: np.ndarray,
        squared: np.ndarray,
        rivals: np.ndarray,
        reach: float,
        threads: int,
        /,
    ) -> None: ...
    @staticmethod
    def add_to_clusters(
        points: RowArrays, labels: np.ndarray, weights: np.ndarray, sums: np.ndarray, threads: int, /
    ) -> None: ...
    @staticmethod
    def transfer_points(
        points: RowArrays,
        weights: np.ndarray,
        labels: np.ndarray,
        rivals: np.ndarray,
        centres: np.ndarray,
        masses: np.ndarray,
        spherical: bool,
        sweeps: int,
        least_gain: float,
        threads: int,
        /,
    ) -> float: ...
    @staticmethod
    def panel_gram(
        row_starts: np.ndarray,
        columns: np.ndarray,
        values: np.ndarray,
        single: bool,
        sums: np.ndarray,
        threads: int,
        /,
    ) -> None: ...
    @staticmethod
    def trellis_paths(
        widths: np.ndarray, levels: np.ndarray, rows: np.ndarray, codes: np.ndarray, /
    ) -> None: ...

    class FittedCode:
        def __init__(
            self,
            widths: np.ndarray,
            levels: np.ndarray,
            axes: np.ndarray,
            deviations: np.ndarray,
            gains: np.ndarray,
            reaches: np.ndarray,
            has_offset: bool,
            alignment: float,
            /,
        ) -> None: ...
        def project(
            self,
            rows: RowArrays,
            centre: np.ndarray,
            scale: float,
            coordinates: np.ndarray,
            squares: np.ndarray,
            threads: int,
            /,
        ) -> None: ...
        def encode(
            self,
            rows: RowArrays,
            centre: np.ndarray,
            scale: float,
            codes: np.ndarray,
            losses: np.ndarray,
            threads: int,
            /,
        ) -> None: ...
        def decode(
            self, codes: np.ndarray, coordinates: np.ndarray, offsets: np.ndarray, threads: int, /
        ) -> None: ...

    class FittedReader:
        def __init__(self, code: Core.FittedCode, /) -> None: ...
        def scan(
            self,
            queries: np.ndarray,
            own_terms: np.ndarray,
            codes: np.ndarray,
            first: int,
            values: np.ndarray,
            points: np.ndarray,
            threads: int,
            /,
        ) -> None: ...

    class PlainReader:
        def __init__(self, d: int, bits: int, levels: np.ndarray, inner: bool, /) -> None: ...
        def scan(
            self,
            queries: np.ndarray,
            own_terms: np.ndarray,
            codes: np.ndarray,
            first: int,
            values: np.ndarray,
            points: np.ndarray,
            threads: int,
            /,
        ) -> None: ...

    class GraphPoints:
        def __init__(
            self,
            kernel: str,
            rows: RowArrays,
            scale: float,
            record_words: int,
            records: np.ndarray,
            sparse_codes: tuple[Any, ...] | None,
            /,
        ) -> None: ...
        def choose_leaders(
            self,
            members: np.ndarray,
            starts: np.ndarray,
            leaders: np.ndarray,
            leader_starts: np.ndarray,
            labels: np.ndarray,
            threads: int,
            /,
        ) -> None: ...
        def join_leaves(
            self, lists: np.ndarray, members: np.ndarray, starts: np.ndarray, threads: int, /
        ) -> None: ...
        def join_neighbourhoods(
            self,
            lists: np.ndarray,
            edges: np.ndarray,
            sources: np.ndarray,
            starts: np.ndarray,
            centres: np.ndarray,
            threads: int,
            /,
        ) -> int: ...
        def rank_lists(
            self,
            lists: np.ndarray,
            queries: np.ndarray,
            squared: np.ndarray,
            found: np.ndarray,
            threads: int,
            /,
        ) -> None: ...
        def search_all(
            self, queries: np.ndarray, squared: np.ndarray, found: np.ndarray, threads: int, /
        ) -> None: ...

    class Levels:
        def __init__(self, d: int, bits: int, curve: np.ndarray, /) -> None: ...

    class InvertedLists:
        def __init__(
            self,
            blocks: np.ndarray,
            offsets: np.ndarray,
            slopes: np.ndarray,
            points: np.ndarray,
            starts: np.ndarray,
            refinements: np.ndarray,
            /,
        ) -> None: ...

    class InvertedFile:
        def __init__(
            self,
            rotation: Core.Program,
            levels: Core.Levels,
            kernel: str,
            centre: np.ndarray,
            scale: float,
            centres: Sequence[np.ndarray],
            runs: tuple[Core.InvertedLists, ...],
            parts: list[RowArrays],
            /,
        ) -> None: ...
        def search(
            self,
            queries: np.ndarray,
            rule: Any,
            hidden: np.ndarray | tuple[np.ndarray | None, np.ndarray] | None,
            distances: np.ndarray,
            points: np.ndarray,
            work: np.ndarray | None,
            threads: int,
            /,
        ) -> bool: ...

    class Hadamard:
        def __init__(self, offset: int, size: int, signs: np.ndarray, scale: float, /) -> None: ...

    class Givens:
        def __init__(self, cosines: np.ndarray, sines: np.ndarray, /) -> None: ...

    class Fold:
        def __init__(self, signs: np.ndarray, order: np.ndarray, /) -> None: ...

    class Sample:
        def __init__(
            self, within_block: np.ndarray, block_bits: np.ndarray, pairwise_scale: float = 0.0, /
        ) -> None: ...

    class SparseMatrix:
        def __init__(self, row_starts: np.ndarray, columns: np.ndarray, weights: np.ndarray, /) -> None: ...

    class HashedSigns:
        def __init__(self, key: int, band_starts: np.ndarray, /) -> None: ...

    class Stage:
        def __init__(
            self,
            inputs: int,
            block: int,
            outputs: int,
            steps: Sequence[Core.Hadamard | Core.Givens],
            reducer: Core.Fold | Core.Sample | Core.SparseMatrix | Core.HashedSigns,
            /,
        ) -> None: ...

    class Program:
        def __init__(
            self, stages: Sequence[Core.Stage], scale: float, kernel: str = "fastest", /
        ) -> None: ...
        def run_dense(
            self, x: np.ndarray, out: np.ndarray, axis: int, transposed: bool, first: int, threads: int, /
        ) -> bool: ...
        def run_sparse(
            self,
            row_starts: np.ndarray,
            columns: np.ndarray,
            values: np.ndarray,
            length: int,
            out: np.ndarray,
            transposed: bool,
            first: int,
            threads: int,
            /,
        ) -> bool: ...
