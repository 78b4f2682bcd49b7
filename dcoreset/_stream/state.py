"""A stream as plain values and arrays, so that later releases can read its pickle.

To add a field: add it to `State`, and add to `_UPGRADES` a function that gives it to old states.
"""

from dataclasses import asdict, dataclass

from dcoreset._execution.settings import Settings
from dcoreset._jobs.arguments import goal_of
from dcoreset._objectives import describe
from dcoreset._result.coreset import Columns
from dcoreset._result.formats import Contents, Upgrade, check_version, saved_objective, upgraded
from dcoreset._stream.buffer import Batch, Buffer
from dcoreset._stream.tree import GrowingTree
from dcoreset._tree.arrays import from_arrays, to_arrays

_WHAT = "This pickled stream"


@dataclass
class State:
    tree: GrowingTree
    buffer: Buffer  # of no width until the first rows arrive
    columns: Columns = None
    n_features: int = 0  # of an objective that maps rows, once it has mapped some
    weighted: bool = False

    @property
    def n_rows(self) -> int:
        return self.tree.n_leaves * self.buffer.leaf_rows + self.buffer.n_waiting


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
        "leaf_rows": state.buffer.leaf_rows,
        "rows": state.buffer.waiting.rows,
        "weights": state.buffer.waiting.weights,
        "columns": state.columns,
        "n_features": state.n_features,
        "weighted": state.weighted,
    }


def from_contents(values: Contents) -> State:
    """Rows are copied: the stream writes to them, and they may be shared or read-only."""
    version = check_version(values["format_version"], max(_UPGRADES), _WHAT)
    values = upgraded(values, version, _UPGRADES)
    tree = GrowingTree(
        objective=saved_objective(values["objective"], values["loss"], _WHAT),
        goal=goal_of(values["goal"]["eps"], values["goal"]["size"]),
        settings=Settings(**values["settings"]),
        omit=values["omit"],
        removable=values["removable"],
        n_leaves=values["n_leaves"],
        nodes={place: from_arrays(arrays) for place, arrays in values["nodes"].items()},
        kept=[Batch(*leaf).copy() for leaf in values["kept"]],
    )
    buffer = Buffer(values["leaf_rows"], Batch(values["rows"], values["weights"]).copy())
    return State(tree, buffer, values["columns"], values["n_features"], values["weighted"])


def _name_the_fields(values: Contents) -> Contents:
    """Version 1 held tuples, and worked out the rows of a leaf by this rule."""
    goal = dict(zip(("eps", "size"), values["goal"], strict=True))
    settings = dict(zip(("leaf_bytes", "fan_in", "spare_rows"), values["settings"], strict=True))
    width = values["rows"].shape[1]
    leaf_rows = width and min(
        max(2**16, 2**19 // width), max(1, settings["leaf_bytes"] // (8 * width))
    )
    return values | {"goal": goal, "settings": settings, "leaf_rows": leaf_rows}


_UPGRADES: dict[int, Upgrade] = {2: _name_the_fields}  # by the version that each one leads to
