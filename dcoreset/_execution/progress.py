"""A progress bar for terminals and notebooks that keeps out of logs and short work."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from typing import Any

_DELAY_SECONDS = 1.0  # shorter work needs no bar
_SECONDS_BETWEEN_LOGS = 10  # where nobody watches, each update stays as a line


@contextmanager
def progress_bar(label: str, total: int, wanted: bool | None) -> Iterator[Any]:
    """A tqdm bar, or None. Left to decide, it appears after a second, and only to a person."""
    notebook = _in_notebook()
    watched = notebook or (sys.stderr is not None and sys.stderr.isatty())
    if not (watched if wanted is None else wanted):
        yield None
        return
    if notebook and find_spec("ipywidgets"):
        from tqdm.notebook import tqdm
    else:
        from tqdm import tqdm
    with tqdm(
        desc=label,
        total=total,
        unit="block",
        miniters=0,
        delay=0 if wanted else _DELAY_SECONDS,
        mininterval=0.1 if watched else _SECONDS_BETWEEN_LOGS,
        # Notebooks paint standard error as a warning.
        file=sys.stdout if notebook else sys.stderr,
    ) as bar:
        yield bar
        bar.update(total - bar.n)


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")
