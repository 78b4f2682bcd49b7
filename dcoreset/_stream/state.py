"""A stream as plain values and arrays, so that later releases can read its pickle.

To add a field: add it to `State`, and add to `_UPGRADES` a function that gives it to old states.
"""

import math
from dataclasses import asdict, dataclass, field, fields

from dcoreset._execution.settings import Settings
from dcoreset._formats.header import Header
from dcoreset._jobs.arguments import goal_of
from dcoreset._objectives import describe
from dcoreset._result.formats import Contents, Upgrade, check_version, saved_objective, upgraded
from dcoreset._stream.buffer import Batch, Buffer
from dcoreset._stream.tree import GrowingTree
from dcoreset._tree.arrays import from_arrays, to_arrays

_WHAT = "This pickled stream"


@dataclass
class State:
    tree: GrowingTree
    buffer: Buffer
    n_rows: int = 0
    header: Header = field(default_factory=lambda: Header(0))  # until the first rows arrive
    n_features: int = 0  # of an objective that maps rows, once it has mapped some
    weighted: bool = False
    warned: bool = False  # of a column that decides the result


_PLAIN = [one.name for one in fields(State) if one.name not in ("tree", "buffer", "header")]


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
        "nodes": {address: to_arrays(node) for address, node in tree.nodes.items()},
        "kept": [tuple(leaf) for leaf in tree.kept],
        "waiting": [tuple(batch) for batch in state.buffer.waiting()],
        "waiting_bytes": state.buffer.n_bytes,
        "header": vars(state.header),
        **{name: getattr(state, name) for name in _PLAIN},
    }


def from_contents(values: Contents) -> State:
    """Rows are copied: the stream writes to them, and they may be shared or read-only."""
    version = check_version(values["format_version"], max(_UPGRADES), _WHAT)
    values = upgraded(values, version, _UPGRADES)
    header = Header(**values["header"])
    objective = saved_objective(values["objective"], values["loss"], _WHAT)
    tree = GrowingTree(
        objective=objective._matched(header.columns),
        goal=goal_of(values["goal"]["eps"], values["goal"]["size"]),
        settings=Settings(**values["settings"]),
        omit=values["omit"],
        removable=values["removable"],
        n_leaves=values["n_leaves"],
        nodes={address: from_arrays(arrays) for address, arrays in values["nodes"].items()},
        kept=[Batch(*leaf).copy() for leaf in values["kept"]],
    )
    waiting = [Batch(*batch).copy() for batch in values["waiting"]]
    n_waiting = sum(len(batch.weights) for batch in waiting)
    buffer = Buffer(tree.settings.leaf_bytes, waiting, n_waiting, values["waiting_bytes"])
    return State(tree, buffer, header=header, **{name: values[name] for name in _PLAIN})


def _from_version_1(values: Contents) -> Contents:
    """It held tuples and leaves of one height, and only KDE's nodes knew a bound on their error."""
    settings = dict(zip(("leaf_bytes", "fan_in", "spare_rows"), values["settings"], strict=True))
    rows, nodes, width = values["rows"], values["nodes"], values["rows"].shape[1]
    fitting = width and max(1, settings["leaf_bytes"] // (8 * width))
    leaf_rows = width and min(max(2**16, 2**19 // width), fitting)
    if values["objective"]["name"] != "kde":
        nodes = {address: node | {"bound": math.inf} for address, node in nodes.items()}
    return values | {
        "goal": dict(zip(("eps", "size"), values["goal"], strict=True)),
        "settings": settings,
        "nodes": nodes,
        "waiting": [(rows, values["weights"])] if len(rows) else [],
        "waiting_bytes": rows.nbytes,
        "n_rows": values["n_leaves"] * leaf_rows + len(rows),
        "header": {"width": width, "columns": values["columns"]},
        "warned": False,
    }


_UPGRADES: dict[int, Upgrade] = {2: _from_version_1}  # by the version that each one leads to
