"""Turning warnings, errors and signals into one line each and an exit status."""

import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import click

MISMATCH, BAD_INPUT, INTERRUPTED = 1, 2, 130


@contextmanager
def reported() -> Iterator[None]:
    try:
        with warnings.catch_warnings(), _signals_as_interrupts():
            warnings.showwarning = _show_warning
            yield
    except KeyboardInterrupt:
        click.echo("Interrupted.", err=True)
        sys.exit(INTERRUPTED)
    except (click.ClickException, BrokenPipeError):
        raise
    except Exception as error:
        click.echo(f"Error: {_message(error)}", err=True)
        sys.exit(BAD_INPUT)


def _message(error: Exception) -> str:
    kind = type(error).__name__
    if kind == "KilledWorker":
        return (
            "Workers kept dying on the same block, most likely for lack of memory. "
            "Raise --memory-limit, or store the data in chunks of fewer rows."
        )
    expected = isinstance(error, ValueError | TypeError | OSError | ImportError)
    text = str(error) if expected else f"{kind}: {error}"
    return " ".join([text, *getattr(error, "__notes__", [])])


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    click.echo(f"Warning: {message}", err=True)


@contextmanager
def _signals_as_interrupts() -> Iterator[None]:
    """Batch systems and closing terminals must also release the cluster. `nohup` is respected."""
    numbers = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    if threading.current_thread() is not threading.main_thread():
        numbers = []
    numbers = [number for number in numbers if signal.getsignal(number) == signal.SIG_DFL]
    for number in numbers:
        signal.signal(number, signal.default_int_handler)
    try:
        yield
    finally:
        for number in numbers:
            signal.signal(number, signal.SIG_DFL)
