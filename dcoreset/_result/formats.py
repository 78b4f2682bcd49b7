"""What each version of the saved format holds, in a Zarr group and in a pickle alike.

A released schema never changes, and a file is read and checked by the schema of its own version.
To add a version: add its schema to `SCHEMAS`, add to `UPGRADES` the function that turns the
contents of the version before into it, and describe it in docs/format.md.
"""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from dcoreset._objectives import BY_NAME, rebuild
from dcoreset._objectives.queries import Loss
from dcoreset._tree.objective import Objective

Contents = dict[str, Any]  # arrays and plain values by name, as they come from a file
Upgrade = Callable[[Contents], Contents]


class NeedsUpgrade(ValueError):
    """What a newer release wrote."""


@dataclass(frozen=True)
class Schema:
    attributes: tuple[str, ...]  # JSON values
    arrays: Mapping[str, tuple[str, ...]]  # with their dimensions, in the checksum's order
    required_arrays: tuple[str, ...]
    typed: bool  # whether arrays keep their own types, which the checksum then covers


_FIRST = Schema(
    attributes=(
        *("objective", "error", "n_rows", "n_omitted", "columns", "total_weight", "spread"),
        *("nan_policy", "weighted", "weights_path"),
    ),
    arrays={
        "indices": ("row",),
        "weights": ("row",),
        "points": ("row", "column"),
        "losses": ("row", "feature"),
        "origin": ("feature",),
        "offset": ("feature",),
        "root": ("component", "feature"),
    },
    required_arrays=("indices", "weights", "points", "origin", "offset"),
    typed=False,
)
_ADDED_IN_2: Contents = {"lost_variance": 0.0, "slack": 0.0, "recipe": {}}
_ADDED_IN_2 |= {"grid": None, "row_labels": None}
_SECOND = Schema(
    attributes=(*_FIRST.attributes, "n_columns", *_ADDED_IN_2),
    arrays={
        **_FIRST.arrays,
        "points_data": ("entry",),
        "points_indices": ("entry",),
        "points_indptr": ("row_edge",),
        "narrow_root": ("component", "root_column"),
        "root_columns": ("root_column",),
    },
    required_arrays=("indices", "weights", "origin", "offset"),
    typed=True,
)
SCHEMAS = {1: _FIRST, 2: _SECOND}
UPGRADES: dict[int, Upgrade] = {  # by the version that each one leads to
    2: lambda contents: contents | _ADDED_IN_2 | {"n_columns": contents["points"].shape[1]},
}


def newest_version() -> int:
    return max(SCHEMAS)


def check_version(version: object, newest: int, what: str) -> int:
    if not isinstance(version, int) or version < 1:
        raise ValueError(f"{what} is damaged: its format version is {version!r}.")
    if version > newest:
        raise NeedsUpgrade(
            f"{what} has format version {version}, which is newer than the {newest} that this "
            "dcoreset reads. Upgrade dcoreset."
        )
    return version


def upgraded(contents: Contents, version: int, upgrades: Mapping[int, Upgrade]) -> Contents:
    """The contents of an earlier version, as the newest one would hold them."""
    for later in sorted(upgrades):
        if later > version:
            contents = upgrades[later](contents)
    return contents


def saved_objective(description: Contents, loss: Loss | None, what: str) -> Objective:
    """New objectives and arguments need no new format, so a known format may hold unknown ones."""
    name = description["name"]
    if name not in BY_NAME:
        unknown = f"the objective {name!r}"
    elif extra := description.keys() - {"name", *inspect.signature(BY_NAME[name]).parameters}:
        unknown = f"the argument {min(extra)!r} of the objective {name!r}"
    else:
        return rebuild(description, loss)
    raise NeedsUpgrade(f"{what} uses {unknown}, which needs a newer release. Upgrade dcoreset.")
