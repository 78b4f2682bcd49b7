"""The methods of the paper's experiments, each as a function of a budget of rows.

The public functions of `dcoreset.paper` take an error, and stop once they reach it. To compare at
equal size, their parts are put together here to take every step that a budget of m rows allows:
Algorithms 1 and 3 run with eps = 8 / m, and Algorithm 4 with eps = 4 / m.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import samplers
from samplers import Floats, Subset

import dcoreset as dc
from dcoreset.paper import sampled_coreset
from dcoreset.paper._dim import solve_features, subspace_features
from dcoreset.paper._fast_frank_wolfe import solve_fast
from dcoreset.paper._frank_wolfe import solve
from dcoreset.paper._input import centred
from dcoreset.paper._points import OuterProducts, Rows, Solver
from dcoreset.paper._vector import solve_lifted

DELTA = 0.1  # Algorithm 4 then picks among 9 samples


@dataclass(frozen=True)
class Method:
    """`build` takes the size, and a seed if the method is random."""

    name: str
    build: Callable[..., Subset]
    is_random: bool = False


def mean_methods(table: Floats) -> list[Method]:
    def randomized(size: int, seed: int) -> Subset:
        return sampled_coreset(table, 4 / size, DELTA, seed)

    def plain(size: int) -> Subset:
        # Frank-Wolfe takes the same steps at any scale, so there is no need to fit the unit ball.
        shares = _equal_shares(table)
        return _subset(_solver(size, fast=False)(Rows(centred(table, shares)), shares))

    def algorithm_2(size: int, fast: bool) -> Subset:
        shares = _equal_shares(table)
        return _subset(solve_lifted(Rows(centred(table, shares)), shares, _solver(size, fast)))

    def summarize(size: int) -> Subset:
        coreset = dc.summarize(table, dc.Mean(), size=size, progress=False)
        return coreset.indices, coreset.weights

    return [
        Method("uniform", partial(samplers.uniform, table), is_random=True),
        Method("sensitivity", partial(samplers.sum_sensitivity, table), is_random=True),
        Method("paper, randomized", randomized, is_random=True),
        Method("plain Frank-Wolfe", plain),
        Method("paper, slow", partial(algorithm_2, fast=False)),
        Method("paper, fast", partial(algorithm_2, fast=True)),
        Method("summarize", summarize),
    ]


def svd_methods(table: Floats, k: int) -> list[Method]:
    def plain(size: int) -> Subset:
        matrices = OuterProducts(subspace_features(table, k, affine=False))
        return _subset(_solver(size, fast=False)(matrices, _equal_shares(table)))

    def as_printed(size: int) -> Subset:
        matrices = OuterProducts(subspace_features(table, k, affine=False))
        return _subset(solve_lifted(matrices, _equal_shares(table), _solver(size, fast=False)))

    def algorithm_5(size: int, fast: bool) -> Subset:
        features = subspace_features(table, k, affine=False)
        return solve_features(features, False, _solver(size, fast))

    def summarize(size: int) -> Subset:
        coreset = dc.summarize(table, dc.SVD(k), size=size, progress=False)
        return coreset.indices, coreset.weights

    return [
        Method("uniform", partial(samplers.uniform, table), is_random=True),
        Method("sensitivity", partial(samplers.svd_sensitivity, table, k), is_random=True),
        Method("plain Frank-Wolfe", plain),
        Method("paper, slow, equal weights", as_printed),
        Method("paper, slow", partial(algorithm_5, fast=False)),
        Method("paper, fast", partial(algorithm_5, fast=True)),
        Method("summarize", summarize),
    ]


def _solver(size: int, fast: bool) -> Solver:
    # The half keeps rounding from costing a step.
    return partial(solve_fast if fast else solve, eps=8 / (size + 0.5), stop_early=False)


def _equal_shares(table: Floats) -> Floats:
    return np.full(len(table), 1 / len(table))


def _subset(shares: Floats) -> Subset:
    indices = np.flatnonzero(shares)
    return indices, len(shares) * shares[indices]
