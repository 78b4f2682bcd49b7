"""Joining coresets, once they are known to be about the same objective and columns."""

from dataclasses import replace
from itertools import accumulate

import numpy as np

from dcoreset._objectives import describe
from dcoreset._result.coreset import Coreset, Reading, deliver
from dcoreset._selection.goal import Goal, Place
from dcoreset._system.threads import tuned_process
from dcoreset._tree.node import Node, join
from dcoreset._tree.objective import Objective
from dcoreset._tree.steps import Summary, finish, reproduces

# Joining truncated scatters costs the cube of their factors' lines: a second for this many.
_MOST_LINES = 2048


def merge_coresets(parts: list[Coreset], goal: Goal) -> Coreset:
    header = parts[0]._header
    for number, part in enumerate(parts[1:], start=1):
        header = header.joined(part._header, f"Coreset {number}", "the coreset before it")
    recipe = {
        name: value
        for name, value in header.recipe.items()
        if all(part._header.recipe.get(name) == value for part in parts)
    }
    header = replace(header, recipe=recipe)
    objective = _shared_objective(parts)
    nodes = [part._node for part in parts]
    if objective._is_bound(header.width):
        nodes = _joined_in_groups(nodes, objective, goal)
    summary = finish(nodes, objective, goal)
    omits = any(part._reading.nan_policy == "omit" for part in parts)
    weighted = any(part._reading.weighted for part in parts)
    labels = _row_labels(parts, summary)
    reading = Reading(header, "omit" if omits else "raise", weighted, row_labels=labels)
    return deliver(summary, goal, objective, reading)


@tuned_process()
def _joined_in_groups(nodes: list[Node], objective: Objective, goal: Goal) -> list[Node]:
    """Fewer nodes with all the same rows, so that the cost of a merge is linear in its parts."""
    n_rows = sum(node.n_rows for node in nodes)
    while len(nodes) > 2:
        scatters = [node.moments and node.moments.scatter for node in nodes]
        n_lines = sum(len(scatter.factor) for scatter in scatters if scatter)
        if n_lines <= _MOST_LINES:
            break
        size = max(2, len(nodes) * _MOST_LINES // (2 * n_lines))
        starts = range(0, len(nodes), size)
        place = Place(goal, len(starts), n_rows)
        nodes = [join(nodes[start : start + size], objective, place) for start in starts]
    return nodes


def _row_labels(parts: list[Coreset], summary: Summary) -> list[str] | None:
    """Those of the rows that were kept, if every part has some."""
    labels = [label for part in parts for label in part._reading.row_labels or ()]
    if len(labels) != sum(map(len, parts)):
        return None
    starts = accumulate((part.n_rows for part in parts), initial=0)
    rows = np.concatenate([p.indices + start for p, start in zip(parts, starts, strict=False)])
    assert summary.node.rows is not None
    return [labels[i] for i in rows.searchsorted(summary.node.rows.indices)]


def _shared_objective(parts: list[Coreset]) -> Objective:
    """Losses cannot be compared as code, but each coreset holds their values on its rows."""
    live = next((part for part in parts if part.objective._code()), None)
    model = live or next((part for part in parts if part.columns), parts[0])
    wanted = describe(model.objective)
    for number, part in enumerate(parts):
        if describe(part.objective) != wanted:
            hint = (
                " scale=True and KDE() take other numbers from each table: summarize later ones "
                "with the first coreset's objective."
            )
            raise ValueError(
                f"Coreset {number} was made for {part.objective!r}, and another for "
                f"{model.objective!r}. Only coresets with the same objective can be merged."
                + (hint if "scale" in wanted or "bandwidth" in wanted else "")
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
