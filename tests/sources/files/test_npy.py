"""Shards of .npy files, here and on a web server."""

import numpy as np
import pytest
from remote_support import web_server
from sources_support import TABLE, assert_reads, leaves, opened

from dcoreset import Table
from dcoreset._formats.options import Options
from dcoreset._table.detect import open_path

CUBE = TABLE.reshape(230, 2, 3)
ROWS = np.array([0, 1, 2, 60, 110, 111, 229])


def save_shards(folder, array, order="C"):
    shards = np.split(array, [1, 1, 40, 45, 50, 55, 58, 59, 61, 111])
    for number, shard in enumerate(shards):
        np.save(folder / f"emb_{number}.npy", np.asarray(shard, order=order))
    return [f"emb_{number}.npy" for number in range(len(shards))]


@pytest.mark.parametrize(("dtype", "order"), [("f2", "C"), (">i4", "F"), ("f8", "F")])
def test_shards_follow_each_other_in_their_stored_type(tmp_path, dtype, order):
    names = save_shards(tmp_path, CUBE.astype(dtype), order)
    with web_server(tmp_path) as server:
        paths, urls = ([f"{root}/{name}" for name in names] for root in (tmp_path, server.url))
        for data in (str(tmp_path), f"{tmp_path}/emb_*.npy", paths, urls):
            assert_reads(data, TABLE)
            assert_reads(data, TABLE[:, [4, 1]], columns=[4, 1])
            stored = leaves(opened(data))[0].block.stored(slice(0, 50))
            assert stored.dtype.itemsize == np.dtype(dtype).itemsize
            source = open_path(data, Options())
            np.testing.assert_array_equal(source.take(ROWS).tile(0, len(ROWS)), TABLE[ROWS])
            np.testing.assert_array_equal(source.whole_rows(ROWS), CUBE[ROWS])


def test_a_shard_of_another_width_is_named_with_its_row(tmp_path):
    save_shards(tmp_path, TABLE)
    np.save(tmp_path / "emb_3.npy", TABLE[:5, :4])
    with pytest.raises(ValueError, match=r"emb_3\.npy, from row 40 .*\(4,\).*\(6,\)"):
        opened(f"{tmp_path}/*.npy")


@pytest.mark.parametrize("axes", [(1,), (-1,), (0, 1), (2, 0), (0, 1, 2)])
def test_sample_dims(tmp_path, axes):
    np.save(path := tmp_path / "t.npy", CUBE)
    moved = np.moveaxis(CUBE, axes, range(len(axes)))
    expected = moved.reshape(np.prod(moved.shape[: len(axes)]), -1)
    for data in (path, np.load(path, mmap_mode="r")):
        assert_reads(Table(data, sample_dims=axes), expected)
    path.unlink()
    save_shards(tmp_path, CUBE)
    if axes[0] == 0:
        assert_reads(Table(tmp_path, sample_dims=axes), expected)
    else:
        with pytest.raises(ValueError, match="must begin with axis 0"):
            opened(Table(tmp_path, sample_dims=axes))


def test_a_damaged_header_gives_numpys_values_or_a_clear_error(tmp_path):
    np.save(path := tmp_path / "t.npy", TABLE)
    content, random = path.read_bytes(), np.random.default_rng(0)
    for _ in range(100):
        damaged = bytearray(content)
        damaged[random.integers(6, 80)] = random.choice(list(b"09(),'- \0\xff"))
        path.write_bytes(damaged)
        try:
            source = open_path(str(path), Options())
        except (ValueError, TypeError) as error:
            assert str(path) in str(error)
        else:
            if source.n_rows and source.width:
                np.testing.assert_array_equal(source.whole_rows(np.arange(1)), np.load(path)[:1])
