"""The groups of flags that commands share, and the values that their words stand for."""

import json
import re
from collections.abc import Callable, Sequence
from typing import TypedDict

import click

Command = Callable[..., None]

_WORDS = {"true": True, "false": False, "none": None, "null": None}
_TEXT_KEYS = re.compile("key|secret|token|pass|user|name|id", re.IGNORECASE)  # even if all digits


class ClusterFlags(TypedDict):
    workers: int | None
    memory_limit: str | None
    scheduler: str | None
    cluster: str | None
    wait: float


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

# Each is the argument of `Table` of the same name.
table_options = _together(
    click.option(
        "--columns",
        type=_names,
        metavar="A,B",
        help="The names or positions of the columns to use (by default, all that hold numbers).",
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
