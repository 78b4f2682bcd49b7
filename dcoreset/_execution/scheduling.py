"""Running a graph on a Dask client or a local scheduler, with progress and clean cancellation."""

import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Final

import dask.config
from dask import threaded
from dask.base import get_scheduler
from dask.callbacks import Callback

from dcoreset._execution.progress import progress_bar
from dcoreset._sources.internals import needed_tasks
from dcoreset._sources.plan import Key
from dcoreset._sources.source import Graph

if TYPE_CHECKING:
    from distributed import Client, Future, Scheduler

_POLL_SECONDS = 0.5  # often enough for the eye, and no load on the scheduler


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

    def as_current(self) -> AbstractContextManager[object]:
        """Send here whatever Dask computes on the side, such as unknown chunk sizes."""
        return nullcontext() if self.client is None else self.client.as_current()

    def run(self, graph: Graph, key: Key, label: str, counted: str, total: int) -> object:
        """Compute `key`. Progress is the finished share of the `total` tasks named `counted`."""
        graph = needed_tasks(graph, [key])
        with progress_bar(label, total, self.progress) as bar:
            if self.client is not None:
                return self._on_cluster(graph, key, counted, bar)
            if bar is None:
                return self.get(graph, key)

            def tick(done: Key, *_: object) -> None:
                bar.update(int(isinstance(done, tuple) and done[0] == counted))

            with Callback(posttask=tick):
                return self.get(graph, key)

    def _on_cluster(self, graph: Graph, key: Key, counted: str, bar: Any) -> object:
        assert self.client is not None
        (future,) = self.get(graph, [key], sync=False)
        try:
            # Futures of the leaves would tell the progress, but keep every leaf in memory.
            while bar is not None and not _settles(future):
                unfinished = self.client.run_on_scheduler(_unfinished, counted)
                bar.update(0 if unfinished is None else max(bar.total - unfinished - bar.n, 0))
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


def _settles(future: "Future[object]") -> bool:
    with suppress(TimeoutError):
        future.exception(timeout=_POLL_SECONDS)
    return bool(future.done())


def _unfinished(name: str, dask_scheduler: "Scheduler") -> int | None:
    group = dask_scheduler.task_groups.get(name)
    pending: Final = ("waiting", "queued", "no-worker", "processing")
    return None if group is None else sum(group.states[state] for state in pending)
