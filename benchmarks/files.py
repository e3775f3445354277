"""Streams large files through `fjlt project`: time against reading them, and resident memory.

Every contender is a process of its own, and its start-up is counted. Needs 5 GB in the temporary folder.
Arguments choose among npy, csv, jsonl and parquet.
"""

import io
import json
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from timing import Table, at_least, duration

WIDTH, K = 4096, 256
CSV_WIDTH, EMBEDDING_WIDTH = 1024, 768
READ = """
import mmap, sys
buffer = mmap.mmap(-1, 1 << 20)  # aligned to a page, and small enough to stay in cache
with open(sys.argv[1], "rb", buffering=0) as file:
    while file.readinto(buffer):
        pass
"""
# A child's peak memory starts from its parent's, so the parent must be a small process of its own.
LAUNCH = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run([sys.executable, *sys.argv[1:]], stdout=subprocess.DEVNULL, check=True)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""
LOADTXT = "import sys, numpy; numpy.loadtxt(sys.argv[1], delimiter=',')"
READ_JSON = "import sys, pyarrow.json; pyarrow.json.read_json(sys.argv[1])"
READ_PARQUET = "import sys, pyarrow.parquet; pyarrow.parquet.read_table(sys.argv[1])"


def make_npy(path: Path, size: float) -> None:
    block = np.random.default_rng(0).standard_normal((100, WIDTH), np.float32)
    repeats = round(size / block.nbytes)
    with path.open("wb") as file:
        header = {"descr": "<f4", "fortran_order": False, "shape": (repeats * len(block), WIDTH)}
        np.lib.format.write_array_header_1_0(file, header)
        file.writelines([block.data] * repeats)


def make_csv(path: Path, size: float) -> None:
    block = io.BytesIO()
    np.savetxt(block, np.random.default_rng(0).standard_normal((100, CSV_WIDTH)), "%.7g", ",")
    with path.open("wb") as file:
        file.writelines([block.getvalue()] * round(size / block.tell()))


def make_jsonl(path: Path, size: float) -> None:
    rows = np.random.default_rng(0).standard_normal((100, EMBEDDING_WIDTH)).round(9).tolist()
    block = "".join(json.dumps({"id": f"row {n}", "embedding": row}) + "\n" for n, row in enumerate(rows))
    with path.open("wb") as file:
        file.writelines([block.encode()] * round(size / len(block)))


def make_shards(path: Path, size: float) -> None:
    """10 MB each, with pyarrow's defaults."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    rows = np.random.default_rng(0).standard_normal((3200, EMBEDDING_WIDTH), np.float32)
    path.mkdir(exist_ok=True)
    first = path / "part-0.parquet"
    pq.write_table(pa.table({"id": [f"row {n}" for n in range(len(rows))], "embedding": list(rows)}), first)
    for number in range(1, round(size / 1e7)):
        shutil.copyfile(first, path / f"part-{number}.parquet")


def evict(path: Path) -> None:
    with path.open("rb") as file:
        os.fsync(file.fileno())
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def measure(arguments: list[str]) -> tuple[float, float]:
    """The seconds that a Python process takes, and its peak resident megabytes."""
    done = subprocess.run([sys.executable, "-c", LAUNCH, *arguments], capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr)
    seconds, peak = map(float, done.stdout.split())
    return seconds, peak * (1 if sys.platform == "darwin" else 1024) / 1e6


def compare(path: Path, peer: str, cold: bool, turns: int) -> tuple[float, float, float]:
    """The median seconds of the peer and of fjlt, taking turns, and fjlt's peak megabytes."""
    output = path.with_name("projected.npy")
    contenders = (
        ["-c", peer, str(path)],
        ["-m", "fjlt", "project", str(path), "-o", str(output), "-k", str(K)],
    )
    theirs, ours = runs = [], []
    for _ in range(turns):
        for arguments, results in zip(contenders, runs, strict=True):
            if cold:
                evict(path)
            results.append(measure(arguments))
        output.unlink()
    medians = [statistics.median(seconds for seconds, _ in results) for results in (theirs, ours)]
    return medians[0], medians[1], max(memory for _, memory in ours)


def main(only: Sequence[str] = ()) -> None:
    table = Table(
        f"Files, to k = {K}", "input", "peer", "its time", "fjlt project", "speed-up", "resident MB"
    )
    growth = []
    for name, make, size, peer_name, peer, most_ratio, most_memory, turns in (
        ("npy", make_npy, 4e9, "reading it", READ, 2, 400, 3),
        ("csv", make_csv, 1e8, "numpy.loadtxt", LOADTXT, 1, 1000, 2),
        ("jsonl", make_jsonl, 1e9, "pyarrow.json.read_json", READ_JSON, 1.5, 400, 1),
        ("parquet", make_shards, 1e9, "pyarrow.parquet.read_table", READ_PARQUET, 1.5, 400, 2),
    ):
        if only and name not in only:
            continue
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, f"points.{name}")
            make(path, size / 10)
            _, small_seconds, small_memory = compare(path, "", False, turns)
            make(path, size)
            for cold in (False, True) if name == "npy" and hasattr(os, "posix_fadvise") else (False,):
                theirs, ours, memory = compare(path, peer, cold, 1 if cold else turns)
                table.row(
                    f"{size / 1e9:g} GB .{name}{' in 100 shards' * path.is_dir()}, "
                    f"{'from disk' if cold else 'in the page cache'}",
                    peer_name,
                    duration(theirs),
                    duration(ours),
                    at_least(theirs / ours, 1 / most_ratio),
                    f"{memory:.0f} (≤ {most_memory}{'' if memory <= most_memory else ', **missed**'})",
                )
                if not cold:
                    growth.append(
                        (name, at_least(10 * small_seconds / ours, 1), f"{small_memory:.0f} → {memory:.0f}")
                    )
    table = Table("Ten times the rows, up to those above", "format", "speed-up for each row", "resident MB")
    for row in growth:
        table.row(*row)


if __name__ == "__main__":
    main(sys.argv[1:])
