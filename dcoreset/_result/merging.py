"""Joining coresets, once they are known to be about the same objective and columns."""

from dataclasses import replace
from itertools import accumulate

import numpy as np

from dcoreset._objectives import describe
from dcoreset._result.coreset import Columns, Coreset, Reading, deliver
from dcoreset._selection.goal import Goal
from dcoreset._sources.labelled.grid import require_same_grid
from dcoreset._tree.objective import Objective
from dcoreset._tree.steps import Summary, finish, reproduces

_SAME_NUMBERS = (
    " scale=True and KDE() take other numbers from each table: summarize later ones with the first "
    "coreset's objective."
)


def merge_coresets(parts: list[Coreset], goal: Goal) -> Coreset:
    named = next((part for part in parts if part.columns), parts[0])
    grid = next((part._reading.grid for part in parts if part._reading.grid), None)
    for number, part in enumerate(parts):
        known, found = (named._width, named.columns), (part._width, part.columns)
        require_same_columns(known, found, f"Coreset {number}", "the coreset beside it")
        require_same_grid(grid, part._reading.grid, f"Coreset {number}")
    objective = _shared_objective(parts, named)
    summary = finish([part._node for part in parts], objective, goal)
    reading = replace(_reading(parts, summary), grid=grid)
    return deliver(summary, goal, objective, named.columns, reading, stacklevel=4)


def _reading(parts: list[Coreset], summary: Summary) -> Reading:
    """How to read the parts' sources as one table, and the labels of the rows that were kept."""
    readings = [part._reading for part in parts]
    reading = Reading(
        "omit" if any(one.nan_policy == "omit" for one in readings) else "raise",
        any(one.weighted for one in readings),
        recipe=readings[0].recipe if all(r.recipe == readings[0].recipe for r in readings) else {},
    )
    if not all(one.row_labels for one in readings):
        return reading
    starts = accumulate((part.n_rows for part in parts), initial=0)
    rows = np.concatenate([p.indices + start for p, start in zip(parts, starts, strict=False)])
    labels = [label for one in readings for label in one.row_labels or ()]
    assert summary.node.rows is not None
    return replace(
        reading, row_labels=[labels[i] for i in rows.searchsorted(summary.node.rows.indices)]
    )


def _shared_objective(parts: list[Coreset], named: Coreset) -> Objective:
    """Losses cannot be compared as code, but each coreset holds their values on its rows."""
    live = next((part for part in parts if part.objective._code()), None)
    model = live or named
    for number, part in enumerate(parts):
        if describe(part.objective) != describe(model.objective):
            from_data = {"scale", "bandwidth"} & describe(model.objective).keys()
            raise ValueError(
                f"Coreset {number} was made for {part.objective!r}, and another for "
                f"{model.objective!r}. Only coresets with the same objective can be merged."
                + _SAME_NUMBERS
                * bool(from_data)
            )
        if model._rows.mapped is None:
            continue
        same_width = part._rows.features.shape[1] == model._rows.features.shape[1]
        if not same_width or (live and not reproduces(live.objective, part._rows)):
            raise ValueError(
                f"Coreset {number} was made with a different loss than another. "
                "Only coresets with the same objective can be merged."
            )
    return model.objective


def require_same_columns(
    known: tuple[int, Columns], found: tuple[int, Columns], what: str, beside: str
) -> None:
    """Each side is a width and its labels. Columns without labels go by position."""
    (known_width, known_columns), (width, columns) = known, found
    if width == known_width and not (columns and known_columns and columns != known_columns):
        return
    pairs = zip(columns or (), known_columns or (), strict=False)
    first = next((f" It has {a!r} in the place of {b!r}." for a, b in pairs if a != b), "")
    raise ValueError(
        f"{what} has {width} columns{_listed(columns)}, but {beside} has {known_width}"
        f"{_listed(known_columns)}.{first} They must be the same columns, in the same order: "
        "choose them with Table(source, columns=...)."
    )


def _listed(columns: Columns) -> str:
    if not columns:
        return ""
    return f" ({', '.join(map(str, columns[:12]))}{', ...' * (len(columns) > 12)})"
