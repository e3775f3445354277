"""A second file gets the flags of the first, and must fit its columns or its rows."""

import os
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from fjlt.io import open_source

U, IDS = [1.5, 4.25, 2.0, 7.5, 3.0], [30, 11, 52, 7, 45]
Y = [2 * u for u in U]


def table(name, header, *columns, mark=",", reverse=False):
    rows = [mark.join(map(str, row)) for row in zip(*columns, strict=True)]
    Path(name).write_text("\n".join([*filter(None, [header]), *(rows[::-1] if reverse else rows)]) + "\n")


def solution(run, line):
    run(f"lstsq {line} -o x.npy")
    return np.load("x.npy")


def save_cells(name, X, genes):
    """Returns the flags that make the cells the points."""
    cells = [f"c{n}" for n in range(len(X))]
    if name.endswith("csv"):
        table(name, ",".join(["id", *genes]), cells, *X.T)
        return ""
    if name.endswith("10x"):
        os.mkdir(name)
        scipy.io.mmwrite(f"{name}/matrix.mtx", scipy.sparse.coo_array(X.T))
        Path(name, "genes.tsv").write_text("\n".join(genes))
        Path(name, "barcodes.tsv").write_text("\n".join(cells))
        return "--transpose"
    if name.endswith("loom"):
        with pytest.importorskip("h5py").File(name, "w") as file:
            file["matrix"], file["row_attrs/Gene"], file["col_attrs/CellID"] = X.T, genes, cells
        return "--transpose"
    data = pytest.importorskip("anndata").AnnData(X)
    data.obs_names, data.var_names = cells, genes
    data.write_zarr(name) if name.endswith("zarr") else data.write_h5ad(name)
    return ""


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", ["csv", "10x", "loom", "h5ad", pytest.param("zarr", marks=pytest.mark.slow)])
def test_every_format_supplies_its_columns(run, rng, kind):
    X, genes = rng.standard_normal((6, 4)), ["CD4", "ACTB", "TP53", "MYC"]
    flags = save_cells(f"ref.{kind}", X, genes)
    save_cells(f"reversed.{kind}", X[:, ::-1].copy(), genes[::-1])
    save_cells(f"shifted.{kind}", X, ["XIST", *genes[:3]])
    run(f"neighbors ref.{kind} ref.{kind} {flags} -n 1 -o found.npy --save-index ref.index")
    assert np.load("found.npy").ravel().tolist() == list(range(6))
    for rest in (
        f"ref.{kind} reversed",
        f"ref.{kind} --add reversed",
        "ref.index reversed",
        "ref.index shifted",
    ):
        assert "another order" in run(f"neighbors {rest}.{kind} {flags}", 1).err
    run(f"svd ref.{kind} {flags} --rank 2 --center --vt vt.csv --mean mean.csv")
    assert open_source("vt.csv").column_names == open_source("mean.csv").column_names == genes


@pytest.mark.parametrize(
    ("first", "second", "flags"),
    [
        ("sample,u", "sample,y", "--id-column sample"),
        ("sample,u", "SAMPLE,y", "--id-column 1"),
        ("sample,u", "who,y", "--id-column sample"),
        ("id,u", "sample,y", ""),
        ("sample,u", "", "--id-column sample"),
        ("", "", "--id-column 1"),
    ],
)
def test_numeric_ids_of_the_right_side_are_ids(run, first, second, flags):
    table("a.csv", first, IDS, U)
    table("b.csv", second, IDS, Y)
    assert solution(run, f"a.csv b.csv {flags}").tolist() == pytest.approx([2])
    table("b.csv", second, IDS, Y, reverse=True)
    assert "same order" in run(f"lstsq a.csv b.csv {flags}", 1).err
    table("b.csv", second, [*IDS[:4], 99], Y)
    assert "same order" in run(f"lstsq a.csv b.csv {flags}", 1).err


def test_flags_reach_the_right_side(run):
    table("a.csv", "made in 2020\nbatch:u", IDS, U, mark=":")
    table("b.csv", "made in 2021\ny:batch", Y, IDS, mark=":")
    assert solution(run, "a.csv b.csv --delimiter : --skip-rows 1 --drop 1").tolist() == pytest.approx([2])
    table("a.csv", "gene,p,q,r,s,t", ["u"], *zip(U))
    table("b.csv", "gene,p,q,r,s,t", ["y", "z"], *zip(Y, U, strict=True))
    np.testing.assert_allclose(solution(run, "a.csv b.csv --transpose"), [[2, 1]])
    table("b.csv", "gene,t,q,r,s,p", ["y"], *zip(Y))
    assert "same order" in run("lstsq a.csv b.csv --transpose", 1).err
    openpyxl = pytest.importorskip("openpyxl")
    for name, column in (("a", U), ("b", Y)):
        book = openpyxl.Workbook()
        late = book.create_sheet("late")
        for value in column:
            book.active.append([0.5])
            late.append([value])
        book.save(f"{name}.xlsx")
    assert solution(run, "a.xlsx b.xlsx --sheet late").tolist() == pytest.approx([2])


@pytest.mark.parametrize(
    ("header", "flags"),
    [
        ("y,u", "--drop y"),
        ("y,u", "--drop 1"),
        ("", "--drop 1"),
        ("", "--id-column 1"),
        ("3,4\n5,6", "--skip-rows 2 --drop 1"),
        ("y,u", "--format csv --drop y"),
    ],
)
def test_flags_that_fit_only_the_first_file(run, header, flags):
    table("a.txt", header, IDS, U)
    table("b.csv", "y" * header.startswith("y"), Y)
    np.save("b.npy", Y)
    for right in ("b.csv", "b.npy"):
        assert solution(run, f"a.txt {right} {flags}").tolist() == pytest.approx([2])


def test_check_reads_our_output_as_it_was_written_and_others_by_the_flags(run):
    table("a.csv", "", U, Y, IDS, mark=";")
    run("project a.csv --drop -1 --delimiter ; -k 2 --method orthogonal -o out.csv")
    run("check a.csv out.csv --drop -1 --delimiter ; --eps 1e-9")
    table("a.csv", "sample,u", IDS, U)
    table("out.csv", "sample,v", IDS, U)
    run("check a.csv out.csv --id-column sample --eps 1e-9")
    table("out.csv", "sample,v", IDS, U, reverse=True)
    assert "same order" in run("check a.csv out.csv --id-column sample", 1).err


@pytest.mark.parametrize(
    ("cells", "values"), [(["0,5", "1,25", "2"], [0.5, 1.25, 2]), (["true", "FALSE", "True"], [1, 0, 1])]
)
def test_a_target_beside_a_vector_is_read_as_other_columns_are(run, cells, values):
    vectors = ["[1.0, 0.0, 0.0]", "[0.0, 1.0, 0.0]", "[0.0, 0.0, 1.0]"]
    table("t.csv", "id;score;embedding", "abc", cells, vectors, mark=";")
    np.testing.assert_allclose(solution(run, "t.csv --target Score"), values, atol=1e-12)
    assert run("lstsq t.csv --target scor", 1).err.endswith("give one of 'id', 'score'\n")


@pytest.mark.parametrize("name", ["bits.npy", "bits.csv"])
def test_signed_bytes_are_packed_bits(run, rng, name):
    bits = rng.random((30, 64)) < 0.5
    packed = np.packbits(bits, axis=1).view(np.int8)
    np.save("bits.npy", packed)
    np.savetxt("bits.csv", packed, "%d", ",")
    run(f"neighbors {name} {name} --metric hamming -n 30 --distances d.npy")
    np.testing.assert_array_equal(np.load("d.npy"), np.sort((bits[:, None] != bits).sum(2)))
    np.save("signs.npy", 2 * bits.astype(np.int8) - 1)
    assert "packbits" in run("neighbors signs.npy --metric hamming", 1).err


@pytest.mark.skipif(not os.path.isdir("/dev/fd"), reason="needs /dev/fd")
def test_a_list_of_ids_and_a_right_side_may_be_pipes(run):
    def piped(text):
        reader, writer = os.pipe()
        os.write(writer, text.encode())
        os.close(writer)
        return reader

    table("a.csv", "name,u", "abcde", U)
    pipes = piped("d\n"), piped("".join(f"{y}\n" for y in Y))
    run(f"neighbors a.csv a.csv --allowed /dev/fd/{pipes[0]} -o found.npy")
    assert np.load("found.npy").ravel().tolist() == [3] * 5
    table("a.csv", "1,2\n3,4", IDS, U)
    assert solution(run, f"a.csv /dev/fd/{pipes[1]} --skip-rows 2 --drop 1").tolist() == pytest.approx([2])
    for pipe in pipes:
        os.close(pipe)
