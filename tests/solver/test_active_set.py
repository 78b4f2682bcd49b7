"""The active set and the search against SciPy's non-negative least squares."""

import numpy as np
import pytest
from scipy.optimize import nnls

from dcoreset._blocks.block import Held
from dcoreset._moments.moments import moments_of
from dcoreset._objectives.mean import MeanGeometry
from dcoreset._objectives.shared.polynomial import linear_kernel, with_ones
from dcoreset._solver.active_set import ActiveSet
from dcoreset._solver.search import Search


@pytest.mark.parametrize("seed", range(4))
def test_weights_are_the_best_for_their_rows_after_every_step(seed):
    rows = np.random.default_rng(seed).lognormal(size=(300, 25))
    rows -= rows.mean(axis=0)
    solver = ActiveSet(linear_kernel(rows))
    for step in [solver.grow] * 20 + [solver.shrink] * 10:
        step()
        weights, residual = nnls(with_ones(rows[solver.rows]).T, np.eye(26)[0])
        np.testing.assert_allclose(solver.weights, weights, atol=1e-9)
        assert solver.residual == pytest.approx(residual, abs=1e-7)


def test_a_search_looks_beyond_a_pool_that_cannot_reach_eps():
    rows = np.random.default_rng(0).normal(size=(2000, 8))
    moments, _ = moments_of(Held(rows), None, None)
    one_sided = np.flatnonzero(rows[:, 0] > 1)
    search = Search(MeanGeometry(moments, moments.spread), Held(rows), one_sided)
    assert search.reach(1e-6, 20)
    choice = search.fewest(1e-6)
    shift = choice.fractions @ rows[choice.rows] - rows.mean(axis=0)
    assert shift @ shift <= 1e-6 * rows.var(axis=0).sum()
