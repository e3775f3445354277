"""One rule finds the vectors in CSV, Excel, Parquet, Arrow and JSON."""

import base64
import gzip
import json
import sys

import numpy as np
import pytest

from fjlt.io import ReadOptions, open_source, text
from fjlt.io.format import json as json_format
from fjlt.io.format import parquet

pd, pa, pq = map(pytest.importorskip, ("pandas", "pyarrow", "pyarrow.parquet"))

X = np.array(
    [[0.5, -1.25, 2, 0.75, 3], [1.5, 0.25, -2, 4, 0.125], [-0.5, 1, 0, 2.5, 1.75], [2, 0.5, 1.5, -3, 0]]
)
ROWS, IDS = X.tolist(), ["a", "#b", "c", "d"]
BESIDE = {"id": IDS, "year": [2001, 1999, 2010, 2005], "stars": [3, 5, 1, 4]}
RECORDS = [{"id": name, "embedding": row} for name, row in zip(IDS, ROWS, strict=True)]
WRITERS = {
    "t.csv": lambda table, path: table.to_csv(path, index=False),
    "t.tsv": lambda table, path: table.to_csv(path, index=False, sep="\t"),
    "t.xlsx": lambda table, path: table.to_excel(path, index=False),
    "t.parquet": lambda table, path: table.to_parquet(path),
    "t.feather": lambda table, path: table.to_feather(path),
    "t.jsonl": lambda table, path: table.to_json(path, orient="records", lines=True),
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def save(name, columns):
    WRITERS[name](pd.DataFrame(columns), name)
    return name


def write(name, content):
    with open(name, "wb") as file:
        file.write(content.encode() if isinstance(content, str) else content)
    return name


def lines(rows):
    return "".join(json.dumps(row) + "\n" for row in rows)


def read(name, **options):
    rows = open_source(name, ReadOptions(**options)).read_all()
    return (rows.values.toarray() if hasattr(rows.values, "nnz") else rows.values).tolist(), rows.ids


@pytest.mark.parametrize("name", ["t.csv", "t.tsv", "t.parquet"])
@pytest.mark.parametrize(
    "spell",
    [
        lambda row: str(row.tolist()),
        lambda row: str(tuple(row.tolist())),
        lambda row: str([row.tolist()]),
        lambda row: str(list(map(str, row))),
        lambda row: np.array2string(row, max_line_width=20),
        lambda row: repr(row.astype("f4")),
        lambda row: "[" + ", ".join(f"np.float32({x})" for x in row) + "]",
        lambda row: f"tensor({row.tolist()}, device='cuda:0', grad_fn=<MeanBackward1>)",
        lambda row: "{" + ",".join(map(str, row)) + "}",
        lambda row: "c(" + ", ".join(map(str, row)) + ")",
        lambda row: " ".join(map(str, row)).replace(".", ","),
        *(lambda row, mark=mark: mark.join(map(str, row)) for mark in " ,;|"),
    ],
)
def test_a_vector_in_a_cell_in_any_spelling(name, spell):
    assert read(save(name, {**BESIDE, "embedding": list(map(spell, X))})) == (ROWS, IDS)


@pytest.mark.parametrize("name", WRITERS)
def test_one_rule_for_every_table(name, advised):
    pytest.importorskip("openpyxl")
    tags, plain = [[n, 2, 3] for n in range(4)], dict(zip("vwxyz", X.T, strict=True))
    rows = open_source(save(name, {**BESIDE, "tags": tags, "e": ROWS})).read_all()
    assert (rows.values.tolist(), rows.ids, rows.text["stars"]) == (ROWS, IDS, list("3514"))
    save(name, {**plain, "tags": tags})
    assert advised(name, "--column none").values.tolist() == ROWS
    assert advised(name, "--column tags").values.tolist() == tags
    assert read(save(name, {**plain, "tags": [[1], [1, 2], [], [4, 5, 6]]}))[0] == ROWS
    assert read(save(name, {**plain, "x": list(map(str, X[:, 2])), "note": None, "id": IDS})) == (ROWS, IDS)
    for column, message in [
        ([*ROWS[:3], ROWS[3][:4]], r"(row 4|line 5), column 4 \('e'\): 4 numbers"),
        ([*ROWS[:3], None], "missing"),
        ([str(np.arange(2000.0))] * 4, r"shortened with \.\.\."),
        ([str(ROWS[0])] * 3 + ["[1.5, ..., 2, 3, 4]"], r"shortened with \.\.\."),
        (["(9,[0,3],[1.5,2.5])"] * 4, "flat list"),
        ([str({"values": row}) for row in ROWS], "flat list"),
    ]:
        with pytest.raises(ValueError, match=message):
            read(save(name, {**BESIDE, "e": column}))
    with pytest.raises(ValueError, match="several columns hold lists"):
        read(save(name, {"title": ROWS, "body": ROWS}))
    save(name, {**BESIDE, "e": [base64.b64encode(row.astype("<f4")).decode() for row in X]})
    assert advised(name, "--column e").values.tolist() == ROWS


@pytest.mark.parametrize(
    "line", ["{},{}", "{}\t{}", "{};{}", "{},2001,{blanks}", '{},"{}"', "{},{tuple}", "{},{numpy}"]
)
def test_lists_without_quotes_or_header(line):
    forms = [
        {
            "blanks": " ".join(map(str, row)),
            "tuple": tuple(row),
            "numpy": f"[np.float32({'), np.float32('.join(map(str, row))})]",
        }
        for row in ROWS
    ]
    content = "".join(
        line.format(name, row, **form) + "\n" for name, row, form in zip(IDS, ROWS, forms, strict=True)
    )
    assert read(write("t.txt", content)) == (ROWS, IDS)


def test_text_that_only_resembles_a_vector():
    others = {"place": "52.5, 13.4", "phone": "030-123-4567", "hash": "9f86d081884c7d659a2feaa0c55ad015"}
    assert read(save("t.csv", {"id": IDS, **dict(zip("vwxyz", X.T, strict=True)), **others})) == (ROWS, IDS)


def spark(row, sparse):
    indices = np.flatnonzero(row).tolist()
    dense = {"type": 1, "size": None, "indices": None, "values": row}
    return (
        {"type": 0, "size": 5, "indices": indices, "values": [row[i] for i in indices]} if sparse else dense
    )


@pytest.mark.parametrize(
    "make",
    [
        lambda: pa.FixedShapeTensorArray.from_numpy_ndarray(X),
        lambda: pa.array(ROWS, pa.large_list(pa.float32())),
        lambda: pa.FixedSizeListArray.from_arrays(X.astype("f2").ravel(), 5),
        lambda: pa.array(ROWS, pa.list_view(pa.float64())) if hasattr(pa, "list_view") else pa.array(ROWS),
        lambda: pa.array([[row] for row in ROWS]),
        lambda: pa.array([list(map(str, row)) for row in ROWS]),
        lambda: pa.array([{"model": "m", "tokens": 7, "values": row} for row in ROWS]),
        lambda: pa.array([[{"values": row}] for row in ROWS]),
        lambda: pa.array([dict(zip("vwxyz", row, strict=True)) for row in ROWS]),
        lambda: pa.array([spark(row, False) for row in ROWS]),
        lambda: pa.array([spark(row, n % 2) for n, row in enumerate(ROWS)]),
    ],
)
def test_nested_arrow_columns(make):
    table = pa.table({**BESIDE, "e": make()})
    for name, opener in (("t.arrow", pa.ipc.new_file), ("stream", pa.ipc.new_stream)):
        with opener(name, table.schema) as writer:
            writer.write_table(table, max_chunksize=3)
        assert read(name) == (ROWS, IDS)
    if "view" not in str(table.schema):  # which older pyarrow cannot write as Parquet
        pq.write_table(table, "t.parquet", row_group_size=3)
        assert read("t.parquet") == (ROWS, IDS)


def test_files_of_polars():
    pl = pytest.importorskip("polars")
    table = pl.DataFrame({**BESIDE, "e": X})
    table.write_parquet("t.parquet"), table.write_ndjson("t.ndjson"), table.write_json("t.json")
    table.write_ipc("t.ipc", compression="zstd", compat_level=pl.CompatLevel.oldest())
    for name in ("t.parquet", "t.ndjson", "t.json", "t.ipc"):
        assert read(name) == (ROWS, IDS)


def test_a_range_index_gives_ids_unless_it_only_counts():
    table = pd.DataFrame(X, columns=list("vwxyz"))
    for name in ("t.parquet", "t.arrow"):
        for part, ids in ((table, None), (table[1:3], ["1", "2"]), (table[::2], ["0", "2"])):
            (pq.write_table if name == "t.parquet" else pytest.importorskip("pyarrow.feather").write_feather)(
                pa.Table.from_pandas(part), name
            )
            assert read(name) == (part.to_numpy().tolist(), ids)


@pytest.mark.parametrize("arrow", [True, False])
@pytest.mark.parametrize(
    ("content", "ids"),
    [
        (lines(RECORDS), IDS),
        (lines(RECORDS).replace("\n", "\r\n\r\n").encode("utf-8-sig"), IDS),
        (gzip.compress(lines(RECORDS).encode("utf-16"), mtime=0), IDS),
        (lines(ROWS), None),
        (lines([name, *row] for name, row in zip(IDS, ROWS, strict=True)), IDS),
        (lines({"custom_id": r["id"], "body": {"data": [r], "tokens": 3}} for r in RECORDS), IDS),
        (lines({"id": r["id"], **dict(zip("vwxyz", r["embedding"], strict=True))} for r in RECORDS), IDS),
        (lines({"e": spark(row, True)} for row in ROWS), None),
        ("".join(json.dumps(row, indent=1) for row in RECORDS), IDS),
        (json.dumps(ROWS), None),
        (json.dumps(RECORDS, indent=2), IDS),
        (json.dumps({"object": "list", "data": RECORDS, "usage": {"tokens": 9}}), IDS),
        (json.dumps({"ids": IDS, "embeddings": {"float": ROWS}, "labels": [1, 0, 1, 0]}), IDS),
        (json.dumps(dict(zip(IDS, ROWS, strict=True))), IDS),
    ],
    ids=lambda value: ascii(value)[:20],
)
def test_json_as_services_write_it(content, ids, arrow, monkeypatch):
    if not arrow:
        monkeypatch.setitem(sys.modules, "pyarrow", None)
    assert read(write("unnamed", content)) == (ROWS, ids)
    monkeypatch.setattr(text, "BLOCK_BYTES", 37)
    assert read(write("t.json", content)) == (ROWS, ids)


@pytest.mark.parametrize("orient", ["records", "columns", "index", "split", "table"])
def test_json_as_pandas_writes_it(orient, advised):
    pd.DataFrame({**BESIDE, "e": ROWS}).to_json("t.json", orient=orient)
    assert read("t.json") == (ROWS, IDS if orient != "table" else list("0123"))
    pd.DataFrame(X, IDS, list("vwxyz")).to_json("t.json", orient=orient)
    doubtful = orient in ("columns", "index")
    rows = advised("t.json", f"--orient {orient}") if doubtful else open_source("t.json").read_all()
    assert (rows.values.tolist(), rows.ids) == (ROWS, None if orient == "records" else IDS)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lines(RECORDS * 9)[:-9], "row 36 is not valid JSON"),
        (lines([*RECORDS * 9, {"id": "e", "error": "busy"}]), "row 37, column 2.*missing"),
        (lines([{"e": [0.5, "n/a"]}, {"e": [1.5, 2]}]), "row 1, column 1.*'n/a'"),
        (lines([*RECORDS * 9, None]), "row 37 is null"),
        (lines([{"x": 1}] * 9 + [{"x": 1, "y": 2}]), "row 10 has 'y'"),
        (lines([{"n": 1, "data": RECORDS}] * 2), "flat lists"),
        (json.dumps(ROWS)[:-1], "cut off"),
        (json.dumps({"train": ROWS, "test": ROWS[:2]}), r"as in t\.json:train"),
        ("[" * 100_000, "nested more than 64"),
        ('{"a":' * 99 + "1" + "}" * 99, "nested more than 64"),
        ('[[1.5], ["' + "x" * 3000, "longer than the limit"),
    ],
    ids=lambda value: value[-20:],
)
def test_broken_json_is_refused(content, message, monkeypatch):
    monkeypatch.setattr(json_format, "_SAMPLE_ROWS", 4)
    monkeypatch.setattr(json_format, "MAX_ROW", 2000)
    monkeypatch.setattr(text, "BLOCK_BYTES", 1500)
    with pytest.raises(ValueError, match=message):
        read(write("t.json", content))


def test_limits_of_parquet_and_arrow(monkeypatch):
    kind = pa.float64()
    for _ in range(70):
        kind = pa.struct([("a", kind)])
    pq.write_table(pa.table({"a": pa.nulls(1, kind)}), "t.parquet", store_schema=False)
    with pytest.raises(ValueError, match="nested"):
        open_source("t.parquet")
    monkeypatch.setattr(parquet, "MAX_ROW_VALUES", 4)
    with pytest.raises(ValueError, match="limit is 4"):
        open_source(save("t.parquet", {"e": ROWS}))
