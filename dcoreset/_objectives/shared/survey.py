"""The first pass of an objective that takes its numbers from the data."""

import numpy as np

from dcoreset._blocks.block import Block, Floats
from dcoreset._moments.moments import Moments
from dcoreset._moments.scatter import Detail
from dcoreset._selection.goal import Place
from dcoreset._solver.geometry import Geometry
from dcoreset._tree.objective import MomentObjective


class Survey(MomentObjective):
    """Keeps each column's variance and a uniform sample. It is never solved for, nor saved."""

    _name = "survey"

    def _detail(self, n_features: int, place: Place) -> Detail:
        return Detail(diagonal=True)

    def _scores(self, block: Block, moments: Moments, distances: Floats | None) -> Floats:
        return np.ones(block.shape[0])

    def _summands(self, moments: Moments) -> None:
        return None

    def _geometry(self, moments: Moments) -> Geometry:
        raise AssertionError("a pass without an eps only samples")

    def _meaning(self, error: float) -> str:
        return "It is a uniform sample."
