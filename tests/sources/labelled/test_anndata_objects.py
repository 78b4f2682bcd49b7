"""What needs the anndata package: its objects, the files that it writes, and `take`."""

import dask
import numpy as np
import pandas as pd
import pytest
from distributed import Client
from remote_support import web_server
from scipy.sparse import csc_matrix, csr_array, csr_matrix, issparse
from sources_support import TABLE, assert_reads, keys_of, opened, weights_of

import dcoreset as dc

anndata = pytest.importorskip("anndata")

pytestmark = pytest.mark.filterwarnings("ignore::zarr.errors.ZarrUserWarning")

COUNTS = np.where(TABLE > 70, TABLE, 0)
CHOSEN_CELLS = [TABLE[:, 0] > 40, slice(20, None, 2), np.arange(230)[::-1]]


def cells(matrix=None):
    kinds = pd.Categorical(np.where(TABLE[:, 0] > 60, "B", "T"), ["A", "B", "T"])
    obs = {
        "kind": kinds,
        "depth": TABLE[:, 1],
        "donor": pd.Categorical.from_codes(TABLE[:, 2].astype(int) % 3 - 1, [7, 3]),
        "lane": pd.array([None, *range(229)], "Int16") % 2,
    }
    adata = anndata.AnnData(
        csr_matrix(COUNTS, dtype=np.float32) if matrix is None else matrix,
        obs=pd.DataFrame(obs, [f"c{i}" for i in range(230)]),
        var=pd.DataFrame({"variable": np.arange(6) % 2 == 0}, list("abcdef")),
        layers={"counts": csr_matrix(COUNTS[::-1], dtype=np.int32), "by_gene": csc_matrix(COUNTS)},
        obsm={"X_pca": TABLE[:, :3] / 7},
        varm={"axes": TABLE[:6]},
        obsp={"similar": csr_matrix(COUNTS @ COUNTS.T)},
        varp={"similar": COUNTS.T @ COUNTS},
        uns={"note": "kept", "kind_colors": np.array(["red", "green", "blue"], object)},
    )
    adata.obsm["proteins"] = pd.DataFrame(TABLE[:, 4:], adata.obs_names, ["CD8", "CD4"])
    adata.raw = anndata.AnnData(adata.X[:, :4].copy(), var=adata.var[:4], varm={"axes": TABLE[:4]})
    return adata


def dense(matrix):
    return matrix.toarray() if issparse(matrix) else np.asarray(matrix)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cells")
    cells().write_h5ad(folder / "t.h5ad", compression="gzip")
    cells(COUNTS).write_h5ad(folder / "dense.h5ad", compression="gzip")
    cells(csc_matrix(COUNTS)).write_h5ad(folder / "csc.h5ad")
    cells().write_zarr(folder / "t.zarr")
    return folder


SOURCES = {
    "object": lambda folder: cells(),
    "csc object": lambda folder: cells(csr_array(COUNTS).tocsc()),
    "file": lambda folder: folder / "t.h5ad",
    "dense file": lambda folder: folder / "dense.h5ad",
    "csc file": lambda folder: folder / "csc.h5ad",
    "store": lambda folder: folder / "t.zarr",
    "backed": lambda folder: anndata.read_h5ad(folder / "t.h5ad", backed="r"),
    "dense backed": lambda folder: anndata.read_h5ad(folder / "dense.h5ad", backed="r"),
}


def assert_holds(taken, coreset, whole=None):
    """Every part is what anndata's own indexing gives."""
    expected = (cells() if whole is None else whole)[coreset.indices].copy()
    assert not (taken.is_view or taken.isbacked)
    pd.testing.assert_frame_equal(taken.obs, expected.obs.assign(weight=coreset.weights))
    for ours, theirs in [(taken, expected), (taken.raw, expected.raw)]:
        pd.testing.assert_frame_equal(ours.var, theirs.var)
        assert (ours.X is None) == (theirs.X is None)
        np.testing.assert_array_equal(dense(ours.X), dense(theirs.X))
        for name in ("layers", "obsm", "obsp", "varm", "varp", "uns"):
            assert set(getattr(ours, name, ())) == set(getattr(theirs, name, ()))
            for key, value in getattr(theirs, name, {}).items():
                np.testing.assert_array_equal(dense(getattr(ours, name)[key]), dense(value))


def assert_same(one, other):
    np.testing.assert_array_equal(one.indices, other.indices)
    np.testing.assert_array_equal(one.weights, other.weights)
    assert (one.error, one.columns) == (other.error, other.columns)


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
    assert_holds(taken, coreset, cells()[rows, ["e", "b"]])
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


@pytest.mark.parametrize("rows", [slice(None), TABLE[:, 0] > 40], ids=["all", "some"])
@pytest.mark.parametrize("name", ["t.h5ad", "dense.h5ad", "csc.h5ad"])
def test_a_file_gives_the_same_bits_as_memory_in_many_leaves(folder, name, rows):
    backed, loaded = (anndata.read_h5ad(folder / name, backed=mode) for mode in ("r", None))
    others = [backed, folder / name] if isinstance(rows, slice) else [backed[rows]]
    with dask.config.set({"dcoreset.leaf-size": "2kB"}, scheduler="sync"):
        expected = dc.summarize(loaded[rows].copy(), dc.Mean(), size=4)
        for source in others:
            assert_same(dc.summarize(source, dc.Mean(), size=4), expected)


@pytest.mark.parametrize("is_open", [True, False])
def test_a_backed_object_is_left_as_it_was_and_gives_its_own_obs(folder, is_open):
    backed, expected = anndata.read_h5ad(folder / "t.h5ad", backed="r"), cells()
    backed.obs["added"] = expected.obs["added"] = np.arange(230)
    if not is_open:
        backed.file.close()
    coreset = dc.summarize(backed, dc.Mean(), size=4)
    assert_holds(taken := coreset.take(backed), coreset, expected)
    taken.var["variable"], taken.varp["similar"][:], taken.uns["note"] = False, 0, "changed"
    assert backed.file.is_open == is_open and backed.uns["note"] == "kept"
    assert backed.var.equals(expected.var) and backed.varp["similar"].any()
    assert backed.obs.equals(expected.obs)


@pytest.mark.parametrize("form", ["object", "file", "store", "backed", "lazy"])
def test_columns_of_obs_are_keys_and_weights(folder, form):
    lazy = {"lazy": lambda folder: anndata.experimental.read_lazy(folder / "t.h5ad")}
    source, obs = (SOURCES | lazy)[form](folder), cells().obs
    plan = opened(source, by=["kind", "donor", "lane"], weights="depth", leaf_rows=200)
    keys = obs[["kind", "donor", "lane"]].astype(object)
    assert keys_of(plan) == list(map(tuple, keys.where(keys.notna(), None).to_numpy()))
    np.testing.assert_array_equal(weights_of(plan), obs.depth)
    assert keys_of(opened(TABLE, by=f"{folder}/t.h5ad/obs/kind")) == list(obs.kind)
    coreset = dc.summarize(source, dc.Distribution(), size=8, by="kind")
    assert coreset.take(source).obs.kind.value_counts().to_dict() == {"B": 8, "T": 8}


def test_obs_is_a_table_with_its_types(folder):
    coreset = dc.summarize(folder / "t.h5ad/obs", dc.Distribution(), size=9)
    assert_same(coreset, dc.summarize(cells().obs, dc.Distribution(), size=9))
    assert_holds(coreset.take(folder / "t.zarr"), coreset)


def test_cells_without_x_are_taken_for_a_coreset_of_their_embedding(tmp_path):
    adata = cells()
    del adata.X
    adata.write_h5ad(path := tmp_path / "t.h5ad")
    coreset = dc.summarize(adata.obsm["X_pca"], dc.Mean(), size=4)
    for source in (adata, path, anndata.read_h5ad(path, backed="r")):
        assert_holds(coreset.take(source), coreset, adata)
        with pytest.raises(ValueError, match="no matrix.*X.*X_pca"):
            dc.Table(source)


@pytest.fixture(scope="module")
def parts(tmp_path_factory):
    """The cells in three files, of which the second has the genes the other way round."""
    folder, adata = tmp_path_factory.mktemp("parts"), cells()
    del adata.obsp["similar"], adata.varp["similar"], adata.uns["kind_colors"]
    for number, part in enumerate([adata[:70], adata[70:75, ::-1], adata[75:]]):
        part.copy().write_h5ad(folder / f"{number}.h5ad")
    return sorted(folder.iterdir()), adata


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("member", ["", "/layers/counts", "/obsm/X_pca"])
def test_several_files_give_the_coreset_and_the_cells_of_their_concatenation(parts, member):
    paths, adata = parts
    matrix = {"": adata.X, "/layers/counts": adata.layers["counts"]}.get(member, TABLE[:, :3] / 7)
    with dask.config.set({"dcoreset.leaf-size": "2kB"}, scheduler="sync"):
        coreset = dc.summarize(f"{paths[0].parent}/*.h5ad{member}", dc.Mean(), size=3, by="kind")
        expected = dc.summarize(matrix, dc.Mean(), size=3, by=adata.obs.kind)
    np.testing.assert_array_equal(coreset.indices, expected.indices)
    np.testing.assert_array_equal(coreset.weights, expected.weights)
    assert_holds(coreset.take(paths), coreset, adata)


def test_take_says_what_the_files_do_not_share(tmp_path):
    first, second = cells()[:99].copy(), cells()[99:, 1:].copy()
    first.obs["batch"] = "early"
    del second.layers["counts"]
    for name, part in [("a", first), ("b", second)]:
        part.write_h5ad(tmp_path / f"{name}.h5ad")
    coreset = dc.summarize(tmp_path, dc.Mean(), size=2, columns=["c", "b"], by="batch")
    with pytest.warns(UserWarning, match="do not share: a, layers/counts"):
        taken = coreset.take(tmp_path)
    np.testing.assert_array_equal(dense(taken.X), COUNTS[coreset.indices, 1:])
    assert set(coreset.groups) == {"early", None}
    np.testing.assert_array_equal(taken.obs.batch.isna(), coreset.indices >= 99)


@pytest.mark.filterwarnings("ignore:.*names are not unique")
def test_files_may_repeat_the_same_names_of_genes(tmp_path):
    anndata.AnnData(TABLE, var=pd.DataFrame(index=list("aabcde"))).write_h5ad(tmp_path / "t.h5ad")
    paths = [tmp_path / "t.h5ad"] * 2
    taken = (coreset := dc.summarize(paths, dc.Mean(), size=4)).take(paths)
    np.testing.assert_array_equal(taken.X, TABLE[coreset.indices % 230])
    assert list(taken.var_names) == list("aabcde")


def test_a_collection_is_refused_with_what_to_pass():
    with pytest.raises(TypeError, match="AnnCollection.*list of its files' paths"):
        dc.Table(anndata.experimental.AnnCollection([cells()]))


def test_take_from_a_url_fetches_little_of_a_large_file(tmp_path):
    random = np.random.default_rng(0)
    matrix = csr_matrix(random.random((3000, 300), np.float32))
    anndata.AnnData(matrix, layers={"twice": 2 * matrix}).write_h5ad(path := tmp_path / "t.h5ad")
    coreset = dc.summarize(2 * matrix, dc.Mean(), size=5)
    with web_server(tmp_path) as web:
        taken = coreset.take(f"{web.url}/t.h5ad")
    np.testing.assert_array_equal(dense(taken.X), dense(matrix[coreset.indices]))
    assert sum(web.sizes) < path.stat().st_size / 3
