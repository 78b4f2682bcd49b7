"""The settings of the whole process that hold while a task computes."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

import scipy.linalg  # noqa: F401  (its own BLAS must be loaded before the libraries are listed)
from threadpoolctl import ThreadpoolController

from dcoreset._system.allocator import reusing_memory

_lock = threading.Lock()
_settings = ExitStack()
_users = 0


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def tuned_process() -> Iterator[None]:
    """The first thread in changes the settings, and the last one out restores them.

    One BLAS thread is faster when tasks run side by side, and gives the same bits everywhere.
    """
    global _users
    with _lock:
        if _users == 0:
            _settings.enter_context(_controller().limit(limits=1, user_api="blas"))
            _settings.enter_context(reusing_memory())
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if _users == 0:
                _settings.close()
