"""Growing a coreset beyond the size that one active set can factor.

Each step frees the oldest members, holds the others as they are, and lets an active set of
bounded size spread the freed weight over those and fresh rows. That is block coordinate descent:
the residual falls at every step, and a step's cost and memory hardly depend on the coreset's size.
"""

import numpy as np

from dcoreset._blocks.block import Floats, Ints
from dcoreset._solver.active_set import ActiveSet
from dcoreset._solver.geometry import Kernel

FREED = 768  # members in a step, which adds at most as many rows
_FRESH = 3072  # rows of the pool that a step chooses from
_ROUNDS = 2  # in which it adds them


class Relay:
    def __init__(self, kernel: Kernel, target: Floats, rows: Ints, weights: Floats) -> None:
        self._kernel, self._target = kernel, target
        self.rows, self.weights = rows, weights
        self.gain = 0.0  # since the start
        self._steps = 0

    def retarget(self, target: Floats) -> None:
        self._target = target

    def grow(self, count: int) -> bool:
        """Add up to `count` rows. False if none lowers the residual."""
        freed, held = np.split(np.arange(len(self.rows)), [FREED])
        unused = np.setdiff1d(np.arange(len(self._kernel)), self.rows)
        stride = max(1, len(unused) // _FRESH)
        cell = np.concatenate([self.rows[freed], unused[self._steps % stride :: stride]])
        self._steps += 1

        kernel = self._kernel[cell]
        target = self._target[cell] - self._kernel[self.rows[held]].sums(self.weights[held], kernel)
        solver = ActiveSet(kernel, target, np.arange(len(freed)), self.weights[freed])
        before, size = solver.gain, len(freed) + min(count, FREED)
        for left in range(_ROUNDS, 0, -1):
            if len(solver.rows) < size:
                solver.grow(-((len(solver.rows) - size) // left))
        self.rows = np.concatenate([self.rows[held], cell[solver.rows]])
        self.weights = np.concatenate([self.weights[held], solver.weights])
        self.gain += solver.gain - before
        return solver.gain > before
