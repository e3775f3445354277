"""What only a process of its own can show: signals, pipes, terminals and full disks."""

import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

from fjlt.cli import main

pty, resource, termios = map(pytest.importorskip, ("pty", "resource", "termios"))

FJLT = [sys.executable, "-m", "fjlt"]
EARLIER = b"an earlier result"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("x.npy", np.ones((2000, 64)))
    (tmp_path / "y.csv").write_bytes(EARLIER)
    return tmp_path


def start(line, **streams):
    return subprocess.Popen([*FJLT, *line.split()], text=True, **{"stderr": subprocess.PIPE, **streams})


def assert_untouched(folder):
    assert sorted(os.listdir(folder)) == ["x.npy", "y.csv"] and (folder / "y.csv").read_bytes() == EARLIER


@pytest.mark.parametrize("number", [signal.SIGINT, pytest.param(signal.SIGTERM, marks=pytest.mark.slow)])
def test_a_signal_leaves_the_earlier_output(folder, number):
    np.lib.format.open_memmap("x.npy", "w+", "u1", (10**7, 64))  # a hole on disk, and minutes of CSV
    with start(
        "project x.npy -o y.csv -k 64", preexec_fn=lambda: signal.signal(number, signal.SIG_DFL)
    ) as process:
        deadline = time.monotonic() + 60
        while time.monotonic() < deadline and not any(p.stat().st_size for p in folder.glob(".fjlt-*/y.csv")):
            time.sleep(0.01)
        process.send_signal(number)
        said = process.communicate(timeout=60)[1].splitlines()
    assert (process.returncode, said[1:]) == (128 + number, [f"fjlt: error: stopped by {number.name}"])
    assert_untouched(folder)


def test_a_full_disk_leaves_the_earlier_output(folder):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000))

    with start("project x.npy -o y.csv -k 64 --save-map m.json", preexec_fn=limit) as process:
        said = process.communicate(timeout=60)[1].splitlines()
    assert (process.returncode, said[1:]) == (1, ["fjlt: error: cannot write y.csv, m.json: File too large"])
    assert_untouched(folder)


FULL_DISK = """if True:
    import pathlib, resource, sys
    from fjlt.cli import main

    def contents():
        return {path: path.is_file() and path.read_bytes() for path in pathlib.Path().rglob("*")}

    for name in sys.argv[1:]:
        assert main(["project", "x.npy", "-o", name, "-k", "2"]) == 0
        before, (_, most) = contents(), resource.getrlimit(resource.RLIMIT_FSIZE)
        for limit in (1, 3000, 90_000):
            resource.setrlimit(resource.RLIMIT_FSIZE, (limit, most))
            code = main(["project", "x.npy", "-o", name, "-k", "64"])
            resource.setrlimit(resource.RLIMIT_FSIZE, (most, most))
            assert code == 1 and contents() == before, (name, limit)
"""


@pytest.mark.slow
def test_a_full_disk_in_every_format(rng):
    for module in ("pyarrow", "h5py", "zarr"):
        pytest.importorskip(module)
    np.save("x.npy", rng.random((500, 64)))
    suffixes = ["npy", "tsv", "csv.gz", "fvecs", "parquet", "h5", "h5ad", "h5ad:obsm/Y", "zarr", "g.zarr:Y"]
    command = [sys.executable, "-B", "-c", FULL_DISK, *(f"z.{suffix}" for suffix in suffixes)]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stderr.count(": File too large\n") == 3 * len(suffixes), done.stderr
    assert all(line.startswith("fjlt: ") for line in done.stderr.splitlines()), done.stderr


def test_a_pipe_is_read_and_its_copy_removed(folder):
    (folder / "temporary").mkdir()
    settings = {"stdin": subprocess.PIPE, "env": {**os.environ, "TMPDIR": str(folder / "temporary")}}
    with start("project /dev/stdin -o y.npy -k 2", **settings) as process:
        process.communicate("x,y\n3.5,4\n")
    assert np.load("y.npy").shape == (1, 2) and not os.listdir("temporary")


def test_a_closed_pipe_ends_quietly(folder):
    with start("project x.npy -o - -k 64 --save-map m.json", stdout=subprocess.PIPE) as process:
        process.stdout.readline()
        process.stdout.close()
        said = process.stderr.read().splitlines()
    assert (process.returncode, said[1:]) == (1, [])
    assert_untouched(folder)


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")
def test_standard_output_on_a_full_disk():
    with open("/dev/full", "w") as full, start("info", stdout=full) as process:
        assert process.stderr.read() == "fjlt: error: No space left on device\n"
    assert process.returncode == 1


def test_a_terminal_gets_a_progress_bar():
    screen, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 80))
    with start("project x.npy -o y.npy -k 8", stderr=terminal) as process:
        shown = b""
        assert process.wait(60) == 0
        while b"map:" not in shown:
            shown += os.read(screen, 1 << 16)
    os.close(screen), os.close(terminal)
    assert b"projecting:" in shown


SMALL_TABLES = """if True:
    import sys
    from fjlt.cli import main

    for line in ["--help", "info", "project t.csv -k 3 -o a.csv", "project t.jsonl -k 3 -o b.csv"]:
        assert main(line.split()) == 0
    print(*sys.modules)
"""


def test_starting_and_small_tables_load_nothing_heavy_and_give_the_same_numbers(folder, rng, monkeypatch):
    rows = rng.standard_normal((30, 20)).tolist()
    (folder / "t.csv").write_text("".join(f"r{n},{','.join(map(str, row))}\n" for n, row in enumerate(rows)))
    (folder / "t.jsonl").write_text("".join(f'{{"id": "r{n}", "v": {row}}}\n' for n, row in enumerate(rows)))
    done = subprocess.run([sys.executable, "-c", SMALL_TABLES], capture_output=True, text=True, check=True)
    heavy = {
        "scipy.io",
        "scipy.optimize",
        "scipy.spatial",
        "pyarrow",
        "pandas",
        "h5py",
        "zarr",
        "dask",
        "tqdm",
    }
    assert "fjlt.cli" in done.stdout.split() and not heavy & set(done.stdout.split())
    monkeypatch.setattr("fjlt.io.table.rows._ARROW_FROM_CHARACTERS", 0)
    for name, small in (("t.csv", "a.csv"), ("t.jsonl", "b.csv")):
        assert main(["project", name, "-k", "3", "-o", "y.csv"]) == 0
        assert (folder / "y.csv").read_text() == (folder / small).read_text()


def test_ids_are_printed_in_an_ascii_locale(folder):
    (folder / "t.csv").write_text("name,x\nZo\u00eb,1.5\n", encoding="utf-8")
    environment = {**os.environ, "PYTHONIOENCODING": "ascii"}
    with start(
        "project t.csv -k 1 -o -", stdout=subprocess.PIPE, encoding="utf-8", env=environment
    ) as process:
        assert "Zo\u00eb\t" in process.communicate()[0]
