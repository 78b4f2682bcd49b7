"""A stream as plain values and arrays, so that later releases can read its pickle.

To add a field: add it to `State`, and add to `_UPGRADES` a function that gives it to old states.
"""

import math
from dataclasses import asdict, dataclass, fields

from dcoreset._execution.settings import Settings
from dcoreset._jobs.arguments import goal_of
from dcoreset._objectives import describe
from dcoreset._result.coreset import Columns
from dcoreset._result.formats import Contents, Upgrade, check_version, saved_objective, upgraded
from dcoreset._sources.labelled.grid import Grid
from dcoreset._stream.buffer import Batch, Buffer
from dcoreset._stream.tree import GrowingTree
from dcoreset._tree.arrays import from_arrays, to_arrays

_WHAT = "This pickled stream"


@dataclass
class State:
    tree: GrowingTree
    buffer: Buffer
    n_rows: int = 0
    width: int = 0  # until the first rows arrive
    columns: Columns = None
    grid: Grid | None = None
    recipe: Contents | None = None  # the options of the first batch's `Table`
    n_features: int = 0  # of an objective that maps rows, once it has mapped some
    weighted: bool = False
    warned: bool = False  # of a column that decides the result


_PLAIN = [one.name for one in fields(State) if one.name not in ("tree", "buffer")]


def to_contents(state: State) -> Contents:
    tree = state.tree
    return {
        "format_version": max(_UPGRADES),
        "objective": describe(tree.objective),
        "loss": tree.objective._code(),
        "goal": asdict(tree.goal),
        "settings": asdict(tree.settings),
        "omit": tree.omit,
        "removable": tree.removable,
        "n_leaves": tree.n_leaves,
        "nodes": {place: to_arrays(node) for place, node in tree.nodes.items()},
        "kept": [tuple(leaf) for leaf in tree.kept],
        "waiting": [tuple(batch) for batch in state.buffer.waiting()],
        "waiting_bytes": state.buffer.n_bytes,
        **{name: getattr(state, name) for name in _PLAIN},
    }


def from_contents(values: Contents) -> State:
    """Rows are copied: the stream writes to them, and they may be shared or read-only."""
    version = check_version(values["format_version"], max(_UPGRADES), _WHAT)
    values = upgraded(values, version, _UPGRADES)
    tree = GrowingTree(
        objective=saved_objective(values["objective"], values["loss"], _WHAT)._matched(
            values["columns"]
        ),
        goal=goal_of(values["goal"]["eps"], values["goal"]["size"]),
        settings=Settings(**values["settings"]),
        omit=values["omit"],
        removable=values["removable"],
        n_leaves=values["n_leaves"],
        nodes={place: from_arrays(arrays) for place, arrays in values["nodes"].items()},
        kept=[Batch(*leaf).copy() for leaf in values["kept"]],
    )
    waiting = [Batch(*batch).copy() for batch in values["waiting"]]
    n_waiting = sum(len(batch.weights) for batch in waiting)
    buffer = Buffer(tree.settings.leaf_bytes, waiting, n_waiting, values["waiting_bytes"])
    return State(tree, buffer, **{name: values[name] for name in _PLAIN})


def _name_the_fields(values: Contents) -> Contents:
    """Version 1 held tuples, and worked out the rows of a leaf by this rule."""
    goal = dict(zip(("eps", "size"), values["goal"], strict=True))
    settings = dict(zip(("leaf_bytes", "fan_in", "spare_rows"), values["settings"], strict=True))
    width = values["rows"].shape[1]
    leaf_rows = width and min(
        max(2**16, 2**19 // width), max(1, settings["leaf_bytes"] // (8 * width))
    )
    return values | {"goal": goal, "settings": settings, "leaf_rows": leaf_rows}


def _size_leaves_by_bytes(values: Contents) -> Contents:
    """Version 2 had leaves of one height, and only the nodes of KDE knew a bound on their error."""
    rows, nodes = values["rows"], values["nodes"]
    if values["objective"]["name"] != "kde":
        nodes = {place: node | {"bound": math.inf} for place, node in nodes.items()}
    return values | {
        "nodes": nodes,
        "waiting": [(rows, values["weights"])] if len(rows) else [],
        "waiting_bytes": rows.nbytes,
        "n_rows": values["n_leaves"] * values["leaf_rows"] + len(rows),
        "width": rows.shape[1],
        "grid": None,
        "recipe": None,
        "warned": False,
    }


# By the version that each one leads to.
_UPGRADES: dict[int, Upgrade] = {2: _name_the_fields, 3: _size_leaves_by_bytes}
