"""What needs the anndata package: its objects, the files that it writes, and `take`."""

import numpy as np
import pandas as pd
import pytest
from distributed import Client
from scipy.sparse import csr_array, csr_matrix, issparse
from sources_support import TABLE, assert_reads

import dcoreset as dc

anndata = pytest.importorskip("anndata")

pytestmark = pytest.mark.filterwarnings("ignore::zarr.errors.ZarrUserWarning")

COUNTS = np.where(TABLE > 70, TABLE, 0)
CHOSEN_CELLS = [TABLE[:, 0] > 40, slice(20, None, 2), np.arange(230)[::-1]]


def cells(matrix=None):
    kinds = pd.Categorical(np.where(TABLE[:, 0] > 60, "B", "T"))
    adata = anndata.AnnData(
        csr_matrix(COUNTS, dtype=np.float32) if matrix is None else matrix,
        obs=pd.DataFrame({"kind": kinds, "depth": TABLE[:, 1]}, [f"c{i}" for i in range(230)]),
        var=pd.DataFrame({"variable": np.arange(6) % 2 == 0}, list("abcdef")),
        layers={"counts": csr_matrix(COUNTS[::-1], dtype=np.int32)},
        obsm={"X_pca": TABLE[:, :3] / 7},
        obsp={"similar": csr_matrix(COUNTS @ COUNTS.T)},
        varp={"similar": COUNTS.T @ COUNTS},
        uns={"note": "kept"},
    )
    adata.obsm["proteins"] = pd.DataFrame(TABLE[:, 4:], adata.obs_names, ["CD8", "CD4"])
    adata.raw = adata[:, :4].copy()
    return adata


def dense(matrix):
    return matrix.toarray() if issparse(matrix) else np.asarray(matrix)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cells")
    cells().write_h5ad(folder / "t.h5ad", compression="gzip")
    cells(COUNTS).write_h5ad(folder / "dense.h5ad")
    cells().write_zarr(folder / "t.zarr")
    return folder


SOURCES = {
    "object": lambda folder: cells(),
    "csc object": lambda folder: cells(csr_array(COUNTS).tocsc()),
    "file": lambda folder: folder / "t.h5ad",
    "dense file": lambda folder: folder / "dense.h5ad",
    "store": lambda folder: folder / "t.zarr",
    "backed": lambda folder: anndata.read_h5ad(folder / "t.h5ad", backed="r"),
    "dense backed": lambda folder: anndata.read_h5ad(folder / "dense.h5ad", backed="r"),
}


def assert_holds(taken, coreset):
    expected = cells()[coreset.indices].copy()
    pd.testing.assert_frame_equal(
        taken.obs, expected.obs.assign(weight=coreset.weights), check_categorical=False
    )
    pd.testing.assert_frame_equal(taken.var, expected.var)
    np.testing.assert_array_equal(dense(taken.X), dense(expected.X))
    for name in ("layers", "obsm", "obsp", "varp"):
        for key, matrix in getattr(expected, name).items():
            np.testing.assert_array_equal(dense(getattr(taken, name)[key]), dense(matrix))
    np.testing.assert_array_equal(dense(taken.raw.X), dense(expected.raw.X))
    assert taken.uns["note"] == "kept"


@pytest.mark.parametrize("form", SOURCES)
def test_take_gives_the_cells_whole(folder, form):
    source = SOURCES[form](folder)
    coreset = dc.summarize(dc.Table(source, columns=cells().var.variable), dc.PCA(1), size=9)
    assert coreset.columns == ("a", "c", "e")
    np.testing.assert_array_equal(coreset.points, COUNTS[coreset.indices, ::2])
    assert_holds(coreset.take(source), coreset)


@pytest.mark.parametrize("form", ["object", "file", "store", "backed"])
def test_take_finds_the_matrix_that_was_summarized(folder, form):
    source, adata = SOURCES[form](folder), cells()
    for matrix in (adata.layers["counts"], adata.obsm["X_pca"], folder / "t.h5ad/layers/counts"):
        coreset = dc.summarize(matrix, dc.Mean(), size=5)
        assert_holds(coreset.take(source), coreset)
    with pytest.raises(ValueError, match="rows differ"):
        dc.summarize(TABLE + 1, dc.Mean(), size=5).take(source)


@pytest.mark.parametrize("form", ["object", "backed", "dense backed"])
@pytest.mark.parametrize("rows", CHOSEN_CELLS, ids=["mask", "slice", "reversed"])
def test_a_view_is_its_own_cells_and_genes(folder, form, rows):
    whole = SOURCES[form](folder)
    view, expected = whole[rows, ["e", "b"]], COUNTS[rows][:, [4, 1]]
    assert_reads(view, expected)
    coreset = dc.summarize(view, dc.Mean(), size=3)
    taken = coreset.take(view)
    assert coreset.columns == ("e", "b") == tuple(taken.var_names)
    assert taken.obs_names.equals(view.obs_names[coreset.indices])
    np.testing.assert_array_equal(dense(taken.X), expected[coreset.indices])
    assert view.is_view and "weight" not in whole.obs


@pytest.mark.parametrize("name", ["t.h5ad", "t.zarr"])
def test_a_data_frame_in_obsm_and_the_raw_object_keep_their_names(folder, name):
    for source, columns, values in [
        (folder / name / "obsm/proteins", ("CD8", "CD4"), TABLE[:, 4:]),
        (cells().raw, tuple("abcd"), COUNTS[:, :4]),
    ]:
        coreset = dc.summarize(source, dc.Mean(), eps=0)
        assert coreset.columns == columns
        np.testing.assert_array_equal(coreset.points, values[coreset.indices])
        assert_holds(coreset.take(folder / name), coreset)
    with pytest.raises(ValueError, match="no matrix of numbers 'obs'"):
        dc.Table(folder / name / "obs")


def test_genes_in_another_order_are_matched_by_name():
    adata = cells()
    axes = dc.summarize(adata, dc.PCA(2), size=20).pca()
    np.testing.assert_allclose(axes.transform(adata[:, ::-1]), axes.transform(COUNTS))


def test_workers_read_a_file_that_is_open_for_writing(tmp_path):
    cells().write_h5ad(tmp_path / "t.h5ad")
    backed = anndata.read_h5ad(tmp_path / "t.h5ad", backed="r+")
    with Client(n_workers=1, dashboard_address=None, host="127.0.0.1") as client:
        for data, expected in [(backed, COUNTS), (backed.X, COUNTS), (backed[::2], COUNTS[::2])]:
            coreset = dc.summarize(data, dc.Mean(), eps=0, client=client)
            np.testing.assert_allclose(coreset.mean(), expected.mean(axis=0))
