"""What starting and stopping a cluster has to do with the terminal: notices, logs and signals."""

import logging
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

import dask

_SIGNALS = [getattr(signal, n) for n in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, n)]


def say(notice: str) -> None:
    """Write a line to stderr. A terminal that has hung up must not stop the clean-up."""
    with suppress(OSError):
        print(notice, file=sys.stderr, flush=True)


def count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"


def first_cause(error: BaseException) -> str:
    """The message at the bottom of a chain such as "Cluster failed to start"."""
    while error.__cause__ is not None and str(error.__cause__):
        error = error.__cause__
    return str(error) or type(error).__name__


def logs_are_wanted() -> bool:
    """Whether the user has configured Dask's logging, in either of the places that Dask reads."""
    return any(dask.config.get(key, None) for key in ("logging", "distributed.logging"))


@contextmanager
def quiet_logs() -> Iterator[None]:
    """Mute Dask and the libraries beneath it: what matters arrives as an exception anyway."""
    before = logging.root.manager.disable
    if not logs_are_wanted():
        logging.disable(logging.CRITICAL)
    try:
        yield
    finally:
        logging.disable(before)


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Put off Ctrl-C, SIGTERM and SIGHUP until the block ends, and then restore their handlers.

    A cluster that is interrupted half started or half stopped leaves processes and jobs behind.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    arrived: list[int] = []
    handlers = {n: signal.signal(n, lambda number, _: arrived.append(number)) for n in _SIGNALS}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        if arrived:
            signal.raise_signal(arrived[0])


@contextmanager
def children_deaf_to_ctrl_c() -> Iterator[None]:
    """Keep Ctrl-C and hang-ups from the threads started here, and from the processes they start.

    A terminal signals the whole process group, and each worker would print a traceback. A blocked
    signal is inherited, so it also covers a worker that is still importing, or is restarted later.
    """
    with ExitStack() as stack:
        if sys.platform != "win32":
            from multiprocessing import resource_tracker

            mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGHUP})
            stack.callback(signal.pthread_sigmask, signal.SIG_SETMASK, mask)
            resource_tracker.ensure_running()  # a hang-up would kill it; its start unblocks SIGINT
            signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        yield
