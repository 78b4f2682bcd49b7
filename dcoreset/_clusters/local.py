"""Worker processes on this machine."""

import asyncio
import logging
from contextlib import ExitStack

from dask.system import CPU_COUNT
from dask.utils import format_bytes
from distributed import LocalCluster
from distributed.system import MEMORY_LIMIT

from dcoreset._clusters.terminal import (
    children_deaf_to_ctrl_c,
    first_cause,
    logs_are_wanted,
    uninterrupted,
)
from dcoreset._clusters.wait import Launch

_MEMORY_PER_WORKER = 10**9  # room for Python, a leaf and the solver
_SECONDS_TO_STOP = 0.5  # Dask would wait five for running tasks, whose results nobody wants


def default_workers(memory_limit: int | None) -> int:
    """One worker a core, as far as the memory goes."""
    return max(1, min(CPU_COUNT, MEMORY_LIMIT // (memory_limit or _MEMORY_PER_WORKER)))


def start(stack: ExitStack, workers: int | None, memory_limit: int | None) -> Launch:
    """Start single-threaded workers on loopback until `stack` closes."""
    if memory_limit is not None and memory_limit > MEMORY_LIMIT:
        raise ValueError(
            f"--memory-limit is {format_bytes(memory_limit)} for each worker, but this machine "
            f"has {format_bytes(MEMORY_LIMIT)} in all. Give a lower limit."
        )
    workers = workers or default_workers(memory_limit)
    with uninterrupted(), children_deaf_to_ctrl_c():
        try:
            cluster = LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                memory_limit=memory_limit or MEMORY_LIMIT // workers,
                host="127.0.0.1",
                # Without a dashboard the scheduler still serves HTTP, by default on port 8787.
                dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": False},
                silence_logs=False if logs_are_wanted() else logging.CRITICAL + 1,
            )
        except Exception as error:  # a bad setting may raise anything
            raise OSError(f"Cannot start local workers: {first_cause(error)}") from error
        stack.callback(_stop, cluster)
    return Launch(cluster.scheduler_address, workers, "Try fewer --workers.")


def _stop(cluster: LocalCluster) -> None:
    async def stop_workers() -> None:
        # Not `close`: in older versions of Dask, one that times out never lets the cluster close.
        nannies = list(cluster.workers.values())
        for nanny in nannies:
            nanny.close_gracefully()  # so that it starts no new worker
        killing = [nanny.kill(timeout=_SECONDS_TO_STOP) for nanny in nannies]
        await asyncio.gather(*killing, return_exceptions=True)

    cluster.sync(stop_workers)
    cluster.close()
