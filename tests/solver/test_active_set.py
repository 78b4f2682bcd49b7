"""The active set and the search against SciPy's non-negative least squares."""

import numpy as np
import pytest
from scipy.optimize import nnls

from dcoreset._blocks.block import Held
from dcoreset._blocks.centred import Centred
from dcoreset._moments.moments import moments_of
from dcoreset._objectives.mean import MeanGeometry
from dcoreset._objectives.shared.polynomial import LinearKernel, with_ones
from dcoreset._solver.active_set import ActiveSet
from dcoreset._solver.relay import Relay
from dcoreset._solver.search import SPARING, Search


def skewed_kernel(seed, n_rows, n_columns):
    rows = np.random.default_rng(seed).lognormal(size=(n_rows, n_columns))
    rows -= rows.mean(axis=0)
    return with_ones(rows), LinearKernel.of(Centred(rows))


@pytest.mark.parametrize("batch", [1, 2, 7])
@pytest.mark.parametrize("seed", range(3))
def test_weights_are_the_best_for_their_rows_after_every_step(seed, batch):
    features, kernel = skewed_kernel(seed, 300, 25)
    solver = ActiveSet(kernel, kernel.target, np.empty(0, dtype=int), np.empty(0))

    def check():
        weights, residual = nnls(features[solver.rows].T, np.eye(26)[0])
        np.testing.assert_allclose(solver.weights, weights, atol=1e-9)
        assert kernel.energy - solver.gain == pytest.approx(residual**2, abs=1e-12)

    for _ in range(20 // batch):
        assert solver.grow(batch)
        check()
    for size in 9, 8, 3:
        solver.shrink(size)
        assert 0 < len(solver.rows) <= size
        check()


def test_each_step_of_a_relay_lowers_the_residual(monkeypatch):
    monkeypatch.setattr("dcoreset._solver.relay.FREED", 8)
    features, kernel = skewed_kernel(0, 500, 200)
    solver = Relay(kernel, kernel.target, np.arange(20), np.full(20, 0.05))
    residuals = []
    for _ in range(10):
        residuals.append(np.linalg.norm(solver.weights @ features[solver.rows] - np.eye(201)[0]))
        assert solver.grow(8)
    assert np.all(np.diff(residuals) < 0)
    assert solver.weights.min() > 0
    assert 60 < len(set(solver.rows)) == len(solver.rows)


def test_a_search_looks_beyond_a_pool_that_cannot_reach_eps():
    rows = np.random.default_rng(0).normal(size=(2000, 8))
    moments, _ = moments_of(Held(rows), None, None)
    one_sided = np.flatnonzero(rows[:, 0] > 1)
    geometry = MeanGeometry(moments, moments.spread)
    search = Search(geometry, Held(rows), lambda _: one_sided, len(one_sided), SPARING)
    assert search.reach(1e-6, 20)
    choice = search.fewest(1e-6)
    shift = choice.fractions @ rows[choice.rows] - rows.mean(axis=0)
    assert shift @ shift <= 1e-6 * rows.var(axis=0).sum()
