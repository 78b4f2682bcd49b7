"""Giving each task a listener for its beats, which reports them and ends unwanted work.

Neither Python nor Dask can stop a running thread, so a task that nobody waits for stops itself.
"""

import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from contextvars import Context, copy_context
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

from dask.task_spec import Task

from dcoreset._execution.progress import Progress
from dcoreset._formats.plan import Key
from dcoreset._formats.source import Graph
from dcoreset._system.heartbeat import Listener, listener
from dcoreset._system.threads import tuned_process

if TYPE_CHECKING:
    from distributed import Scheduler

_TOPIC = "dcoreset-progress"  # one for all runs, since a scheduler never forgets a topic
_SECONDS_BETWEEN_REPORTS = 0.25  # a solver may beat thousands of times a second

Wrap = Callable[[Task, bool], Callable[..., object]]  # takes a task, and whether it is the root


def is_named(key: Key, name: str) -> bool:
    return isinstance(key, tuple) and key[0] == name


def wrapped(graph: Graph, root: Key, leaves: str, wrap: Wrap) -> Graph:
    """The graph with new functions from `root` down to the tasks named `leaves`."""
    graph, waiting, seen = dict(graph), [root], {root}
    while waiting:
        key = waiting.pop()
        if not isinstance(task := graph[key], Task):  # data that the tasks share
            continue
        graph[key] = Task(key, wrap(task, key == root), *task.args)
        if not is_named(key, leaves):
            waiting.extend(task.dependencies - seen)  # several roots share their children
            seen |= task.dependencies
    return graph


@contextmanager
def in_this_process(progress: Progress) -> Iterator[Wrap]:
    """Wraps tasks so that they end at their first beat after this block does."""
    has_ended = False

    def listen(is_root: bool, rows: int | None, error: float | None) -> None:
        if has_ended:
            raise CancelledError
        if is_root:
            progress.note(rows, error)

    with tuned_process():
        context = copy_context()
        try:
            yield lambda task, is_root: _Local(task.func, context, partial(listen, is_root))
        finally:
            has_ended = True


@dataclass(frozen=True)
class _Local:
    function: Callable[..., object]
    context: Context
    listen: Listener

    def __call__(self, *arguments: object) -> object:
        context = self.context.copy()
        context.run(listener.set, self.listen)
        return context.run(self.function, *arguments)

    def __reduce__(self) -> tuple[object, ...]:
        """Sent to another process, as by Dask's "processes" scheduler, it is the bare function."""
        return partial, (self.function,)


def on_workers(progress: Progress) -> Wrap:
    """Wraps tasks so that they end at their first beat after the scheduler has cancelled them."""
    return lambda task, is_root: partial(
        _run_on_worker, task.func, task.key, is_root and progress.is_shown
    )


def latest_report(root: Key, scheduler: "Scheduler") -> tuple[int | None, float | None]:
    """The rows and the error that the task `root` has last told of."""
    events: Any = scheduler.get_events(_TOPIC)
    reports = (report for _, report in reversed(events) if report["root"] == str(root))
    return next(((report["rows"], report["error"]) for report in reports), (None, None))


def _run_on_worker(
    function: Callable[..., object], key: Key, reports: bool, *args: object
) -> object:
    from distributed import Reschedule, get_worker

    worker, progress, due = get_worker(), Progress(), 0.0

    def listen(rows: int | None, error: float | None) -> None:
        nonlocal due
        task = worker.state.tasks.get(key)
        if task is None or task.state == "cancelled":
            raise Reschedule  # unlike an error, harmless if the task is wanted again by now
        progress.note(rows, error)
        if reports and progress.rows is not None and time.monotonic() >= due:
            due = time.monotonic() + _SECONDS_BETWEEN_REPORTS
            error = None if progress.error is None else float(progress.error)
            worker.log_event(_TOPIC, {"root": str(key), "rows": int(progress.rows), "error": error})

    context = copy_context()
    context.run(listener.set, listen)
    return context.run(function, *args)
