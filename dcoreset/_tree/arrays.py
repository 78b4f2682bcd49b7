"""Nodes as named plain arrays, for files and pickles that outlive the classes.

The names are those of the saved formats, and stay when the fields of the classes are renamed.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dcoreset._moments.moments import Moments
from dcoreset._moments.scatter import Scatter
from dcoreset._tree.node import Node, Rows


def to_arrays(node: Node) -> dict[str, NDArray[Any]]:
    values: dict[str, object] = {
        "n_rows": node.n_rows,
        "n_omitted": node.n_omitted,
        "bound": node.bound,
    }
    if moments := node.moments:
        values |= {"total_weight": moments.weight, "spread": moments.spread}
        values |= {"origin": moments.origin, "offset": moments.offset}
        if scatter := moments.scatter:
            values |= {"root": scatter.factor, "root_columns": scatter.columns}
            values |= (
                {"lost_variance": scatter.lost, "slack": scatter.slack} if scatter.lost else {}
            )
    if rows := node.rows:
        values |= {"indices": rows.indices, "points": rows.points, "losses": rows.mapped}
        values |= {"weights": rows.weights, "masses": rows.sample_weights}
    return {name: np.asarray(value) for name, value in values.items() if value is not None}


def from_arrays(values: Mapping[str, Any]) -> Node:
    moments = rows = None
    if "origin" in values:
        weight, spread = float(values["total_weight"]), float(values["spread"])
        scatter = None
        if "root" in values:
            lost, slack = float(values.get("lost_variance", 0)), float(values.get("slack", 0))
            scatter = Scatter(values["root"], values.get("root_columns"), lost, slack)
        moments = Moments(weight, values["origin"], values["offset"], spread, scatter)
    if "indices" in values:
        weights = values["weights"]
        sample_weights = values.get("masses", weights)
        rows = Rows(
            values["indices"], values["points"], values.get("losses"), weights, sample_weights
        )
    return Node(
        int(values["n_rows"]),
        moments,
        rows,
        float(values["bound"]),
        int(values["n_omitted"]),
    )
