"""The groups of flags that commands share, and the values that their words stand for."""

import io
import json
import os
import re
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any

import click

if TYPE_CHECKING:
    from distributed import Client

    from dcoreset._io.remote import Address
    from dcoreset._result.coreset import Coreset

Command = Callable[..., None]

_WORDS = {"true": True, "false": False, "none": None, "null": None}
_TEXT_KEYS = re.compile("key|secret|token|pass|user|name|id", re.IGNORECASE)  # even if all digits
# Threads read this many blocks in about the time that worker processes take to start.
_MOST_BLOCKS_ON_THREADS = 8


@dataclass(frozen=True)
class Where:
    """The values of `cluster_options`."""

    workers: int | None
    memory_limit: str | None
    scheduler: str | None
    cluster: str | None
    wait: float
    progress: bool | None

    @classmethod
    def among(cls, flags: dict[str, Any]) -> "Where":
        """Takes them out of a command's flags."""
        return cls(*(flags.pop(field.name) for field in fields(cls)))

    def client(self, n_blocks: int) -> "AbstractContextManager[Client | None]":
        """A cluster if a flag asks for one or the job is long enough to gain; else threads."""
        asked = self.workers, self.memory_limit, self.scheduler, self.cluster
        if all(flag is None for flag in asked) and n_blocks <= _MOST_BLOCKS_ON_THREADS:
            return nullcontext()
        from dcoreset._clusters.connect import connect

        return connect(**{name: value for name, value in vars(self).items() if name != "progress"})


class Reading:
    """What a command's paths and URLs stand for, given its `table_options` or `storage_option`."""

    def __init__(self, sources: Sequence[str], options: dict[str, Any]) -> None:
        self._sources, self._options = sources, options
        self.source = sources[0] if len(sources) == 1 else list(sources)
        self.storage_options = options["storage_options"]

    def place(self, path: str) -> "Address":
        from dcoreset._result.places import place_of

        return place_of(path, self.storage_options)

    def inputs(self, others: Iterable[str | None]) -> "list[Address]":
        """The sources, and those of the `others` that are no names of columns or row numbers."""
        return list(
            map(self.place, [*self._sources, *(one for one in others if one and _is_path(one))])
        )

    def table(self) -> object:
        from dcoreset._table import Table

        return Table(self.source, **self._options)

    def request(self, source: str | None = None) -> object:
        """A table that is not opened yet, so that a coreset can say how to read it."""
        from dcoreset._formats.options import Options
        from dcoreset._table.request import Request

        return Request(source or self.source, None, Options(storage_options=self.storage_options))

    def by_row(self, text: str | None) -> object:
        """A column's name, or a file with a value for each row."""
        return self.request(text) if text and "://" in text else text

    def keys(self, by: str | None) -> object:
        return _names(by) if by and "," in by and not _is_path(by) else self.by_row(by)

    def load(self, path: str) -> "Coreset":
        from dcoreset._result.coreset import load

        return load(path, storage_options=self.storage_options)

    def kept(self, keep: str | None) -> object:
        """Row numbers, as a list or in a file, or a saved coreset."""
        import numpy as np

        from dcoreset._result.places import file_at

        if keep is None:
            return None
        text = keep
        if _is_path(keep):
            if not (file := file_at(self.place(keep))):
                return self.load(keep)
            if (content := file.read(0, file.size)).startswith(b"\x93NUMPY"):
                return np.load(io.BytesIO(content))
            text = content.decode("utf-8-sig", "replace")
        numbers = text.replace(",", " ").split()
        if not all(re.fullmatch(r"-?\d{1,18}", number) for number in numbers):
            raise ValueError(
                f"--keep {self.place(keep).name} is neither row numbers such as 3,17, a file that "
                "holds only such numbers, nor a saved coreset."
            )
        return list(map(int, numbers))


def _is_path(text: str) -> bool:
    return "://" in text or os.path.lexists(os.path.expanduser(text))  # noqa: PTH111


def _together(*options: Callable[[Command], Command]) -> Callable[[Command], Command]:
    def decorate(command: Command) -> Command:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def _separator(text: str) -> str:
    return "\t" if text in ("\\t", "tab") else text


def _header_row(text: str) -> int | bool:
    if text.lower() in _WORDS:
        return bool(_WORDS[text.lower()])
    if not text.isdecimal():
        raise click.BadParameter(f"{text!r} is neither a number of lines nor 'none'.")
    return int(text)


def _storage_options(_: object, __: object, pairs: Sequence[str]) -> dict[str, object]:
    """No message shows a value, which may be a secret."""
    options: dict[str, object] = {}
    for key, sign, value in (pair.partition("=") for pair in pairs):
        if not key or not sign:
            raise click.BadParameter("Write it as K=V, such as anon=true.")
        options[key] = _WORDS.get(value.lower(), value)
        if value.startswith("{") or (value.isdecimal() and not _TEXT_KEYS.search(key)):
            try:
                options[key] = json.loads(value)
            except ValueError:
                raise click.BadParameter(f"The value of {key} is not valid JSON.") from None
    return options


storage_option = click.option(
    "--storage-option",
    "storage_options",
    multiple=True,
    callback=_storage_options,
    metavar="K=V",
    help="For URLs, such as anon=true; V may be a JSON object. Repeat it for more. Never saved.",
)

overwrite = click.option("--overwrite", is_flag=True, help="Replace an earlier output at OUT.")

choosing = _together(
    click.option(
        "--by", metavar="A,B", help="Choose rows for each group of these columns' values."
    ),
    click.option(
        "--keep",
        metavar="ROWS|CORESET",
        help="Rows that must be chosen: numbers such as 3,17, a file of them, or a saved coreset.",
    ),
    click.option("--seed", type=int, metavar="S", help="Another seed gives another sample (0)."),
)

# Each is the argument of `Table` of the same name.
table_options = _together(
    click.option(
        "--columns",
        type=_names,
        metavar="A,B",
        help="The names or positions of the columns to use (by default, all that fit).",
    ),
    click.option(
        "--sample-dims",
        type=_names,
        metavar="A,B",
        help="The names or numbers of the dimensions that are the rows (by default, the first).",
    ),
    click.option("--drop-empty", is_flag=True, help="Leave out columns that hold no value at all."),
    storage_option,
    click.option("--sep", type=_separator, metavar="C", help="A text file's separator, or 'tab'."),
    click.option("--decimal", metavar="C", help="A text file's decimal mark: '.' or ','."),
    click.option("--encoding", metavar="NAME", help="A text file's encoding, such as cp1252."),
    click.option(
        "--header-row",
        type=_header_row,
        metavar="N",
        help="The number of lines above a text file's column names, or 'none' if it has no names.",
    ),
)

cluster_options = _together(
    click.option("--workers", type=click.IntRange(min=1), metavar="N", help="Workers to start."),
    click.option("--memory-limit", metavar="SIZE", help="Each worker's memory, such as 2GB."),
    click.option("--scheduler", metavar="ADDRESS", help="Use this running Dask scheduler."),
    click.option("--cluster", metavar="CONFIG", help="Start the cluster that this file describes."),
    click.option(
        "--wait",
        type=click.FloatRange(min=0),
        default=600,
        metavar="SECONDS",
        help="How long to wait for workers (600).",
    ),
    click.option(
        "--progress/--no-progress",
        default=None,
        help="Show a bar on standard error (by default, on a terminal).",
    ),
)
