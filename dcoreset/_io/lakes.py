"""Refuse the tables of data lakes: only their logs tell which of their files count."""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from dcoreset._io.file import stat
from dcoreset._io.remote import Address, at_once

if TYPE_CHECKING:
    from fsspec import AbstractFileSystem

_LOGS = {
    "_delta_log": "a Delta",
    ".hoodie": "a Hudi",
    "metadata": "an Iceberg",
    "_spark_metadata": "a Spark streaming",
}
_IN_A_LOG = re.compile(
    r"(.*?)/((?:_delta_log|\.hoodie|_spark_metadata)(?=/|$)"
    r"|metadata(?=/([^/]*\.metadata\.json(\.gz)?|version-hint\.text)$))"
)
# A web server lists nothing, so a log is known by a file in it. Its first bytes must fit too,
# because some servers answer every path with the same page.
_FILES_ON_THE_WEB = {
    "_delta_log": {"00000000000000000000.json": rb'\s*\{\s*"', "_last_checkpoint": rb'\s*\{\s*"'},
    ".hoodie": {"hoodie.properties": rb"#|hoodie"},
    "metadata": {"version-hint.text": rb"\d", "v1.metadata.json": rb'\s*\{\s*"'},
    "_spark_metadata": {"0": rb"v1\s"},
}


def refuse_lakes(
    members: Sequence[Address], starts: Iterable[Address], seen: Iterable[str]
) -> None:
    """Raise if one of `members` lies in a lake table.

    Remote stores are asked only about the folders above `starts`, where their listings began.
    The paths in those listings, which are `seen`, tell about the folders further down.
    """
    local = [member for member in members if member.is_local]
    targets = [member.at(Path(member.path).resolve().as_posix()) for member in local]
    places: dict[str, tuple[Address, str]] = {}
    for start in (*starts, *local, *targets):
        below = start
        for folder in start.parents():
            for log in _LOGS:
                if log != "metadata" or folder.is_local or below.name == "data":
                    places.setdefault(f"{folder.path}/{log}", (folder, log))
            below = folder
    candidates = list(places.values())
    found = [place for place, has in zip(candidates, at_once(_has, candidates), strict=True) if has]
    for root, log in {match.group(1, 2) for match in map(_IN_A_LOG.match, seen) if match}:
        found += [(one.at(root), log) for one in members if one.path.startswith(f"{root}/")][:1]
    if found:
        table, log = found[0]
        raise ValueError(
            f"{table} is {_LOGS[log]} table, whose files may hold deleted or uncommitted rows, as "
            f"only its {log} tells. Open it with {_LOGS[log]} reader and pass the DataFrame, or "
            "export it as plain Parquet."
        )


def _has(place: tuple[Address, str]) -> bool:
    folder, name = place
    log = folder.child(name)
    if log.on_web:
        return any(_begins(log.child(key), start) for key, start in _FILES_ON_THE_WEB[name].items())
    with suppress(FileNotFoundError, NotADirectoryError, PermissionError):
        if name == "metadata":
            return any(map(_IN_A_LOG.match, log.request(_list)))
        return stat(log) is None
    return False


def _list(system: "AbstractFileSystem", path: str) -> list[str]:
    return list(system.ls(path, detail=False))


def _begins(address: Address, pattern: bytes) -> bool:
    with suppress(OSError):  # servers answer for an absent file with all kinds of errors
        head = address.request(lambda system, path: system.cat_file(path, start=0, end=64))
        return re.match(pattern, head) is not None
    return False
