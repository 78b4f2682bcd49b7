"""How a long computation says where it is, and learns that it should stop."""

from collections.abc import Callable
from contextvars import ContextVar

Listener = Callable[[int | None, float | None], None]  # raises to end the computation

listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


def beat(rows: int | None = None, error: float | None = None) -> None:
    """Call this at least twice a second, with the rows chosen so far and their error if known."""
    if listen := listener.get():
        listen(rows, error)
