"""Running a graph on a Dask client or a local scheduler, with progress and clean cancellation."""

import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from contextvars import Context, copy_context
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Final

import dask.config
from dask import threaded
from dask.base import get_scheduler
from dask.callbacks import Callback, local_callbacks
from dask.system import CPU_COUNT

from dcoreset._execution.listening import (
    in_this_process,
    is_named,
    latest_report,
    on_workers,
    wrapped,
)
from dcoreset._execution.progress import Progress, showing
from dcoreset._formats.internals import needed_tasks
from dcoreset._formats.plan import Key
from dcoreset._formats.source import Graph

if TYPE_CHECKING:
    from distributed import Client, Scheduler

_POLL_SECONDS = 0.5  # often enough for the eye and for Ctrl-C, and no load on the scheduler


@dataclass(frozen=True)
class Runner:
    client: "Client | None"
    get: Callable[..., Any]
    progress: bool | None

    @classmethod
    def of(cls, client: "Client | None", progress: bool | None) -> "Runner":
        """`client`, else the current one, else Dask's configured scheduler."""
        if progress is not None and not isinstance(progress, bool):
            raise TypeError(f"progress must be True, False or None, not {progress!r}.")
        if client is None:
            # Asking Dask imports `distributed`, which is slow, and only it can hold a client.
            chosen = "distributed" in sys.modules or dask.config.get("scheduler", None)
            get = (chosen and get_scheduler()) or threaded.get
            owner = getattr(get, "__self__", None)
            return cls(owner if _is_client(owner) else None, get, progress)
        if not _is_client(client):
            raise TypeError(
                f"client must be a distributed.Client, not {client!r}. "
                "For an address or a cluster, pass Client(it)."
            )
        if client.status != "running":
            raise ValueError(f"The client is {client.status}. Pass one that is running.")
        return cls(client, client.get, progress)

    @contextmanager
    def as_current(self) -> Iterator[None]:
        """While a table is opened, send here whatever Dask computes, such as chunk sizes."""
        current = nullcontext() if self.client is None else self.client.as_current()
        with current, self.clock("opening the data"):
            yield

    def clock(self, label: str) -> AbstractContextManager[object]:
        """Show that work outside a graph goes on."""
        return showing(label, self.progress)

    def run(self, graph: Graph, key: Key, label: str, counted: str, total: int) -> object:
        """Compute `key`. The `total` tasks named `counted` read, and those above them solve."""
        with showing(label, self.progress, total) as progress:
            graph = needed_tasks(graph, [key])
            if self.client is None:
                return self._locally(graph, key, counted, progress)
            return self._on_cluster(graph, key, counted, progress)

    def _locally(self, graph: Graph, key: Key, counted: str, progress: Progress) -> object:
        def count(done: Key, *_: object) -> None:
            progress.done += is_named(done, counted)

        counting = Callback(posttask=count) if progress.is_shown else nullcontext()
        is_default = self.get is threaded.get and dask.config.get("pool", None) is None
        get = _get_on_threads if is_default else self.get
        with in_this_process(progress) as wrap, counting:
            return get(wrapped(graph, key, counted, wrap), key)

    def _on_cluster(self, graph: Graph, key: Key, counted: str, progress: Progress) -> object:
        assert self.client is not None
        (future,) = self.get(wrapped(graph, key, counted, on_workers(progress)), [key], sync=False)
        try:
            while not _settles(future):
                if progress.is_shown:  # futures of the leaves would keep every leaf in memory
                    unfinished, report = self.client.run_on_scheduler(_status, key, counted)
                    if unfinished is not None:
                        progress.done = progress.total - unfinished
                    progress.note(*report)
            return future.result()
        except BaseException:
            with suppress(Exception):  # the cluster may be gone already
                future.cancel()
            raise
        finally:
            future.release()


def _is_client(candidate: object) -> bool:
    distributed = sys.modules.get("distributed")
    return distributed is not None and isinstance(candidate, distributed.Client)


def _get_on_threads(graph: Graph, key: Key) -> object:
    """Dask's threaded scheduler, in a thread of its own, since it waits without a limit."""
    n_threads = dask.config.get("num_workers", None) or CPU_COUNT
    pool = ThreadPoolExecutor(n_threads, initializer=_adopt, initargs=(copy_context(),))
    scheduler = ThreadPoolExecutor(1)
    try:
        with local_callbacks() as callbacks:
            future = scheduler.submit(threaded.get, graph, key, pool=pool, callbacks=callbacks)
            while not _settles(future):
                pass
            return future.result()
    finally:
        pool.shutdown(wait=False)  # it takes no more tasks, which ends the scheduler too
        scheduler.shutdown(wait=False)


def _adopt(context: Context) -> None:
    """As in Dask's own pool, the caller's `np.errstate` and the like hold in every task."""
    for variable, value in context.items():
        variable.set(value)


def _settles(future: Any) -> bool:
    """Wait for a moment only: Python may sleep through a Ctrl-C, and act on it when it wakes."""
    with suppress(TimeoutError):
        future.exception(timeout=_POLL_SECONDS)
    return bool(future.done())


def _status(root: Key, counted: str, dask_scheduler: "Scheduler") -> tuple[int | None, object]:
    """How many of the counted tasks are unfinished, if they have arrived, and the root's report."""
    group = dask_scheduler.task_groups.get(counted)
    pending: Final = ("waiting", "queued", "no-worker", "processing")
    unfinished = None if group is None else sum(group.states[state] for state in pending)
    return unfinished, latest_report(root, dask_scheduler)
