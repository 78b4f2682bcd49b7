"""Nodes as named plain arrays, for files and pickles that outlive the classes.

The names are those of the saved formats, and stay when the fields of the classes are renamed.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from dcoreset._blocks.matrix import Matrix
from dcoreset._moments.moments import Moments
from dcoreset._moments.scatter import Scatter
from dcoreset._tree.node import Node, Rows

_CSR = ("points_data", "points_indices", "points_indptr")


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
            values["root" if scatter.columns is None else "narrow_root"] = scatter.factor
            values["root_columns"] = scatter.columns
            values |= {"lost_variance": scatter.lost, "slack": scatter.slack}
    if rows := node.rows:
        values |= {"indices": rows.indices, "losses": rows.mapped, **_point_arrays(rows.points)}
        values |= {"weights": rows.weights, "masses": rows.sample_weights}
    return {name: np.asarray(value) for name, value in values.items() if value is not None}


def from_arrays(values: Mapping[str, Any]) -> Node:
    moments = rows = None
    if "origin" in values:
        weight, spread = float(values["total_weight"]), float(values["spread"])
        scatter = None
        if (factor := values.get("root", values.get("narrow_root"))) is not None:
            lost, slack = float(values.get("lost_variance", 0)), float(values.get("slack", 0))
            scatter = Scatter(factor, values.get("root_columns"), lost, slack)
        moments = Moments(weight, values["origin"], values["offset"], spread, scatter)
    if "indices" in values:
        weights = values["weights"]
        sample_weights = values.get("masses", weights)
        rows = Rows(
            values["indices"], _points(values), values.get("losses"), weights, sample_weights
        )
    return Node(
        int(values["n_rows"]),
        moments,
        rows,
        float(values["bound"]),
        int(values["n_omitted"]),
    )


def _point_arrays(points: Matrix) -> dict[str, object]:
    if isinstance(points, np.ndarray):
        return {"n_columns": points.shape[1], "points": points}
    parts = points.data, points.indices, points.indptr
    return {"n_columns": points.shape[1], **dict(zip(_CSR, parts, strict=True))}


def _points(values: Mapping[str, Any]) -> Matrix:
    if "points" in values:
        return values["points"]
    shape = len(values["indices"]), int(values["n_columns"])
    points = csr_array(tuple(values[name] for name in _CSR), shape)
    points.check_format(full_check=True)  # SciPy's products trust the column numbers
    return points
