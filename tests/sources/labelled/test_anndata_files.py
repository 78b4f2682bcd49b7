"""AnnData on disk, written here as its specification says, so that anndata is not needed."""

import io
import os
import pickle
import shutil
from itertools import pairwise

import h5py
import numpy as np
import pandas as pd
import pytest
import zarr
from remote_support import web_server
from scipy.sparse import csc_array, csr_array, random_array
from sources_support import (
    TABLE,
    assert_reads,
    keys_of,
    leaves,
    opened,
    rows_of,
    served,
    weights_of,
)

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
        ("/layers/by_gene", COUNTS, GENES),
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


def test_a_large_csc_matrix_is_refused_before_any_work(tmp_path):
    path = write(tmp_path / "t.h5ad", csc_array(COUNTS))
    with h5py.File(path, "r+") as file:
        del file["X/data"]
        file["X"].create_dataset("data", 2**27, "f4", chunks=(2**20,))
    with pytest.raises(ValueError, match=r"csc_matrix of 134,217,728 values in .*X.*tocsr"):
        dc.Table(path)
    with pytest.raises(ValueError, match="sample_dims is for arrays"):
        dc.Table(path, sample_dims=1)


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
    h5py.File(tmp_path / "bare.h5ad", "w").close()
    with pytest.raises(ValueError, match="It has none"):
        dc.Table(tmp_path / "bare.h5ad")
    with pytest.raises(ValueError, match="names in var are not one for each of the 6 columns"):
        dc.Table(write(tmp_path / "v.h5ad", TABLE, genes=GENES[:5]))
    with h5py.File(path, "r+") as file:
        file["X/indptr"][100] = 0
    with pytest.raises(ValueError, match="rows 99 to 100.*indptr does not increase"):
        opened(path)
    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(ValueError, match="as HDF5.*copied whole"):
        dc.Table(path)


def numbered(group, kind, items):
    """As anndata 0.14 writes a mapping or a data frame with compat="0.14"."""
    is_frame = kind == "dataframe"
    group.attrs.update(
        {"encoding-type": kind, "encoding-version": "0.3.0" if is_frame else "0.2.0"}
    )
    group.attrs.update({"df:index": 0} if is_frame else {})
    group["columns" if is_frame else "keys"] = list(items)
    for number, values in enumerate(items.values()):
        group[f"{'column' if is_frame else 'item'}_{number}"] = values


def test_numbered_members_keep_their_names_and_later_layouts_are_refused(tmp_path):
    with h5py.File(path := tmp_path / "t.h5ad", "w") as file:
        file["X"] = TABLE
        numbered(file.create_group("var"), "dataframe", {"": GENES})
        numbered(file.create_group("obs"), "dataframe", {"": CELLS, "a/b": TABLE[:, 0]})
        numbered(file.create_group("layers"), "dict", {"x": TABLE + 1, "item_0": TABLE + 2})
    plan = opened(f"{path}/layers/item_0", weights="a/b")
    assert (plan.columns, plan.row_labels(np.array([7]))) == (GENES, ["cell7"])
    np.testing.assert_array_equal(rows_of(plan), TABLE + 2)
    np.testing.assert_array_equal(weights_of(plan), TABLE[:, 0])
    with h5py.File(path, "r+") as file:
        file["var"].attrs["encoding-version"] = "0.4.0"
    with pytest.raises(ValueError, match="/var has anndata's encoding version 0.4.0"):
        dc.Table(path)


def test_columns_of_obs_in_old_layouts_are_keys(tmp_path):
    codes = (TABLE[:, 0] % 3).astype("i1") - 1
    write(later := tmp_path / "7.h5ad", TABLE)
    with h5py.File(later, "r+") as file, h5py.File(earlier := tmp_path / "6.h5ad", "w") as old:
        file["obs/__categories/kind"] = old["uns/kind_categories"] = ["B", "T"]
        file["obs/kind"], old["X"] = codes, TABLE
        file["obs/kind"].attrs["categories"] = file["obs/__categories/kind"].ref
        file["obs"].attrs["column-order"] = ["kind"]
        old["obs"] = np.array(
            list(zip(CELLS, codes, strict=True)), [("index", "S9"), ("kind", "i1")]
        )
    for path in (earlier, later):
        assert keys_of(opened(path, by="kind")) == [["B", "T", None][code] for code in codes]


def test_a_matrix_is_read_wherever_it_lies_in_a_file(tmp_path):
    write(tmp_path / "t.h5ad", csr_array(COUNTS), layers__dense=TABLE)
    with h5py.File(path := tmp_path / "m.h5mu", "w") as file, h5py.File(tmp_path / "t.h5ad") as one:
        file.attrs["encoding-type"] = "MuData"
        one.copy("/", file, "mod/rna")
        one.copy("X", file, "any/where")
    assert dc.Table(f"{path}/mod/rna").columns == GENES
    assert_reads(f"{path}/mod/rna/layers/dense", TABLE)
    assert_reads(f"{path}/any/where", COUNTS)
    with pytest.raises(ValueError, match="Add one of these to its path: mod/rna"):
        dc.Table(path)
    for target in (path, io.BytesIO(path.read_bytes())):
        with h5py.File(target) as file:
            assert_reads(file["mod/rna"], COUNTS)
            assert_reads(file["any/where"], COUNTS)


@pytest.mark.skipif(os.name != "posix", reason="Windows cannot replace an open file")
def test_an_open_file_is_read_although_another_has_taken_its_path(tmp_path):
    with h5py.File(write(tmp_path / "t.h5ad", TABLE)) as file:
        write(tmp_path / "u.h5ad", TABLE + 1).replace(tmp_path / "t.h5ad")
        assert_reads(file, TABLE)


def test_a_missing_filter_names_the_package_that_has_it(tmp_path):
    with h5py.File(write(tmp_path / "t.h5ad", TABLE), "r+") as file:
        del file["X"]
        unknown = {"compression": 32999, "allow_unknown_filter": True, "chunks": TABLE.shape}
        matrix = file.create_dataset("X", TABLE.shape, "f8", **unknown)
        matrix.id.write_direct_chunk((0, 0), b"packed")
    with pytest.raises(ValueError, match="install hdf5plugin"):
        dc.summarize(tmp_path / "t.h5ad", dc.Mean(), size=3)


def write_parts(folder, dense, edges, random, forms):
    """Each file has the genes in an order of its own, but for the first."""
    for number, (start, stop) in enumerate(pairwise([0, *edges, len(dense)])):
        order = random.permutation(6) if number else np.arange(6)
        matrix = forms[number % len(forms)](dense[start:stop, order])
        genes = [GENES[gene] for gene in order]
        write(folder / f"part{9 + number}.h5ad", matrix, CELLS[start:stop], genes)
    return f"{folder}/part*.h5ad"


@pytest.mark.parametrize("forms", [[csr_array], [np.array], [np.array, csc_array, csr_array]])
@pytest.mark.parametrize("seed", range(2))
def test_files_follow_each_other_with_their_genes_matched_by_name(tmp_path, seed, forms):
    random = np.random.default_rng(seed)
    pattern = write_parts(tmp_path, COUNTS, np.sort(random.integers(1, 230, 3)), random, forms)
    plan = opened(pattern, leaf_rows=int(random.integers(20, 90)))
    np.testing.assert_array_equal(rows_of(plan), COUNTS)
    assert plan.columns == GENES
    assert plan.row_labels(np.array([0, 229])) == ["cell0", "cell229"]
    assert {leaf.block.is_sparse for leaf in leaves(plan)} == {csr_array in forms}
    assert_reads(f"{pattern}/X", COUNTS[:, [5, 0, 2]], columns=["f", "a", "c"])


def test_files_with_other_genes_are_refused_unless_shared_ones_are_chosen(tmp_path):
    paths = [
        write(tmp_path / "a.h5ad", TABLE[:99, :5], CELLS[:99], GENES[:5], obsm__e=TABLE[:99]),
        write(
            tmp_path / "b.h5ad", TABLE[99:, :0:-1], CELLS[99:], GENES[:0:-1], obsm__e=TABLE[99:, 1:]
        ),
    ]
    with pytest.raises(ValueError, match=r"a\.h5ad/X lacks the columns 'f'.*columns="):
        dc.Table(paths)
    with pytest.raises(ValueError, match=r"b\.h5ad/X lacks the columns 'a'"):
        dc.Table(paths, ["b", "a"])
    assert_reads(paths, TABLE[:, [3, 1]], columns=["d", "b"])
    with pytest.raises(ValueError, match="Cannot match the 5 columns"):
        dc.Table([f"{path}/obsm/e" for path in paths])
    twice = [
        write(tmp_path / f"{genes}.h5ad", TABLE[:, :3], genes=genes) for genes in ("aab", "aba")
    ]
    with pytest.raises(ValueError, match="names repeat"):
        dc.Table(twice)
    assert dc.Table(twice[:1] * 2).shape == (460, 3)


def test_a_large_file_at_a_url_is_fetched_about_once_and_in_few_requests(tmp_path):
    matrix = np.random.default_rng(0).random((3000, 1000), np.float32)
    with h5py.File(path := tmp_path / "t.h5ad", "w") as file:
        file.create_dataset("X", data=matrix, chunks=(10, 1000))
        file["obsm/e"] = matrix[:, :2]
    with web_server(tmp_path) as web:
        assert_reads(f"{web.url}/t.h5ad", matrix.astype(float), leaf_rows=500)
        assert sum(web.sizes) <= path.stat().st_size and len(web.sizes) < 60  # of 300 chunks
        web.clear()
        assert_reads(f"{web.url}/t.h5ad/obsm/e", matrix[:, :2].astype(float))
        assert sum(web.sizes) < path.stat().st_size / 20
