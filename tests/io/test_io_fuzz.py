"""Damaged files give rows or a worded ValueError, and the fast table parsers agree with the plain one."""

import gzip
import io
import random
import tracemalloc

import numpy as np
import pytest
import scipy.sparse

from fjlt.io import ReadOptions, open_source
from fjlt.io.format import json
from fjlt.io.source import NoRowsError
from fjlt.io.table import rows
from fjlt.io.table.cells import records
from fjlt.io.table.columns import Columns
from fjlt.io.table.layout import Layout
from fjlt.io.text import Block

PIECES = [
    *(bytes([c]) for c in b"\"'\n\r\t ,;:#.-+e019\0\xff"),
    b"9" * 9,
    b"9" * 30,
    b"nan",
    "−".encode(),
    b"",
]


def saved(save, *arrays):
    buffer = io.BytesIO()
    save(buffer, *arrays)
    return buffer.getvalue()


SAMPLES = {
    "a.csv": b'Title\nid,x,y,note\n1,1.5,2,"a, b"\n5,-3,4e2,c\n7,5,6,d\n',
    "b.csv": b";0;1\r\na;1,5;2\r\nb;3;4,25\r\n",
    "c.csv": b"1,2\n3.5,4\n",
    "table.txt": b'"x" "y"\n"a" 1 2\n"b" 3 4\n',
    "glove.txt": b"the 0.1 0.2\nof 0.3 0.4\nto 5 6\n",
    "word2vec.txt": b"2 2\nthe 0.1 0.2\nof 0.3 0.4\n",
    "a.svm": b"+1 qid:1 1:0.5 3:2 # c\n-1 qid:2 2:1e3\n",
    "a.mtx": b"%%MatrixMarket matrix coordinate real symmetric\n%\n3 3 2\n1 1 1.5\n3 2 -2\n",
    "b.mtx": b"%%MatrixMarket matrix array integer general\n2 2\n1\n2\n3\n4\n",
    "lists.csv": b'id,n,v\na,1,"[0.5, -2, 3e1]"\nb,2,"array([1. 2. 3.])"\nc,3,"[np.float32(1), 2, 3]"\n',
    "bare.csv": b"a,[0.5,-2,3.5]\nb,[1.5,2,3]\n",
    "levels.csv": b",w,w,w\n,0,1,2\nid,,,\na,1.5,2,9\nb,3,.5,4\n",
    "a.jsonl": b'{"id": "a", "n": 1, "e": {"v": [0.5, 2]}}\n{"id": "b", "n": 2, "e": {"v": [3, 4e1]}}\n' * 2,
    "b.jsonl": b'{"v": {"size": 9, "indices": [0, 5], "values": [0.5, 2]}}\n' * 2,
    "a.json": b"[[0.5, 2],\n [3, 4e1]]",
    "b.json": b'{"data": [{"index": 0, "v": [0.5, 2]}, {"index": 1, "v": [3, 4]}], "usage": {"n": 9}}',
    "c.json": b'{"columns": ["x", "y"], "index": ["a", "b"], "data": [[0.5, 2], [3, 4]]}',
    "a.safetensors": b"\x3a"
    + bytes(7)
    + b'{"e":{"dtype":"BF16","shape":[2,2],"data_offsets":[0,8]}} '
    + bytes(8),
    "a.u8bin": b"\2\0\0\0\3\0\0\0" + bytes(6),
    "a.fvecs": (b"\2\0\0\0" + bytes(8)) * 3,
    "a.npy": saved(np.save, np.eye(3)),
    "a.npz": saved(np.savez, np.eye(3)),
    "b.npz": saved(scipy.sparse.save_npz, scipy.sparse.csr_matrix(np.eye(3))),
}
WORDED = (ValueError, NoRowsError)
OUR_OWN_PARSERS = (".csv", ".txt", ".svm", ".fvecs", ".json", ".jsonl", ".safetensors", ".u8bin")


def damaged(content, generator):
    for _ in range(generator.randint(1, 3)):
        at = generator.randrange(len(content) + 1)
        piece = generator.choice(PIECES)
        content = content[:at] + piece + content[at + generator.choice([0, 1, len(piece), 5, len(content)]) :]
    return content


@pytest.mark.filterwarnings("ignore:.*(invalid escape|Python 2|type alias|invalid decimal)")
@pytest.mark.parametrize("rounds", [50, pytest.param(4000, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", SAMPLES)
def test_damage_is_read_or_refused(tmp_path, name, rounds):
    generator, path, refused = random.Random(name), tmp_path / name, 0
    path.write_bytes(SAMPLES[name])
    open_source(path).read_all()
    try:
        for turn in range(rounds):
            if turn == (rounds - 15 if rounds < 1000 else 0):  # tracing is several times as slow
                tracemalloc.start()
            path.write_bytes(content := damaged(SAMPLES[name], generator))
            try:
                source = open_source(path, ReadOptions(transpose=turn % 5 == 0))
                for batch in source.batches():
                    assert batch.values.shape[1] == source.width, content
                    assert all(
                        len(cells) == len(batch) for cells in filter(None, [batch.ids, *batch.text.values()])
                    )
            except ValueError as error:
                refused += 1
                assert str(error).startswith(str(path)) and "\n" not in str(error), content
                assert not name.endswith(OUR_OWN_PARSERS) or type(error.__cause__) in WORDED, content
        assert tracemalloc.get_traced_memory()[1] < 256 << 20
    finally:
        tracemalloc.stop()
    assert 0 < refused < rounds


@pytest.mark.parametrize("rounds", [400, pytest.param(20_000, marks=pytest.mark.slow)])
@pytest.mark.parametrize("delimiter", ",\t ")
@pytest.mark.parametrize("parser", ["_parse_with_arrow", "_parse_with_numpy"])
def test_fast_parsers_agree_with_the_plain_one(monkeypatch, parser, delimiter, rounds):
    def give_up(*_):
        raise ValueError

    def outcome(parse, *arguments):
        try:
            batch = parse(*arguments)
        except ValueError as error:
            return str(error)
        return batch.values.tolist(), batch.ids, batch.text

    monkeypatch.setattr(rows, parser, give_up)
    monkeypatch.setattr(rows, "_ARROW_FROM_CHARACTERS", 0)
    layout = Layout(1, Columns([""] * 4, 0, [3], [1, 2], []), [], False, [])
    sample = '"a",1.5,-2,b\nc,3e2,4,"d"\n'.replace(",", delimiter).encode()
    generator = random.Random(0)
    rare = [b'"a" 1.5 9\x009', b'"a\tb" 1.5 9 9']  # blanks other than spaces, in a line with a quote
    for content in [*rare, *(damaged(sample, generator) for _ in range(rounds))]:
        content = content.decode("latin-1").replace("\0", "\xa0").replace("\r", "")
        block = Block(content + "\n", 1, 1.0)
        plain = outcome(rows.parse_records, records(block.lines(), 1, delimiter), layout, None, 1.0)
        assert outcome(rows.parse_block, block, layout, delimiter, None) == plain, content


@pytest.mark.parametrize("rounds", [150, pytest.param(5000, marks=pytest.mark.slow)])
def test_json_lines_are_the_same_with_either_parser(tmp_path, monkeypatch, rounds):
    def outcome():
        try:
            batch = open_source(path).read_all()
        except ValueError:
            return None
        return batch.values.tolist(), batch.ids, batch.text

    pytest.importorskip("pyarrow")
    monkeypatch.setattr(json, "_SAMPLE_ROWS", 2)
    generator, path, sample = random.Random(0), tmp_path / "a.jsonl", SAMPLES["a.jsonl"]
    for _ in range(rounds):
        path.write_bytes(content := sample + damaged(sample, generator))
        fast = outcome()
        with monkeypatch.context() as patch:
            patch.setattr(json, "_line_parser", lambda *_: None)
            assert outcome() == fast, content


@pytest.mark.slow
@pytest.mark.process
def test_absurd_files_are_refused_under_a_cap_on_memory(tmp_path, python):
    pa, pq = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
    pytest.importorskip("resource")
    count = 2**26 + 1
    runs = pa.ListArray.from_arrays([0, count], pa.array(np.zeros(count, bool)))
    pq.write_table(pa.table({"e": runs}), tmp_path / "runs.parquet")
    for name, content in {
        "deep.json": b"[" * 10**7,
        "deep.jsonl": b'{"e": [0.5]}\n' * 2000 + b'{"e": ' + b"[" * 10**6 + b"\n",
        "long.jsonl.gz": gzip.compress(b'{"e": [0.5]}\n' * 2000 + b'{"e": "' + b"x" * 2**27, 1),
        "a.safetensors": b"\xff" * 99,
        "a.fbin": b"\xff" * 99,
        "a.arrow": b"\xff\xff\xff\xff\xff\xff\xff\x7f" + bytes(99),
    }.items():
        (tmp_path / name).write_bytes(content)
    code = """
        import os, resource, fjlt.io
        resource.setrlimit(resource.RLIMIT_DATA, (2**30, 2**30))
        for name in sorted(os.listdir()):
            try:
                fjlt.io.open_source(name).read_all()
            except ValueError as error:
                print(error)
    """
    said = python(code, OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="2").splitlines()
    assert len(said) == 7 and all(
        "limit" in line or "truncated" in line or "damaged" in line for line in said
    )
    assert all("limit" in line for line in said[3:])
