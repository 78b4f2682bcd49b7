"""From the command line's cluster flags to a Dask client that has workers."""

import math
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from dask.utils import parse_bytes
from distributed import Client

from dcoreset._execution import cluster_local
from dcoreset._execution.cluster_terminal import quiet_logs, say, uninterrupted


@contextmanager
def connect(
    *,
    scheduler: str | None = None,
    cluster: str | None = None,
    workers: int | None = None,
    memory_limit: str | None = None,
    wait: float = 600.0,
) -> Iterator[Client]:
    """Yield a client with at least one worker, and stop on exit whatever was started for it."""
    if scheduler is not None and (cluster, workers, memory_limit) != (None, None, None):
        raise ValueError(
            "--scheduler cannot be combined with --cluster, --workers, --memory-limit."
        )
    if cluster is not None:
        raise ValueError("--cluster is not supported yet.")
    limit = None if memory_limit is None else parse_bytes(memory_limit)
    stack = ExitStack()
    try:
        stack.enter_context(quiet_logs())
        address = scheduler or cluster_local.start(stack, workers, limit)
        client = Client(address, timeout=10)
        stack.callback(client.close)
        deadline = time.monotonic() + (wait if math.isfinite(wait) else 1e9)
        if not client.nthreads():
            say(f"Waiting up to {wait:g} s for workers.")
        while not client.nthreads():
            if time.monotonic() > deadline:
                raise TimeoutError(f"No worker joined {address} within {wait:g} s.")
            time.sleep(0.1)
        yield client
    finally:
        with uninterrupted():
            stack.close()
