"""What databases, services and older programs export."""

import csv
import io
import json
import os
import random
import sys

import numpy as np
import pytest

from fjlt.io import ReadOptions, open_source, text
from fjlt.io.format import json as json_format
from fjlt.io.table import cells

X = np.arange(24.0).reshape(6, 4) / 8 - 1
ROWS, IDS = X.tolist(), list("abcdef")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(name, content=None, **options):
    if content is not None:
        with open(name, "w", encoding="utf-8") as file:
            file.write(content)
    rows = open_source(name, ReadOptions(**options)).read_all()
    return (rows.values.toarray() if hasattr(rows.values, "nnz") else rows.values).tolist(), rows.ids


def table(header, *columns, mark=","):
    out = io.StringIO()
    csv.writer(out, delimiter=mark, lineterminator="\n").writerows([header, *zip(*columns, strict=True)])
    return out.getvalue()


def lines(rows):
    return "".join(json.dumps(row) + "\n" for row in rows)


@pytest.mark.parametrize("mark", ", ")
def test_quotes_are_split_as_the_csv_module_does(mark):
    draw = random.Random(0)
    for _ in range(1500):
        content = "".join(draw.choices('aa"" ,\n', k=draw.randint(1, 12))).split("\n")
        content[0] = ('"' + content[0]).strip()
        theirs = next(
            csv.reader([*(f"{line}\n" for line in content), "?"], delimiter=mark, skipinitialspace=True)
        )
        if theirs[-1].endswith("?"):
            with pytest.raises(ValueError, match="not closed"):
                next(cells.records(content, 1, mark))
        elif any(theirs := [cell.strip() for cell in theirs]):
            assert next(cells.records(content, 1, mark)).cells == theirs


@pytest.mark.parametrize("ids", [None, IDS[:5]])
@pytest.mark.parametrize(
    "spell",
    [
        lambda row: '"' + " ".join(map(str, row)) + '"',
        lambda row: f'"{row}"',
        lambda row: (
            '"[' + "\n ".join(" ".join(map(str, row[n : n + 4])) for n in range(0, len(row), 4)) + ']"'
        ),
    ],
)
def test_a_cell_holds_a_vector_of_any_real_length(spell, ids, rng, monkeypatch):
    monkeypatch.setattr(text, "BLOCK_BYTES", 100_000)
    rows = rng.standard_normal((5, 8192)).tolist()
    body = [f"{f'{name},' if ids else ''}{spell(row)}\n" for name, row in zip(IDS, rows, strict=False)]
    assert read("t.csv", "".join([f"{'id,' if ids else ''}embedding\n", *body])) == (rows, ids)


@pytest.mark.parametrize("name", ["t.csv", "t.tsv", "t.jsonl"])
def test_the_bit_and_sparse_vectors_of_pgvector(name, rng, advised):
    def saved(column):
        if name.endswith("l"):
            return lines({"id": n, "v": cell} for n, cell in zip(IDS, column, strict=True))
        return table(["id", "v"], IDS, column, mark="," if name.endswith("csv") else "\t")

    for width in (16, 64, 1024, 4):
        bits = rng.integers(0, 2, (6, width))
        bits[:, :3] = np.unpackbits(np.arange(6, dtype="u1")[:, None], axis=1)[:, :4:-1]
        content = saved(["".join(map(str, row)) for row in bits])
        assert read(name, content, column="v" if width == 4 else None) == (bits.tolist(), IDS)
    assert advised(name, "--column v").values.tolist() == bits.tolist()
    spelled = ["{}/100", "{1:2,30:1}/100", "{100:-1.5e-3}/100"] * 2
    expected = np.zeros((6, 100))
    expected[1::3, 0], expected[1::3, 29], expected[2::3, 99] = 2, 1, -1.5e-3
    assert read(name, saved(spelled)) == (expected.tolist(), IDS)
    for last in ("{101:1}/100", "{0:1}/100", "{1:1}/99", "{1:x}/100", "[1]", ""):
        with pytest.raises(ValueError, match=r"(line 7|row 6), column 2"):
            read(name, saved([*spelled[:5], last]))


def test_numbers_of_zeros_and_ones_stay_numbers():
    content = table(["flag", "count", "month"], [0, 1, 1], [10, 100, 1], ["01", "10", "11"])
    assert read("t.csv", content) == ([[0, 10, 1], [1, 100, 10], [1, 1, 11]], None)


@pytest.mark.parametrize("footer", ["(6 rows)", "\n6 rows selected.", "(6 rows affected)\nTime: 0.5 ms"])
@pytest.mark.parametrize("mark", ",|\t")
@pytest.mark.parametrize("count", [2, 6])
def test_a_footer_is_named(footer, mark, count):
    vectors = [str(row).replace(" ", "") for row in ROWS]
    content = table(["id", "v"], IDS[:count], vectors[:count], mark=mark) + footer + "\n"
    with pytest.raises(ValueError, match=r"6 rows.* is a footer"):
        read("t.csv", content)
    assert read("t.csv", content.replace(footer, footer.replace("\n", "\n#").replace("(", "#("))) == (
        ROWS[:count],
        IDS[:count],
    )


KEYED = dict(zip(IDS, ROWS, strict=True))


@pytest.mark.parametrize(
    ("document", "member"),
    [
        ({"model": "m", "embeddings": KEYED}, "embeddings"),
        ({"meta": {"model": "m", "dim": 4}, "embeddings": KEYED}, "embeddings"),
        ({"log": [{"step": 1}], "out": {"n": 6, "vectors": KEYED}}, "out/vectors"),
        ({"n": 6, "items": {key: {"text": "t", "v": row} for key, row in KEYED.items()}}, "items"),
        ({"test": {"x": ROWS[0], "y": ROWS[1]}, "train": KEYED}, "train"),
    ],
)
@pytest.mark.parametrize("name", ["t.json", "t.jsonl"])
def test_vectors_by_key_within_an_object(name, document, member):
    with pytest.raises(ValueError, match=f"as in {name}:{member}$"):
        read(name, json.dumps(document))
    assert read(f"{name}:{member}") == (ROWS, IDS)


def answer(name, rows, form="openai"):
    data = [{"object": "embedding", "index": n, "embedding": row} for n, row in enumerate(rows)]
    body = {"data": data, "usage": {"tokens": 9}} if form == "openai" else {"embeddings": {"float": rows}}
    return {
        "id": f"req_{name}",
        "custom_id": name,
        "response": {"status_code": 200, "body": body},
        "error": None,
    }


FAILURES = [
    {"id": "req_x", "custom_id": "x", "response": None, "error": {"code": "expired", "message": "Too late"}},
    {"custom_id": "x", "response": {"status_code": 429, "body": {"error": {"message": "Too late"}}}},
]


@pytest.mark.parametrize("arrow", [True, False])
@pytest.mark.parametrize("form", ["openai", "lists"])
def test_batch_output_gives_a_row_for_each_embedding(form, arrow, monkeypatch):
    pytest.importorskip("pyarrow") if arrow else monkeypatch.setitem(sys.modules, "pyarrow", None)
    single = [answer(name, [row], form) for name, row in KEYED.items()]
    several = [answer("a", ROWS[:3], form), answer("b", ROWS[3:5], form), answer("c", ROWS[5:], form)]
    for answers, ids in ((single, IDS), (several, ["a:0", "a:1", "a:2", "b:0", "b:1", "c:0"])):
        assert read("t.jsonl", lines(answers)) == (ROWS, ids)
        for at, failure in enumerate(FAILURES):
            with pytest.raises(ValueError, match=r"request 'x' failed \('Too late'\).* --skip-failed"):
                read("t.jsonl", lines([*answers[:at], failure, *answers[at:]]))
            assert read("t.jsonl", skip_failed=True) == (ROWS, ids)
            assert "request 'x'" in " ".join(open_source("t.jsonl", ReadOptions(skip_failed=True)).notes)
    assert read("t.json", json.dumps(several[0])) == (ROWS[:3], ids[:3])
    monkeypatch.setattr(json_format, "_SAMPLE_ROWS", 2)
    content = lines([*single[:3], FAILURES[0], answer("d", ROWS[3:], form)])
    assert read("t.jsonl", content, skip_failed=True) == (ROWS, ["a", "b", "c", "d:0", "d:1", "d:2"])
    assert read("t.jsonl", lines([*FAILURES * 2, *single]), skip_failed=True) == (ROWS, IDS)


@pytest.mark.parametrize("block", [7, 64, 4000])
@pytest.mark.parametrize("name", ["t.jsonl", "list.json", "object.json", "t.csv"])
def test_limits_on_length_are_exact(name, block, monkeypatch):
    def content(length):
        if name == "t.csv":
            return "id,x\na,0.5\n" + "é" * (length - 4) + ",1.5\n"
        row = '{"id": "\\\\\\"]' + "é" * (length - 26) + '", "x": [1.5]}'
        row = row.replace("é", "", len(row) - length)
        first = '{"id": "a", "x": [0.5]}'
        return {"t.jsonl": f"{first}\n{row}\n", "list.json": f"[{first}, {row}]", "object.json": row}[name]

    monkeypatch.setattr(text, "BLOCK_BYTES", block)
    monkeypatch.setattr(text, "MAX_LINE", 200)
    monkeypatch.setattr(json_format, "MAX_ROW", 200)
    assert read(name, content(200))[0][-1] == [1.5]
    with pytest.raises(ValueError, match="longer than the limit of 200"):
        read(name, content(201))


@pytest.mark.parametrize("before", [0, 9])
def test_the_depth_of_json_is_counted_in_every_member(before, monkeypatch):
    def content(depth):
        deep = '{"x": [1.5], "note": "[[{", "more": ' + "[" * (depth - 1) + "]" * (depth - 1) + "}\n"
        return '{"x": [0.5]}\n' * before + deep

    monkeypatch.setattr(json_format, "_SAMPLE_ROWS", 2)
    assert read("t.jsonl", content(64))[0][-1] == [1.5]
    for depth in (65, 5000):
        with pytest.raises(ValueError, match=f"row {before + 1}: it is nested more than 64"):
            read("t.jsonl", content(depth))


def test_a_missing_bracket_is_not_taken_for_depth():
    with pytest.raises(ValueError, match="row 1 is not valid JSON"):
        read("t.jsonl", '{"x": [0.5]\n' * 99)


def test_binary_strings_in_parquet():
    pa, pq = map(pytest.importorskip, ("pyarrow", "pyarrow.parquet"))
    columns = {
        "id": ["é".encode(), b"b"],
        "hash": [b"\xff\x00", b"\x01\x02"],
        "x": [b"1.5", b"2"],
        "y": [3, 4.5],
    }
    pq.write_table(pa.table(columns), "t.parquet")
    assert read("t.parquet") == ([[1.5, 3], [2, 4.5]], ["é", "b"])
    assert open_source("t.parquet").read_all().text == {"hash": ["ff00", "0102"]}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["t.h5ad", pytest.param("t.zarr", marks=pytest.mark.slow)])
def test_a_data_frame_in_obsm(name):
    anndata, pd = map(pytest.importorskip, ("anndata", "pandas"))
    data = anndata.AnnData(np.ones((6, 2)), pd.DataFrame(index=IDS))
    frame = pd.DataFrame(X, IDS, list("zyxw")).assign(kind=pd.Categorical(IDS), n=pd.array(range(6), "Int64"))
    data.obsm["scores"] = frame
    data.write_h5ad(name) if name.endswith("ad") else data.write_zarr(name)
    expected = np.c_[X, range(6)]
    assert read(f"{name}:obsm/scores") == (expected.tolist(), IDS)
    assert read(f"{name}:obsm/scores", transpose=True) == (expected.T.tolist(), list("zyxwn"))
    source = open_source(f"{name}:obsm/scores")
    assert source.column_names == list("zyxwn") and "'kind'" in source.notes[-1]


def test_obsm_from_before_anndata_0_7():
    with pytest.importorskip("h5py").File("t.h5ad", "w") as file:
        file["X"] = np.ones((6, 2))
        file["obs"] = np.array([(name,) for name in IDS], [("index", "S1")])
        file["var"] = np.array([("g",), ("h",)], [("index", "S1")])
        file["obsm"] = np.array([(row, row[:2]) for row in X], [("X_pca", "f4", 4), ("X_umap", "f8", 2)])
    assert read("t.h5ad:obsm/X_pca") == (ROWS, IDS)
    assert read("t.h5ad:obsm/X_umap", transpose=True)[0] == X[:, :2].T.tolist()


def test_a_flat_file_that_is_replaced_after_opening_is_refused():
    np.save("t.npy", X)
    source = open_source("t.npy")
    np.save("new.npy", X.T.copy())
    os.replace("new.npy", "t.npy")
    for attempt in (source.read_all, lambda: list(source.batches())):
        with pytest.raises(ValueError, match="changed since it was opened"):
            attempt()
