"""Real stores and commands for the tests."""

from collections import Counter
from contextlib import contextmanager

import zarr
from distributed import Client, LocalCluster
from zarr.storage import LocalStore, WrapperStore


def write_store(path, rows, chunk_rows, **options):
    zarr.create_array(path, data=rows, chunks=(chunk_rows, *rows.shape[1:]), **options)
    return path


def counting(path):
    """The array at `path`, and a count of the reads of each chunk."""
    reads = Counter()

    class Counting(WrapperStore):
        async def get(self, key, *args, **kwargs):
            if key.startswith("c/"):
                reads[key] += 1
            return await super().get(key, *args, **kwargs)

    return zarr.open_array(Counting(LocalStore(path, read_only=True)), mode="r"), reads


@contextmanager
def local_client(n_workers, threads_per_worker=1, **options):
    """Worker processes on loopback, behind a client that is not the default."""
    loopback = "127.0.0.1:0"
    with (
        LocalCluster(
            n_workers=n_workers,
            threads_per_worker=threads_per_worker,
            host="127.0.0.1",
            dashboard_address=loopback,
            worker_dashboard_address=loopback,
            **options,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client
