"""What this machine allows the default map: the time to read its input, and the time for its additions."""

import ctypes
import os
import subprocess
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import fjlt

CHAINS, ROUNDS = 12, 2_000_000  # enough independent sums to keep every adder busy, for about 10 ms
VECTORS = {"avx512": (16, ["-mavx512f"]), "avx2": (8, ["-mavx2"])}  # lanes of float32, and flags

ADDER = """
typedef float Vector __attribute__((vector_size(4 * LANES)));
extern "C" float add(float step) {
    Vector sums[CHAINS];
    for (int i = 0; i < CHAINS; ++i) sums[i] = Vector{} + float(i);
    for (long round = 0; round < ROUNDS; ++round)
        _Pragma("GCC unroll 16") for (int i = 0; i < CHAINS; ++i) sums[i] += step;
    for (int i = 1; i < CHAINS; ++i) sums[0] += sums[i];
    volatile Vector all = sums[0];
    return all[0];
}
"""


def adder() -> tuple[Callable[[], object], int]:
    """A call that only adds in registers, with the vectors and threads of fjlt; and how many additions."""
    lanes, flags = VECTORS.get(fjlt.info()["isa"], (4, []))
    sizes = [f"-DLANES={lanes}", f"-DCHAINS={CHAINS}", f"-DROUNDS={ROUNDS}"]
    with tempfile.TemporaryDirectory() as folder:
        library = Path(folder, "adder.so")
        command = [os.environ.get("CXX", "c++"), "-O2", "-shared", "-fPIC", *flags, *sizes, "-xc++", "-"]
        subprocess.run([*command, "-o", library], input=ADDER, text=True, check=True)
        add = ctypes.CDLL(str(library)).add
    threads = fjlt.info()["threads"]
    pool = ThreadPoolExecutor(threads)
    return lambda: list(pool.map(add, [ctypes.c_float(1)] * threads)), threads * ROUNDS * CHAINS * lanes


def additions_per_row(T: fjlt.Transform) -> int:
    """Of `block`: the butterflies and the fold of each block, and then the butterflies of their sum."""
    block = T.stages[0].block
    blocks, levels = -(-T.shape[1] // block), block.bit_length() - 1
    return (blocks * (levels + 1) + levels) * block
