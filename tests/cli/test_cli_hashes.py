"""Hashes as people store them, with ``--metric hamming``."""

import json
from decimal import Decimal
from pathlib import Path

import numpy as np
import pytest

from fjlt.io import ReadOptions, open_source

pa = pytest.importorskip("pyarrow")
pq = pytest.importorskip("pyarrow.parquet")

# The second is 1 bit from the first, where float64 has no bits left. The last looks like a float in hex.
HASHES = [0xF0F0F0F0F0F0F0F0, 0xF0F0F0F0F0F0F0F1, 0, 0x00FF00FF00FF0000, 0x12345678901234E5]
KEEPERS = [[0, 0], [0, 1], [2, 0], [3, 0], [4, 0]]
HEX = [f"{h:016x}" for h in HASHES]
BYTES = [h.to_bytes(8, "big") for h in HASHES]
UNSIGNED = np.array(HASHES, np.uint64)
SIGNED = UNSIGNED.view(np.int64)
SPELLINGS = {
    "hex": HEX,
    "upper": [f"0x{h:016X}" for h in HASHES],
    "unsigned": HASHES,
    "signed": SIGNED.tolist(),
}
COLUMNS = {
    "hex": pa.array(HEX),
    "hex bytes": pa.array(HEX, pa.binary()),
    "dictionary": pa.array(HEX).dictionary_encode(),
    "unsigned": pa.array(UNSIGNED),
    "signed": pa.array(SIGNED),
    "decimal": pa.array(list(map(Decimal, HASHES))),
    "digits": pa.array(list(map(str, HASHES))),
    "bytes": pa.array(BYTES),
    "fixed": pa.array(BYTES, pa.binary(8)),
    "nested": pa.array([{"value": cell} for cell in HEX]),
}


def read_as_hashes(name):
    rows = open_source(name, ReadOptions(hashes=True)).read_all()
    assert [row.tobytes() for row in rows.values] == BYTES
    return rows


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize(
    ("name", "top", "row"),
    [
        ("x.csv", "path,h,width,height\n", "p{n},{h},64,48"),
        ("x.csv", "h;path\n", '{h};"p{n}"'),
        ("x.tsv", "", "#p{n}\t{h}"),
        ("x.txt", "", "{h}"),
        ("x.txt", "", "{h}  p{n}"),
        ("x.jsonl", "", '{{"width": 64, "h": {quoted}, "path": "p{n}", "shape": [64, 48, 3]}}'),
    ],
)
def test_hashes_in_text(tmp_path, spelling, name, top, row):
    rows = [row.format(n=n, h=h, quoted=json.dumps(h)) for n, h in enumerate(SPELLINGS[spelling])]
    (tmp_path / name).write_text(top + "\n".join(rows))
    ids = read_as_hashes(tmp_path / name).ids
    assert (ids and [cell.lstrip("#") for cell in ids]) == (
        [f"p{n}" for n in range(5)] if "p{" in row else None
    )


@pytest.mark.parametrize("cells", [HEX, HASHES])
def test_a_json_file_of_nothing_but_hashes(tmp_path, cells):
    (tmp_path / "list.json").write_text(json.dumps(cells))
    (tmp_path / "named.json").write_text(json.dumps(dict(zip("abcde", cells, strict=True))))
    assert read_as_hashes(tmp_path / "list.json").ids is None
    assert read_as_hashes(tmp_path / "named.json").ids == list("abcde")


@pytest.mark.parametrize("kind", COLUMNS)
def test_hashes_in_parquet(tmp_path, kind):
    ids = [f"{n:032x}" for n in range(10, 15)]
    pq.write_table(pa.table({"id": ids, "width": [64] * 5, "h": COLUMNS[kind]}), tmp_path / "x.parquet")
    assert read_as_hashes(tmp_path / "x.parquet").ids == ids


@pytest.mark.parametrize(
    "array", [UNSIGNED, SIGNED, UNSIGNED[:, None], np.array(HEX), np.array(HEX, "S"), np.array(BYTES)]
)
def test_hashes_in_an_array(run, array):
    np.save("x.npy", array)
    read_as_hashes("x.npy")
    run("dedup x.npy --metric hamming --radius 1 --kept k.npy")
    np.testing.assert_array_equal(np.load("k.npy"), array[[0, 2, 3, 4]], strict=True)


@pytest.mark.slow
def test_hashes_on_a_cluster(run):
    distributed, zarr = pytest.importorskip("distributed"), pytest.importorskip("zarr")
    zarr.save_array("x.zarr", SIGNED)
    pq.write_table(pa.table({"h": HEX, "width": [64] * 5}), "x.parquet")
    local = {"host": "127.0.0.1", "dashboard_address": None, "protocol": "tcp"}
    with distributed.LocalCluster(n_workers=1, processes=False, **local) as cluster:
        flags = f"--metric hamming --radius 1 --scheduler {cluster.scheduler_address}"
        run(f"dedup x.zarr {flags} -o out.npy")
        run(f"dedup x.parquet {flags} --kept k.parquet")
    assert np.load("out.npy").tolist() == KEEPERS
    assert pq.read_table("k.parquet")["h"].to_pylist() == [HEX[0], *HEX[2:]]


def test_longer_hashes_as_words_and_as_hex_agree(run):
    Path("in").mkdir()
    words = np.column_stack([UNSIGNED, UNSIGNED[::-1]])
    for name, part in (("a", words[:2]), ("b", words[2:])):
        pq.write_table(pa.table({"h": list(part)}), f"in/{name}.parquet")
    Path("q.txt").write_text("".join(f"{a}{b}\n" for a, b in zip(HEX, HEX[::-1], strict=True)))
    run("neighbors in q.txt --metric hamming -n 1 -o found.npy --distances d.npy")
    assert np.load("found.npy").ravel().tolist() == [0, 1, 2, 3, 4] and not np.load("d.npy").any()


def test_the_hashes_are_compared_and_not_the_sizes_beside_them(run):
    lines = ["path,phash,width,height\n", *(f"p{n},{h},64,48\n" for n, h in enumerate(HEX))]
    Path("x.csv").write_text("".join(lines))
    told = run("dedup x.csv --metric hamming --radius 4 -o out.npy --kept k.csv").err
    assert np.load("out.npy").tolist() == KEEPERS and "hashes of 64 bits" in told
    assert Path("k.csv").read_text() == "".join(lines[:2] + lines[3:])


def test_bytes_in_columns_are_still_the_data_beside_ids_in_hex(run):
    rows = [f"{h},{','.join(map(str, content))}\n" for h, content in zip(HEX[::-1], BYTES, strict=True)]
    Path("x.csv").write_text("id,a,b,c,d,e,f,g,h\n" + "".join(rows))
    assert "warning: 'id' may hold hashes" in run("dedup x.csv --metric hamming --radius 4 -o out.npy").err
    assert np.load("out.npy").tolist() == KEEPERS


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ([*HEX, "ff00ff00ff00ff"], "has the wrong length, 56 bits where 64"),
        (["ff00ff00ff00ff0", *HEX], "has the wrong length, 60 bits where 64"),
        ([*HEX, "ff00ff00ff00ffzz"], "is not a hash in hexadecimal"),
        ([*HEX, ""], "the hash is missing"),
        ([*HASHES, 2**64], "is not a hash in decimal"),
        ([*HASHES, 1.5e19], "is not a hash in decimal"),
    ],
)
@pytest.mark.parametrize("name", ["x.csv", "x.jsonl"])
def test_a_bad_hash_is_named_with_its_place(run, cells, message, name):
    rows = [f"{h},64" if name == "x.csv" else json.dumps({"h": h, "w": 64}) for h in cells]
    Path(name).write_text("h,w\n" * (name == "x.csv") + "\n".join(rows))
    told = run(f"dedup {name} --metric hamming --radius 1", 1).err
    assert message in told and "column 1 ('h'):" in told


def test_a_lone_hash_of_sixteen_digits_needs_its_base(run):
    Path("x.txt").write_text("\n".join(HEX))
    Path("q.txt").write_text("1234567890123405")
    assert "write 0x or + before it" in run("neighbors x.txt q.txt --metric hamming", 1).err
    for cell in ("0x1234567890123405", f"+{0x1234567890123405}"):
        Path("q.txt").write_text(cell)
        assert run("neighbors x.txt q.txt --metric hamming -n 1").out.split()[-2:] == ["4", "3.0"]


def test_bytes_of_the_wrong_length(run):
    pq.write_table(pa.table({"h": [*BYTES, b"\xff"], "w": [64] * 6}), "x.parquet")
    assert (
        "row 6, column 1 ('h'): the hash 'ff' has the wrong" in run("dedup x.parquet --metric hamming", 1).err
    )


def test_a_saved_index_takes_hashes_as_queries(run):
    Path("x.csv").write_text("phash,width\n" + "".join(f"{h},64\n" for h in HEX))
    run("neighbors x.csv --metric hamming --save-index x.index")
    run("neighbors x.index x.csv -n 1 -o found.npy")
    assert np.load("found.npy").ravel().tolist() == [0, 1, 2, 3, 4]


@pytest.mark.parametrize(
    "cells", [["1f2e", "1f2f", "abc0"], ["Iw/rz9nCgl8=", "Iw/rz9nCgl4=", "in09qU7N6Lc="]]
)
def test_few_numbers_beside_unrecognised_hashes_are_not_compared_in_silence(run, cells):
    lines = [f"{row},{cell},64,48\n" for row, cell in enumerate(cells)]
    Path("images.csv").write_text("id,code,width,height\n" + "".join(lines))
    command = "dedup images.csv --metric hamming --radius 1"
    assert "warning: no hashes were found in 'code'" in run(command).err
    assert "no hashes" not in run(f"{command} --column none").err
    assert "no hashes" not in run(f"{command} --drop code").err
