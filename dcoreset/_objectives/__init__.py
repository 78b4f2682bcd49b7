"""The objectives: for each, its features, target and certificate."""

from typing import Any

from dcoreset._objectives.kde import KDE
from dcoreset._objectives.least_squares import LeastSquares
from dcoreset._objectives.mean import Mean
from dcoreset._objectives.one_mean import OneMean
from dcoreset._objectives.queries import Loss, Queries
from dcoreset._objectives.subspace import PCA, SVD
from dcoreset._tree.objective import Objective

__all__ = [
    "BY_NAME",
    "KDE",
    "PCA",
    "SVD",
    "LeastSquares",
    "Mean",
    "OneMean",
    "Queries",
    "describe",
    "rebuild",
]

BY_NAME: dict[str, type[Objective]] = {
    kind._name: kind for kind in (Mean, OneMean, PCA, SVD, LeastSquares, KDE, Queries)
}


def describe(objective: Objective) -> dict[str, Any]:
    """The objective as JSON values: its name and arguments, without code."""
    return {"name": objective._name, **objective._settings()}


def rebuild(description: dict[str, Any], loss: Loss | None = None) -> Objective:
    arguments = dict(description)
    kind = BY_NAME[arguments.pop("name")]
    return kind(**arguments | ({"loss": loss} if kind is Queries else {}))
