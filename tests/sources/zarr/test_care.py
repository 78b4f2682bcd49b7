"""Stores that change, chunks that unpack without end, and files that must not stay open."""

import gzip
import os
import tracemalloc
import zlib

import numcodecs
import numpy as np
import psutil
import pytest
import zarr
from remote_support import mock_s3, web_server
from sources_support import TABLE, assert_reads, opened, store

import dcoreset as dc

GZIP = zarr.codecs.GzipCodec()
PACKED = {
    "zlib": ({"zarr_format": 2, "compressors": numcodecs.Zlib()}, "0.0", zlib.compress),
    "gzip": ({"compressors": GZIP}, "c/0/0", gzip.compress),
}


@pytest.mark.parametrize("name", PACKED)
def test_a_chunk_at_a_url_unpacks_within_a_bound(tmp_path, name):
    options, key, pack = PACKED[name]
    store(tmp_path / "t", chunks=TABLE.shape, **options)
    with web_server(tmp_path) as web:
        assert_reads(f"{web.url}/t", TABLE)
        # The last member of a gzip file is the one whose size shows at its end.
        (tmp_path / "t" / key).write_bytes(pack(bytes(20 << 20)) + pack(b"small"))
        tracemalloc.start()
        with pytest.raises(ValueError, match="rows 0 to 229.*holds more than"):
            dc.summarize(f"{web.url}/t", dc.Mean(), size=3)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < 10 << 20


@pytest.mark.parametrize(
    "options",
    [
        {"zarr_format": 2, "compressors": numcodecs.BZ2()},
        {"zarr_format": 2, "compressors": numcodecs.LZMA()},
        {"compressors": [GZIP, zarr.codecs.Crc32cCodec()]},
        {"compressors": GZIP, "shards": (200, 6)},
    ],
)
def test_streams_are_read_through_the_guard(tmp_path, options):
    assert_reads(
        zarr.open_array(store(zarr.storage.MemoryStore(), chunks=(100, 6), **options)), TABLE
    )


def test_shards_are_checked_without_the_crc32c_of_numcodecs(tmp_path, monkeypatch):
    monkeypatch.delitem(numcodecs.registry.codec_registry, "crc32c", raising=False)
    assert_reads(path := store(tmp_path / "t", shards=(100, 6)), TABLE)
    content = (path / "c/0/0").read_bytes()
    (path / "c/0/0").write_bytes(content[:-1] + bytes([content[-1] ^ 1]))
    with pytest.raises(ValueError, match="crc32c checksum"):
        assert_reads(path, TABLE)


def test_a_zipped_store_does_not_stay_open(tmp_path):
    with zarr.storage.ZipStore(tmp_path / "t.zip", mode="w") as zipped:
        zarr.create_array(zipped, data=TABLE)
    assert_reads(tmp_path / "t.zip", TABLE)
    assert not [file for file in psutil.Process().open_files() if str(tmp_path) in file.path]


@pytest.mark.skipif(os.name != "posix", reason="Windows has no time of the last change")
def test_a_rewritten_chunk_shows_although_its_time_is_put_back_and_litter_does_not(tmp_path):
    path = store(tmp_path / "t", compressors=None)
    plan, chunk = opened(path), path / "c/3/0"
    before, status = plan.fingerprint(), chunk.stat()
    (path / "c/.DS_Store").touch()
    plan.require_unchanged()
    chunk.write_bytes(chunk.read_bytes()[::-1])
    os.utime(chunk, ns=(status.st_atime_ns, status.st_mtime_ns))
    assert opened(path).fingerprint() != before
    with pytest.raises(ValueError, match="has changed"):
        plan.require_unchanged()


def test_a_bucket_is_watched_by_a_listing_and_its_folders_may_have_markers(tmp_path):
    path = store(tmp_path / "t", chunks=(10, 6), compressors=None)
    np.save(tmp_path / "t.npy", TABLE)
    with mock_s3() as s3:
        s3.system.put(str(path), "data/watched", recursive=True)
        plan = opened(dc.Table("s3://data/watched", storage_options=s3.options))
        s3.clear()
        plan.require_unchanged()
        assert len(s3.requests) <= 3  # for 23 chunks
        s3.system.pipe("data/watched/c/17/0", bytes(480))
        with pytest.raises(ValueError, match="has changed"):
            plan.require_unchanged()

        s3.system.put(str(tmp_path / "t.npy"), "data/marked/inner/t.npy")
        s3.system.pipe(
            dict.fromkeys(["data/marked", "data/marked/inner", "data/marked/Thumbs.db"], b"")
        )
        for url in ("marked", "marked/", "marked/inner", "marked/*", "mark*"):
            assert_reads(dc.Table(f"s3://data/{url}", storage_options=s3.options), TABLE)


@pytest.mark.parametrize("name", ["t", "t.npy"])
def test_a_change_on_a_web_server_shows(tmp_path, name):
    def write(values):
        store(tmp_path / "t", values, chunks=TABLE.shape, compressors=None, overwrite=True)
        np.save(tmp_path / "t.npy", values)

    write(TABLE)
    with web_server(tmp_path, etags=True) as web:
        plan = opened(f"{web.url}/{name}")
        plan.require_unchanged()
        write(TABLE + 1)
        with pytest.raises(ValueError, match="has changed"):
            plan.require_unchanged()
