import bz2
import gzip
import sys

import numpy as np
import pytest

from fjlt.io import ReadOptions, open_source, text

VALUES = [[1.5, -2, 3e-4], [4, 5.25, 6], [-7.5, 8, 9]]
BODY = ["1.5,-2,3e-4", "4,5.25,6", "-7.5,8,9"]
NAMES = ["é", "b", "c"]


def table(header, ids=None, end=""):
    rows = BODY if ids is None else [f"{name},{row}" for name, row in zip(ids, BODY, strict=True)]
    return "".join(f"{line}\n" for line in [*([header] if header else []), *(row + end for row in rows)])


CLEAN = table("name,x,y,z", NAMES)


@pytest.fixture(params=["with pyarrow", "without"])
def read(request, tmp_path, monkeypatch):
    monkeypatch.setattr("fjlt.io.table.rows._ARROW_FROM_CHARACTERS", 0)
    if request.param == "without":
        monkeypatch.setitem(sys.modules, "pyarrow", None)

    def read(content, name="t.csv", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        source = open_source(tmp_path / name, ReadOptions(**options))
        return source, source.read_all()

    return read


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(
            CLEAN.encode(code)
            for code in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
        ),
        gzip.compress(CLEAN.encode(), mtime=0),
        bz2.compress(CLEAN.encode("utf-16")),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", "\n\n", ",\n", "\n,,,\n")),
        *(CLEAN.replace(",", delimiter) for delimiter in (";", "\t", "|", ", ", "   ")),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", " ").replace(".", ","),
        CLEAN.replace(",", ";").replace(".", ",").replace("-7,5", "-75e-1"),  # no mark in the last row
        CLEAN.replace("-2", "−2").rstrip(),
        CLEAN.replace("1.5", '"1,5"').replace("5.25", '"5,25"').replace("-7.5", '"-7,5"'),
        '"' + CLEAN.replace(",", '","').replace("\n", '"\n"')[:-1],
        "Results 2024\n\n" + CLEAN,
        "Results,,,\n" + CLEAN,
        "# one, two, three, four\n" + CLEAN + "# end\n",
        "sep=;\n" + CLEAN.replace(",", ";"),
        table(None, NAMES),
        table('"x","y","z"', [f'"{name}"' for name in NAMES]),
        table(",0,1,2", NAMES),
        table("gene,10,20,30", NAMES),
        table("name,x,y,z", NAMES, end=","),
        table("Country Name,2019,2020,2021", NAMES),
        table(",w,w,w\n,0,1,2", NAMES),
        table("kind,v,v,w\n,x,y,x\nname,,,", NAMES),
        table("name,x,y,z,note", NAMES, end=","),
        CLEAN.replace("\nb", "\nname,x,y,z\nb"),
        table(",0,1,2", NAMES).replace("\nc", "\n,0,1,2\nc"),
    ],
    ids=lambda content: ascii(content[:24]),
)
def test_a_table_as_people_save_it(read, content):
    _, rows = read(content, "T.CSV")
    assert rows.values.tolist() == VALUES
    assert rows.ids == NAMES


@pytest.mark.parametrize(
    "header",
    ["id,x,y,z", "Index,x,y,z", ",x,y,z", ",0,1,2", "x,y,z", "user_id,1,2,3", "Station,2019,2020,2021"],
)
def test_numeric_ids_do_not_become_data(read, header):
    source, rows = read(table(header, ["7", "3", "12"]))
    assert rows.values.tolist() == VALUES
    assert rows.ids == ["7", "3", "12"]
    assert "ids: column 1" in " ".join(source.notes)


@pytest.mark.parametrize(
    "content",
    [table(None), table("0,1,2"), table("# x,y,z"), table("x,y,z", end=","), "My data\n" + table(None)],
)
def test_tables_without_ids(read, content):
    _, rows = read(content)
    assert rows.values.tolist() == VALUES
    assert rows.ids is None


@pytest.mark.parametrize(
    ("content", "flag", "options", "values"),
    [
        ("0,1,2\n3,4,5\n", "--header", {"header": False}, [[0, 1, 2], [3, 4, 5]]),
        ("400,410,420,430\n.1,.2,.3,.4\n", "--header", {"header": True}, [[0.1, 0.2, 0.3, 0.4]]),
        ("a;b\n1,234;2\n", "--decimal", {"decimal": ","}, [[1.234, 2]]),
        ("a;b\n1.234;2\n", "--decimal", {"decimal": ","}, [[1234, 2]]),
        ("".join(f"{n},.5\n" for n in range(6)), "--id-column", {"id_column": "1"}, [[0.5]] * 6),
        ("index,a\n1.33,2\n", "--id-column", {"id_column": "none"}, [[1.33, 2]]),
        ("a,b\n1.5,2,3\n", "--skip-rows", {"skip_rows": 1}, [[1.5, 2, 3]]),
        ("y\n1,5\n7,25\n", "--decimal", {"decimal": ","}, [[1.5], [7.25]]),
        ("Pairs\n1,5\n7,25\n", "--decimal", {"decimal": "."}, [[1, 5], [7, 25]]),
        ("Region,2019,2020\nAland,7,3\nBorg,3,8\n", "--header", {"header": True}, [[7, 3], [3, 8]]),
        ("400.5,401.5,402.5,403.5\n.4,.2,.3,.1\n", "--header", {"header": True}, [[0.4, 0.2, 0.3, 0.1]]),
        ("Probe,9,2\ns1,3,8\ns2,1,1\ns3,5,0\n", "--header", {"header": True}, [[3, 8], [1, 1], [5, 0]]),
        ("cell,.5,.25\nwall,1,2\n", "--no-header", {"header": False}, [[0.5, 0.25], [1, 2]]),
        ("a,a,a\n1,2,3\n.3,.1,.2\n", "--header-rows 2", {"header_rows": 2}, [[0.3, 0.1, 0.2]]),
        ("a,a,a\n1,2,3\n.3,.1,.2\n", "--header-rows 1", {"header_rows": 1}, [[1, 2, 3], [0.3, 0.1, 0.2]]),
        ("a,b\ncm,kg\n1.5,2\n3,4\n", "--header-rows", {"header_rows": 2}, [[1.5, 2], [3, 4]]),
        ("a,b\n1.5,2\n,\n3,4\n", "line 3.*--skip-empty", {"skip_empty": True}, [[1.5, 2], [3, 4]]),
        ('a\n""\n3\n', "line 2.*--skip-empty", {"skip_empty": True}, [[3]]),
        ("a,b\n1,5%\n2,7%\n", "--drop", {"drop": ["b"]}, [[1], [2]]),
    ],
)
def test_ambiguity_names_the_flag_that_settles_it(read, content, flag, options, values):
    with pytest.raises(ValueError, match=flag):
        read(content)
    assert read(content, **options)[1].values.tolist() == values


@pytest.mark.parametrize("cell", ["", "NA", "nan", "inf", "1e999", "abc", "1_0", "0x10", "#N/A"])
@pytest.mark.parametrize("row", [0, 4])
@pytest.mark.parametrize(("header", "column"), [("", 0), ("a,b,c\n\n", 1)])
def test_a_bad_value_is_reported_by_line_and_column(read, cell, row, header, column):
    rows = [["1.5", "2.5", "3.5"] for _ in range(5)]
    rows[row][column] = cell
    with pytest.raises(
        ValueError, match=f"t.csv: line {row + 1 + header.count(chr(10))}, column {column + 1}"
    ):
        read(header + "".join(",".join(cells) + "\n" for cells in rows))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + "d,1,2\n", "line 5 has 3 fields"),
        (CLEAN + "d,1,2,3,4\n", "line 5 has 5 fields"),
        (table("0,1,2") * 2, "line 5 repeats the header"),
        (CLEAN + '"d,1,2,3\n', "line 5: a quote is not closed"),
        ("1.5\n2,3,4\n5,6,7\n", "line 1 has 1 fields"),
        ("a,b\nNA,NA\n1,2\n3,4\n", "line 2, column 1"),
        ("a,b\n", "no rows of numbers"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "truncated"),
    ],
)
def test_broken_tables_are_refused(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_flags_choose_columns(read):
    content = "x,code,y,kind,label\n1,7,2,cat,0\n3,8,4,dog,1\n"
    assert any("'label') taken as data" in note for note in read(content)[0].notes)
    _, rows = read(content, id_column="code", drop=["-1"])
    assert (rows.values.tolist(), rows.ids, rows.text) == (
        [[1, 2], [3, 4]],
        ["7", "8"],
        {"kind": ["cat", "dog"]},
    )
    assert read(content, text_column=["label"])[1].text == {"label": ["0", "1"]}
    with pytest.raises(ValueError, match="no column 'lable'"):
        read(content, drop=["lable"])


def test_transposing_makes_the_header_the_ids(read):
    _, rows = read(CLEAN, transpose=True)
    assert rows.values.T.tolist() == VALUES
    assert rows.ids == ["x", "y", "z"]


def test_a_code_page_is_announced_and_can_be_named(read):
    content = CLEAN.replace("é", "я").encode("cp1251")
    assert any("--encoding" in note for note in read(content)[0].notes)
    assert read(content, encoding="cp1251")[1].ids[0] == "я"


def test_one_stray_byte_spoils_no_other_name(read):
    assert read(CLEAN.encode().replace(b"b", b"\xfc"))[1].ids == ["é", "ü", "c"]


def test_a_row_of_totals_is_announced(read):
    assert "'Total', is taken as a point" in read(CLEAN + "Total,1,2,3")[0].notes[-1]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_block_boundaries_do_not_matter(read, monkeypatch, encoding):
    monkeypatch.setattr(text, "BLOCK_BYTES", 37)
    names = [f'é "{n}",\nnext' if n % 3 else f"n{n}" for n in range(300)]
    quoted = [name.replace('"', '""') for name in names]
    content = "name,x\r\n" + "".join(f'"{name}",{n}.5\r\n' for n, name in enumerate(quoted))
    _, rows = read(content.encode(encoding))
    assert rows.ids == names
    assert rows.values[:, 0].tolist() == [n + 0.5 for n in range(300)]
    with pytest.raises(ValueError, match="line 502, column 2"):
        read((content + "last,?").encode(encoding))


@pytest.mark.parametrize("threads", [1, 4])
def test_parallel_parsing_keeps_the_order_and_names_the_first_fault(read, monkeypatch, threads):
    monkeypatch.setattr(text, "BLOCK_BYTES", 37)
    monkeypatch.setattr("fjlt.io.table.rows.thread_count", lambda: threads)
    lines = [f"{n}.5,{-n}\n" for n in range(400)]
    assert read("".join(lines))[1].values.tolist() == [[n + 0.5, -n] for n in range(400)]
    lines[300] = lines[305] = lines[310] = "1.5,?\n"
    with pytest.raises(ValueError, match="line 301, column 2"):
        read("".join(lines))
    lines[306] = "1.5,\0\n"  # found by the reader, while the block with line 301 is still being parsed
    with pytest.raises(ValueError, match="line 301, column 2"):
        read("".join(lines))


def test_a_wide_table_keeps_every_bit(read, rng):
    values = rng.standard_normal((3, 6000))
    _, rows = read(
        "".join(f"r{n}," + ",".join(map(repr, row)) + "\n" for n, row in enumerate(values.tolist()))
    )
    np.testing.assert_array_equal(rows.values, values)


def test_text_files_tell_their_own_format(read):
    glove = 'the 0.1 0.2\n" 1 2\n, 3 4\n# 5 6\n. . . 7 8\n2 9 0\nnan 1 1\n'
    for kind, content in (("glove", glove), ("word2vec", "7 2\n" + glove.replace("\n", " \n"))):
        source, rows = read(content, "v.txt")
        assert (source.format, rows.ids) == (kind, ["the", '"', ",", "#", ". . .", "2", "nan"])
        assert rows.values[4].tolist() == [7, 8]
    assert read("1 2\n3 4\n", "v.txt")[1].values.tolist() == [[1, 2], [3, 4]]
    assert read('"x" "y"\n"a b" 1 2\n"c" 3 4\n', "v.txt")[1].ids == ["a b", "c"]
    with pytest.raises(ValueError, match="claims 9 words and 7 follow"):
        read("9 2\n" + glove, "v.txt")
    with pytest.raises(ValueError, match="line 8 is not a word and 2 numbers"):
        read(glove + "long 1 2 3\n", "v.txt")


def test_workbooks(tmp_path):
    book, path = pytest.importorskip("openpyxl").Workbook(), tmp_path / "t.XLSX"
    for row in (["Title"], [], ["id", "x", "y", "note"], [7, 1.234, "2,5", "a"], [9, 3, 4.5]):
        book.active.append(row)
    book.create_sheet("about").append(["only words"])
    book.save(path)
    rows = open_source(path).read_all()
    assert (rows.values.tolist(), rows.ids) == ([[1.234, 2.5], [3, 4.5]], ["7", "9"])
    assert rows.text == {"note": ["a", ""]}
    book.create_sheet("more").append([5, 6])
    book.save(path)
    with pytest.raises(ValueError, match="--sheet"):
        open_source(path)
    assert open_source(path, ReadOptions(sheet="more")).read_all().values.tolist() == [[5, 6]]


def test_no_row_of_a_workbook_vanishes(tmp_path):
    book, path = pytest.importorskip("openpyxl").Workbook(), tmp_path / "t.xlsx"
    for row in (["x", "y"], [1.5, 2], ["=A2*2", "=B2*2"], [5, 6]):
        book.active.append(row)
    book.save(path)
    with pytest.raises(ValueError, match=r"line 3.*formula has no stored value"):
        open_source(path).read_all()
    book.active["A3"] = book.active["B3"] = None
    book.save(path)
    with pytest.raises(ValueError, match=r"line 3.*--skip-empty"):
        open_source(path).read_all()
    assert open_source(path, ReadOptions(skip_empty=True)).read_all().values.tolist() == [[1.5, 2], [5, 6]]


def test_a_header_is_told_by_its_unlike_text(read):
    source, rows = read("Probe name,Code,1,flag,2\nalpha,a1,-3,A,9\nbeta,b2,5,P,4\ngamma,c3,8,P,2\n")
    assert (rows.values.tolist(), source.column_names) == ([[-3, 9], [5, 4], [8, 2]], ["1", "2"])


def test_ordinary_first_rows_are_seldom_doubted(read, rng):
    for turn in range(30):
        values = rng.standard_normal((9, 2 + turn % 6)).round(2) if turn % 2 else rng.integers(0, 999, (9, 4))
        assert (
            len(read("".join(f"s{n}," + ",".join(map(str, row)) + "\n" for n, row in enumerate(values)))[1])
            == 9
        )


def test_true_and_false_are_data_as_in_parquet(read):
    content = "x,is_a,is_b\n1.5,True,FALSE\n2.5,False,TRUE\n"
    source, rows = read(content)
    assert (rows.values.tolist(), rows.ids) == ([[1.5, 1, 0], [2.5, 0, 1]], None)
    assert any("read as 1 and 0" in note for note in source.notes)
    assert read(content, text_column=["is_b"])[1].text == {"is_b": ["FALSE", "TRUE"]}
    for row, column in (("3.5,,TRUE", 2), ("True,True,TRUE", 1)):
        with pytest.raises(ValueError, match=f"line 4, column {column}"):
            read(content + row)


def test_no_level_of_an_unnamed_index_becomes_data(read):
    _, rows = read(table(",,x,y,z", ["1,5", "1,6", "2,5"]))
    assert (rows.values.tolist(), rows.text) == (VALUES, {"column_2": ["5", "6", "5"]})


def test_two_names_mean_two_columns_whatever_the_decimal_mark(read):
    assert read("a,b\n1,5\n7,25\n", decimal=",")[1].values.tolist() == [[1, 5], [7, 25]]
