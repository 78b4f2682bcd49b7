"""From the command line's cluster flags to a Dask client that has workers."""

import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import dask
from distributed import Client
from distributed.client import FutureCancelledError
from distributed.scheduler import NoWorkerError

from dcoreset._clusters import jobqueue, kubernetes, local, pods, tls
from dcoreset._clusters.config import ClusterFile, parse_memory, read_cluster_file
from dcoreset._clusters.terminal import quiet_logs, say, uninterrupted
from dcoreset._clusters.wait import LONGEST_WAIT, Launch, find_scheduler, wait_for_workers

_SECONDS_TO_RESTART_A_WORKER = 60


@contextmanager
def connect(
    *,
    scheduler: str | None = None,
    cluster: str | None = None,
    workers: int | None = None,
    memory_limit: str | None = None,
    wait: float = 600.0,
) -> Iterator[Client]:
    """Yield a client with at least one worker, and stop on exit whatever was started for it.

    The arguments are the command line's flags. A `scheduler` is left running.
    """
    _check_flags(scheduler, cluster, workers, memory_limit, wait)
    try:
        limit = None if memory_limit is None else parse_memory(memory_limit)
    except ValueError as error:
        raise ValueError(f"--memory-limit {error}") from None
    file = None if cluster is None else read_cluster_file(cluster)

    stack = ExitStack()
    try:
        # A scheduler of ours that has lost all its workers, to a wall time for one, gives up too.
        patience = min(max(wait, _SECONDS_TO_RESTART_A_WORKER), LONGEST_WAIT)
        key = "distributed.scheduler.no-workers-timeout"
        stack.enter_context(dask.config.set({key: dask.config.get(key, None) or patience}))
        stack.enter_context(dask.config.set(file.dask_config if file else {}))
        stack.enter_context(quiet_logs())
        tls.ForgetErrors().setup()
        since = time.monotonic()
        if scheduler is None:
            launch = _start(stack, file, workers, limit, wait)
        elif job := pods.JOBS_SCHEDULER.fullmatch(scheduler):
            pods.report_troubles(stack, *job.groups())
            say(f"Waiting up to {wait:g} s for the scheduler.")  # a DaskJob's Pod may start first
            find_scheduler(scheduler, since + wait)
            launch = Launch(scheduler, None, pods.ADVICE)
        else:
            launch = find_scheduler(scheduler)
        with uninterrupted():
            client = Client(launch.address)
            stack.callback(client.close)
        if scheduler is None and launch.address.startswith("tls:"):
            client.register_plugin(tls.ForgetErrors())
        wait_for_workers(client, launch, wait, since)
        yield client
    except NoWorkerError as error:
        raise TimeoutError(
            f"No worker has been able to work for {error.timeout:g} s. They may have run out of "
            "wall time or memory: give them more, and use --checkpoint to keep finished work."
        ) from error
    except FutureCancelledError as error:
        raise ConnectionError(
            f"The scheduler is gone or has dropped the work ({error.reason}). Run again, and use "
            "--checkpoint to keep finished work."
        ) from error
    finally:
        with uninterrupted():
            stack.close()


def _check_flags(
    scheduler: str | None,
    cluster: str | None,
    workers: int | None,
    memory_limit: str | None,
    wait: float,
) -> None:
    starting = {"--cluster": cluster, "--workers": workers, "--memory-limit": memory_limit}
    given = " and ".join(flag for flag, value in starting.items() if value is not None)
    if scheduler is not None and given:
        raise ValueError(
            f"--scheduler uses a cluster that is already running, so {given} cannot apply. "
            "Leave out one or the other."
        )
    if workers is not None and workers < 1:
        raise ValueError(f"--workers must be at least 1, but is {workers}.")
    if not wait >= 0:
        raise ValueError(f"--wait must be 0 or more seconds, but is {wait}.")


def _start(
    stack: ExitStack,
    file: ClusterFile | None,
    workers: int | None,
    memory_limit: int | None,
    wait: float,
) -> Launch:
    if file is None or file.kind == "local":
        return local.start(stack, workers, memory_limit)
    if file.kind == "jobqueue":
        return jobqueue.start(stack, file.document, workers, memory_limit)
    if memory_limit is not None:
        raise ValueError(
            "--memory-limit does not apply to Kubernetes. Set the worker's resources in "
            f"{file.document.path}."
        )
    return kubernetes.start(stack, file.document, workers, wait)
