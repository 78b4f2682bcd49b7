"""Killed workers, killed clients, checkpoints and Ctrl-C, with real processes."""

import os
import signal
import sys

import dask.array as da
import numpy as np
import psutil
import pytest
import zarr
from cluster_support import DCORESET, is_running, running, until
from oracles import assert_same_bits, losses
from support import counting, local_client, write_store

import dcoreset as dc

pytestmark = pytest.mark.skipif(os.name != "posix", reason="signals")


@pytest.fixture
def store(table, tmp_path):
    return write_store(tmp_path / "x.zarr", table, 160)  # 25 leaves in a deep tree


def test_a_killed_worker_changes_no_bit(deep_tree, store, tmp_path):
    def die_once(block, block_id):
        if block_id[0] == 12 and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return block

    data = da.from_zarr(store).map_blocks(die_once, meta=np.empty((0, 0)))
    with local_client(2) as client:
        coreset = dc.summarize(data, dc.PCA(2), eps=0.02, client=client)
    assert (tmp_path / "died").exists()
    assert_same_bits(coreset, dc.summarize(store, dc.PCA(2), eps=0.02))


KILLED_CLIENT = """
import os, signal, sys
import dask, dcoreset as dc

left = [int(sys.argv[1])]
def hook(event, _):  # die as a file is about to get its final name
    if event == "os.rename":
        left[0] -= 1
        if left[0] < 0:
            os.kill(os.getpid(), signal.SIGKILL)
dc.summarize("x.zarr", dc.Mean(), size=1)  # so that no import writes a file later
sys.addaudithook(hook)
dask.config.set({"dcoreset.leaf-size": "8kB", "dcoreset.fan-in": 3, "dcoreset.spare-rows": 16})
dask.config.set(scheduler="sync")
dc.summarize("x.zarr", dc.PCA(2), eps=0.02, checkpoint="ck")
"""


@pytest.mark.parametrize("files_written", [0, 11, 25])
def test_a_killed_client_resumes_with_the_unfinished_blocks(deep_tree, store, files_written):
    with running([sys.executable, "-c", KILLED_CLIENT, str(files_written)], store.parent) as run:
        run.finish(-signal.SIGKILL)
    array, reads = counting(store)
    coreset = dc.summarize(array, dc.PCA(2), eps=0.02, checkpoint=store.parent / "ck")
    assert len(reads) == 25 - max(files_written - 1, 0)  # the first file describes the run
    assert_same_bits(coreset, dc.summarize(store, dc.PCA(2), eps=0.02))
    assert not list((store.parent / "ck").glob("*.partial"))


@pytest.mark.parametrize("as_dask", [False, True])
def test_damaged_entries_are_redone(deep_tree, store, tmp_path, as_dask):
    array, reads = counting(store)
    data = (
        da.from_array(array, chunks=array.chunks, name="x", meta=np.ndarray) if as_dask else array
    )
    first = dc.summarize(data, dc.PCA(2), eps=0.02, checkpoint=tmp_path / "ck")
    entries = sorted((tmp_path / "ck").glob("*.npz"))
    whole = entries[3].read_bytes()
    entries[0].write_bytes(b"")
    entries[1].write_bytes(whole)  # another leaf's
    entries[3].write_bytes(whole[:-900] + bytes(255 - b for b in whole[-900:-880]) + whole[-880:])
    entries[4].write_bytes(entries[4].read_bytes()[:2000])
    (tmp_path / "ck" / "dcoreset-checkpoint.json").write_text('{"da')
    reads.clear()
    assert_same_bits(dc.summarize(data, dc.PCA(2), eps=0.02, checkpoint=tmp_path / "ck"), first)
    assert sorted(reads) == ["c/0/0", "c/1/0", "c/3/0", "c/4/0"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"eps": 0.03}, "eps was 0.02, now 0.03"),
        ({"size": 9}, "size was None"),
        ({"objective": dc.SVD(2)}, "objective was"),
        ({"nan_policy": "omit"}, "nan_policy was raise"),
        ({"columns": [5, 4, 3, 2, 1, 0]}, "columns was"),
        ({"weights": np.arange(4000)}, "other data or weights"),
    ],
)
def test_a_checkpoint_of_other_arguments_is_refused(store, tmp_path, change, message):
    arguments = {"objective": dc.PCA(2), "eps": 0.02, "checkpoint": tmp_path / "ck"}
    dc.summarize(store, **arguments)
    with pytest.raises(ValueError, match=f"checkpoint.*{message}"):
        dc.summarize(store, **arguments | change)


@pytest.mark.parametrize("opened", [str, da.from_zarr])
def test_a_checkpoint_of_a_rewritten_store_is_refused(store, tmp_path, opened):
    dc.summarize(opened(store), dc.Mean(), size=5, checkpoint=tmp_path / "ck")
    zarr.open_array(store)[3000, 0] = 1
    with pytest.raises(ValueError, match="from other data or weights, or they have been rewritten"):
        dc.summarize(opened(store), dc.Mean(), size=5, checkpoint=tmp_path / "ck")


@pytest.mark.parametrize("relative", [False, True])
def test_a_checkpoint_knows_its_loss(deep_tree, store, tmp_path, relative):
    array, reads = counting(store)
    arguments = {"eps": 0.01, "checkpoint": tmp_path / "ck"}
    first = dc.summarize(array, dc.Queries(losses, relative), **arguments)
    reads.clear()
    assert_same_bits(dc.summarize(array, dc.Queries(losses, relative), **arguments), first)
    assert not reads
    with pytest.raises(ValueError, match="another loss"):
        dc.summarize(array, dc.Queries(lambda rows: losses(rows + 1), relative), **arguments)


def stuck_store(store):
    """The last chunk becomes a pipe, so that reading it blocks until the test lets go."""
    (store / "c/24/0").unlink()
    os.mkfifo(store / "c/24/0")


SUMMARIZE = [*DCORESET, "summarize", "x.zarr", "out.zarr", "--objective", "mean", "--size", "5"]


def test_ctrl_c_stops_our_cluster_and_leaves_no_output(store, tmp_path):
    stuck_store(store)
    with running([*SUMMARIZE, "--workers", "2", "--checkpoint", "ck"], tmp_path) as run:
        until(lambda: list(tmp_path.glob("ck/*.npz")))
        children = [child.pid for child in psutil.Process(run.process.pid).children(recursive=True)]
        assert len(children) >= 2
        run.signal_group()
        assert run.finish(130).strip().endswith("Interrupted.")
    until(lambda: not any(map(is_running, children)))
    assert not list(tmp_path.glob("*out.zarr*"))


def test_ctrl_c_cancels_the_tasks_and_leaves_the_users_cluster(store, tmp_path):
    stuck_store(store)
    with local_client(1) as client:

        def pending():
            return client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks))

        with running([*SUMMARIZE, "--scheduler", client.scheduler.address], tmp_path) as run:
            pipe = (store / "c/24/0").open("wb")  # opens once the worker reads
            assert pending()
            run.signal_group()
            run.finish(130)
        until(lambda: not pending())
        pipe.close()
        assert client.submit(sum, [1, 2]).result() == 3
    assert not list(tmp_path.glob("*out.zarr*"))
