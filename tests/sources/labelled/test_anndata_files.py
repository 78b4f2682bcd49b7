"""AnnData on disk, written here as its specification says, so that anndata is not needed."""

import pickle
import shutil

import h5py
import numpy as np
import pandas as pd
import pytest
import zarr
from scipy.sparse import csc_array, csr_array, random_array
from sources_support import TABLE, assert_reads, leaves, opened, rows_of, served

import dcoreset as dc

pytestmark = pytest.mark.filterwarnings("ignore::zarr.errors.ZarrUserWarning")

COUNTS = np.where(TABLE > 70, TABLE, 0)
GENES = tuple("abcdéf")
CELLS = [f"cell{i}" for i in range(len(TABLE))]
FORMS = ["t.h5ad", "t2.zarr", "t3.zarr"]


def put(group, name, value):
    if hasattr(value, "indptr"):
        matrix = group.require_group(name)
        matrix.attrs.update({"encoding-type": f"{value.format}_matrix", "shape": list(value.shape)})
        for member in ("data", "indices", "indptr"):
            put(matrix, member, getattr(value, member))
    elif isinstance(value, np.ndarray):
        create = getattr(group, "create_array", None) or group.create_dataset
        chunks = (min(40, len(value)), *value.shape[1:]) if len(value) else None
        create(name, data=value, **({"chunks": chunks} if chunks else {}))
    else:
        frame = group.require_group(name)
        frame.attrs.update({"encoding-type": "dataframe", "_index": "index"})
        if isinstance(group, h5py.Group):
            frame["index"] = list(value)
        else:
            frame.create_array("index", shape=(len(value),), dtype=str)[:] = value


def write(path, matrix, cells=CELLS, genes=GENES, **others):
    """Its root has no attributes, as in version 0.7."""
    if path.suffix == ".zarr":
        root = zarr.create_group(path, zarr_format=int(path.stem[-1]))
    else:
        root = h5py.File(path, "w")
    for name, value in {"X": matrix, "obs": cells, "var": genes, **others}.items():
        folder, _, member = name.rpartition("__")
        put(root.require_group(folder) if folder else root, member, value)
    getattr(root, "close", lambda: None)()
    return path


@pytest.fixture(scope="module", params=FORMS)
def cells(request, tmp_path_factory):
    return write(
        tmp_path_factory.mktemp("cells") / request.param,
        csr_array(COUNTS.astype(np.float32)),
        layers__counts=csr_array(2 * COUNTS.astype(np.int16)),
        layers__dense=TABLE,
        layers__by_gene=csc_array(COUNTS),
        obsm__X_pca=TABLE[:, :2],
        raw__X=csr_array(COUNTS[:, :3]),
        raw__var=("x", "y", "z"),
    )


@pytest.mark.parametrize(
    ("member", "expected", "names"),
    [
        ("", COUNTS, GENES),
        ("/X", COUNTS, GENES),
        ("/layers/counts", 2 * COUNTS, GENES),
        ("/layers/dense", TABLE, GENES),
        ("/obsm/X_pca", TABLE[:, :2], None),
        ("/raw", COUNTS[:, :3], ("x", "y", "z")),
    ],
)
def test_every_matrix_is_read_with_its_names(cells, member, expected, names):
    plan = opened(f"{cells}{member}", leaf_rows=100)
    np.testing.assert_array_equal(rows_of(plan), expected)
    assert plan.columns == names
    assert plan.row_labels(np.array([3, 200])) == ["cell3", "cell200"]


def test_sparse_rows_keep_their_type_and_a_mask_chooses_genes(cells):
    mask = pd.Series([True, False, False, True, False, True], GENES)
    plan = opened(f"{cells}/layers/counts", columns=mask[::-1])
    assert plan.columns == ("a", "d", "f")
    np.testing.assert_array_equal(rows_of(plan), 2 * COUNTS[:, mask])
    stored = [leaf.block.stored(slice(None)) for leaf in leaves(plan)]
    assert {(rows.format, rows.dtype.name) for rows in stored} == {("csr", "int16")}


def test_csc_is_refused_before_any_work(cells):
    with pytest.raises(ValueError, match=r"csc_matrix in .*by_gene.*tocsr"):
        dc.Table(f"{cells}/layers/by_gene")
    with pytest.raises(ValueError, match="sample_dims is for arrays"):
        dc.Table(cells, sample_dims=1)


def test_weights_for_cells_in_another_order_are_noticed(cells):
    weights = pd.Series(TABLE[:, 0], CELLS)
    with pytest.warns(UserWarning, match="same labels in another order"):
        opened(cells, weights=weights[::-1])


@pytest.mark.parametrize("seed", range(4))
def test_any_pattern_of_entries_is_read(tmp_path, seed):
    random = np.random.default_rng(seed)
    dense = random_array((90, 6), density=[0, 0.02, 0.3, 1][seed], rng=random).toarray()
    dense[random.random(90) < 0.3] = 0
    path = write(tmp_path / "t.h5ad", csr_array(dense), CELLS[:90])
    assert_reads(path, dense, leaf_rows=int(random.integers(1, 40)))


def test_leaves_are_short_where_the_rows_are_full(tmp_path):
    dense = np.eye(200, 2000, dtype=np.float32)
    dense[:20] = 1
    path = write(tmp_path / "t.h5ad", csr_array(dense), CELLS[:200], list(map(str, range(2000))))
    for data in (path, csr_array(dense)):
        plan = opened(data, leaf_rows=20)
        entries = [leaf.block.stored(slice(None)).nnz for leaf in leaves(plan)]
        assert sum(entries) == np.count_nonzero(dense)
        assert max(entries) <= 20 * plan.row_bytes / 8


def test_a_file_is_read_by_any_name_and_at_a_url(tmp_path):
    path = write(tmp_path / "t.h5ad", csr_array(COUNTS), layers__dense=TABLE)
    assert_reads(shutil.copy(path, tmp_path / "t.h5"), COUNTS)
    with served(tmp_path) as url:
        assert_reads(f"{url}/t.h5ad/layers/dense", TABLE, leaf_rows=500)
    with h5py.File(path, "r+") as file:  # which also shows that nothing has kept it open
        assert_reads(file["X"], COUNTS)


def test_the_layout_before_version_0_7(tmp_path):
    matrix = csr_array(COUNTS)
    with h5py.File(tmp_path / "t.h5ad", "w") as file:
        file["obs"] = np.array(CELLS, [("index", "S9")])
        file["var"] = np.array([name.encode() for name in GENES], [("index", "S2")])
        for name in ("data", "indices", "indptr"):
            file[f"X/{name}"] = getattr(matrix, name)
        file["X"].attrs.update({"h5sparse_format": "csr", "h5sparse_shape": matrix.shape})
    assert_reads(tmp_path / "t.h5ad", COUNTS)
    assert dc.Table(tmp_path / "t.h5ad").columns == GENES


def test_parts_travel_without_the_values_and_notice_a_change(tmp_path):
    path = write(tmp_path / "t.h5ad", csr_array(COUNTS))
    plan = opened(path)
    part = pickle.loads(pickle.dumps(plan.parts[-1]))
    np.testing.assert_array_equal(part.read().block.tile(0, part.n_rows), COUNTS[-part.n_rows :])
    before = plan.fingerprint()
    assert opened(path).fingerprint() == before
    write(path, csr_array(TABLE), layers__more=TABLE)
    assert opened(path).fingerprint() != before
    with pytest.raises(ValueError, match="not what it was"):
        part.read()


def test_faults_name_their_cause(tmp_path):
    path = write(tmp_path / "t.h5ad", csr_array(COUNTS), layers__dense=TABLE, varm__a=TABLE[:6])
    for member in ("layers/typo", "layers", "varm/a"):
        with pytest.raises(ValueError, match=f"no matrix of numbers '{member}'.*X, layers/dense"):
            dc.Table(f"{path}/{member}")
    with pytest.raises(ValueError, match="2 AnnData files.*concat_on_disk"):
        dc.Table([path, shutil.copy(path, tmp_path / "u.h5ad")])
    with pytest.raises(ValueError, match="names in var are not one for each of the 6 columns"):
        dc.Table(write(tmp_path / "v.h5ad", TABLE, genes=GENES[:5]))
    with h5py.File(path, "r+") as file:
        file["X/indptr"][100] = 0
    with pytest.raises(ValueError, match="rows 99 to 100.*indptr does not increase"):
        opened(path)
    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(ValueError, match="as HDF5.*copied whole"):
        dc.Table(path)
