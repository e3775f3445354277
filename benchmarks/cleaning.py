"""`fjlt dedup --kept` on files of 1 GB: its time against one reading of the file, and its memory.

Each contender is a process of its own. The reading is fjlt's, and for a text file that is mostly parsing.
Needs 4 GB in the temporary folder. Arguments choose among the formats; a number sets the megabytes.
"""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from timing import Table, at_least, duration

WIDTH, PIECE, PIECES = 384, 32, 4096  # a row is 12 random pieces, so that text is quick to make
BATCH, REPEATED = 10_000, 0.05
MOST_READINGS = 2.5
READ = """
import sys
from fjlt.io import open_source
for batch in open_source(sys.argv[1]).batches():
    batch.values.sum()
"""
POOL = np.random.default_rng(0).standard_normal((PIECES, PIECE), np.float32)


def choices(rows: int) -> Iterator[tuple[int, np.ndarray]]:
    """Each batch's first row and its rows' pieces. Some rows repeat another of the batch."""
    rng = np.random.default_rng(1)
    for start in range(0, rows, BATCH):
        chosen = rng.integers(0, PIECES, (min(BATCH, rows - start), WIDTH // PIECE))
        copies = np.flatnonzero(rng.random(len(chosen)) < REPEATED)
        chosen[copies] = chosen[rng.integers(0, len(chosen), len(copies))]
        yield start, chosen


def make_text(path: Path, size: float) -> None:
    pieces = [",".join(f"{number:.7g}" for number in piece) for piece in POOL.tolist()]
    line = "row {},{}\n" if path.suffix == ".csv" else '{{"id": "row {}", "embedding": [{}]}}\n'
    rows = round(size / (WIDTH / PIECE * np.mean([*map(len, pieces)])))
    with path.open("w") as file:
        for start, chosen in choices(rows):
            for row, numbers in enumerate(chosen.tolist(), start):
                file.write(line.format(row, ",".join(pieces[number] for number in numbers)))


def make_npy(path: Path, size: float) -> None:
    array = np.lib.format.open_memmap(path, "w+", np.float32, (round(size / 4 / WIDTH), WIDTH))
    for start, chosen in choices(len(array)):
        array[start : start + BATCH] = POOL[chosen].reshape(-1, WIDTH)


def make_table(path: Path, size: float) -> None:
    import pyarrow as pa
    import pyarrow.parquet as pq

    schema = pa.schema({"id": pa.string(), "embedding": pa.list_(pa.float32(), WIDTH)})
    is_parquet = path.suffix == ".parquet"
    with (
        pq.ParquetWriter(path, schema, use_dictionary=False)
        if is_parquet
        else pa.ipc.new_file(path, schema) as writer
    ):
        for start, chosen in choices(round(size / 4 / WIDTH)):
            ids = [f"row {row}" for row in range(start, start + len(chosen))]
            vectors = pa.FixedSizeListArray.from_arrays(POOL[chosen].ravel(), WIDTH)
            writer.write_table(pa.table([ids, vectors], schema=schema))


MAKERS = {"csv": make_text, "jsonl": make_text, "parquet": make_table, "arrow": make_table, "npy": make_npy}


def measure(*arguments: object) -> tuple[float, float]:
    """The seconds that a Python process takes, and on Linux its peak megabytes that no file backs."""
    start, peak = time.perf_counter(), 0.0
    with subprocess.Popen([sys.executable, *map(str, arguments)], stderr=subprocess.PIPE) as process:
        status = Path(f"/proc/{process.pid}/status")
        while process.poll() is None:
            lines = status.read_text().splitlines() if status.exists() else []
            peak = max([peak, *(int(line.split()[1]) / 1e3 for line in lines if line.startswith("RssAnon"))])
            time.sleep(0.02)
        if process.returncode:
            raise RuntimeError(process.communicate()[1].decode())
    return time.perf_counter() - start, peak


def main(arguments: Sequence[str] = ()) -> None:
    size = 1e6 * next((int(given) for given in arguments if given.isdigit()), 1000)
    table = Table(
        f"Writing the cleaned file: rows of {WIDTH} numbers, {REPEATED:.0%} repeated, cosine 0.95",
        *("input", "one reading", "dedup --kept", "speed-up", "MB of the reading", "MB of dedup"),
    )
    for name in [given for given in arguments if given in MAKERS] or MAKERS:
        with tempfile.TemporaryDirectory() as folder:
            path, kept = Path(folder, f"points.{name}"), Path(folder, f"kept.{name}")
            MAKERS[name](path, size)
            reading, reading_memory = measure("-c", READ, path)
            cleaning, memory = measure("-m", "fjlt", "dedup", path, "--similarity", 0.95, "--kept", kept)
            table.row(
                f"{name}, {path.stat().st_size / 1e9:.2g} GB",
                duration(reading),
                duration(cleaning),
                at_least(reading / cleaning, 1 / MOST_READINGS),
                f"{reading_memory:.0f}",
                f"{memory:.0f}",
            )


if __name__ == "__main__":
    main(sys.argv[1:])
