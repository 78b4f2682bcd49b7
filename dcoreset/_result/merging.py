"""Joining coresets, once they are known to be about the same objective and columns."""

from dcoreset._objectives import describe
from dcoreset._result.coreset import Columns, Coreset, Reading, deliver
from dcoreset._selection.goal import Goal
from dcoreset._tree.objective import Objective
from dcoreset._tree.steps import finish, reproduces


def merge_coresets(parts: list[Coreset], goal: Goal) -> Coreset:
    objective = _shared_objective(parts)
    named = next((part for part in parts if part.columns), parts[0])
    for number, part in enumerate(parts):
        require_same_columns(named, part.columns, part._width, f"Coreset {number}")
    reading = Reading(
        "omit" if any(part._reading.nan_policy == "omit" for part in parts) else "raise",
        any(part._reading.weighted for part in parts),
    )
    summary = finish([part._node for part in parts], objective, goal)
    return deliver(summary, goal, objective, named.columns, reading, stacklevel=4)


def _shared_objective(parts: list[Coreset]) -> Objective:
    """Losses cannot be compared as code, but each coreset holds their values on its rows."""
    live = next((part for part in parts if part.objective._code()), None)
    model = live or parts[0]
    for number, part in enumerate(parts):
        if describe(part.objective) != describe(model.objective):
            raise ValueError(
                f"Coreset {number} was made for {part.objective!r}, and another for "
                f"{model.objective!r}. Only coresets with the same objective can be merged."
            )
        if model._rows.mapped is None or part._width != model._width:
            continue
        same_width = part._rows.features.shape[1] == model._rows.features.shape[1]
        if not same_width or (live and not reproduces(live.objective, part._rows)):
            raise ValueError(
                f"Coreset {number} was made with a different loss than another. "
                "Only coresets with the same objective can be merged."
            )
    return model.objective


def require_same_columns(coreset: Coreset, columns: Columns, width: int, other: str) -> None:
    if width != coreset._width or (columns and coreset.columns not in (None, columns)):
        raise ValueError(
            f"{other} has {width} columns{_listed(columns)}, but the coreset beside it has "
            f"{coreset._width}{_listed(coreset.columns)}. They must be the same columns, "
            "in the same order: choose them with columns=."
        )


def _listed(columns: Columns) -> str:
    if not columns:
        return ""
    return f" ({', '.join(map(str, columns[:12]))}{', ...' * (len(columns) > 12)})"
