"""The docs' recipe for an AnnData object, against scanpy's own calls."""

import functools
import re
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
from error_bounds import of_sum

from fjlt.linalg import svd

pytestmark = pytest.mark.clients
PAGE = Path(__file__).parents[2] / "docs" / "svd.md"


def run_recipe(adata, scale=False):
    from fjlt.sklearn import FastPCA

    recipe = re.search(r"^genes = .*?(?=^```)", PAGE.read_text(encoding="utf-8"), re.M | re.S)[0]
    exec(recipe, {"np": np, "FastPCA": functools.partial(FastPCA, scale=scale), "adata": adata})


def cells(rng, layout, marked):
    """Log-counts of eight types of cell. One gene is never seen."""
    rates = rng.lognormal(-1.5, 1, 200) * rng.lognormal(0, 0.7, (8, 200))
    rates[:, 3] = 0
    X = np.log1p(rng.poisson(rates[rng.integers(8, size=900)]))
    adata = pytest.importorskip("anndata").AnnData(layout(X))
    if marked:
        adata.var["highly_variable"] = np.arange(200) % 3 < 2
    return adata


def assert_same_pca(ours, theirs):
    values = np.sqrt(theirs.uns["pca"]["variance"])
    # Wedin's bound, for the squared matrix that ARPACK sees. scanpy rounds the coordinates to float32.
    turn = of_sum(ours.n_obs) * values[0] ** 2 / np.abs(np.diff(values**2)).min()
    rounding = (turn + np.finfo(np.float32).eps) * np.abs(theirs.obsm["X_pca"]).max()
    np.testing.assert_allclose(ours.obsm["X_pca"], theirs.obsm["X_pca"], rtol=0, atol=rounding)
    np.testing.assert_allclose(ours.varm["PCs"], theirs.varm["PCs"], rtol=0, atol=turn)
    for name in ("variance", "variance_ratio"):
        np.testing.assert_allclose(ours.uns["pca"][name], theirs.uns["pca"][name], rtol=turn)
    assert ours.uns["pca"]["params"] == theirs.uns["pca"]["params"]


@pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csr_matrix])
@pytest.mark.parametrize("marked", [False, True])
def test_the_recipe_gives_what_scanpy_gives(rng, layout, marked):
    scanpy = pytest.importorskip("scanpy")
    ours = cells(rng, layout, marked)
    theirs = scanpy.pp.pca(ours, 50, copy=True)
    run_recipe(ours)
    assert_same_pca(ours, theirs)


@pytest.mark.filterwarnings("ignore:zero-centering")
@pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csr_matrix])
def test_scale_gives_what_scanpys_scale_gives(rng, tmp_path, layout):
    scanpy, da = pytest.importorskip("scanpy"), pytest.importorskip("dask.array")
    ours = cells(rng, layout, marked=False)
    theirs = scanpy.pp.scale(ours, copy=True)
    scanpy.pp.pca(theirs, 50)
    run_recipe(ours, scale=True)
    assert_same_pca(ours, theirs)

    X = scipy.sparse.csr_array(ours.X).toarray()
    np.save(tmp_path / "X.npy", X)
    for given in (
        np.load(tmp_path / "X.npy", mmap_mode="r"),
        da.from_array(X, (400, 120)).map_blocks(layout),
    ):
        U, s, Vt = result = svd(given, 50, center=True, scale=True)
        ours.obsm["X_pca"], ours.varm["PCs"], ours.uns["pca"]["variance"] = U * s, Vt.T, s**2 / (len(X) - 1)
        assert_same_pca(ours, theirs)
        np.testing.assert_allclose(result.scale, theirs.var["std"], rtol=16 * of_sum(len(X)))
        np.testing.assert_allclose(result.mean, theirs.var["mean"], rtol=2 * of_sum(len(X)))


def test_scanpy_plots_the_result_and_anndata_stores_it(rng, tmp_path):
    scanpy = pytest.importorskip("scanpy")
    pyplot = pytest.importorskip("matplotlib.pyplot")
    pyplot.switch_backend("agg")
    adata = cells(rng, scipy.sparse.csr_matrix, marked=True)
    run_recipe(adata)
    adata.write_h5ad(tmp_path / "cells.h5ad")
    adata = scanpy.read_h5ad(tmp_path / "cells.h5ad")
    axes = scanpy.pl.pca(adata, annotate_var_explained=True, show=False)
    np.testing.assert_array_equal(axes.collections[0].get_offsets(), adata.obsm["X_pca"][:, :2])
    assert "%" in axes.get_xlabel()
    scanpy.pl.pca_variance_ratio(adata, show=False)
    scanpy.pl.pca_loadings(adata, show=False)
    pyplot.close("all")
