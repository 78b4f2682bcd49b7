"""Kernel herding (Chen, Welling and Smola, 2010): Frank-Wolfe with equal weights.

It is less accurate than the solver, but a step costs one column of the kernel however many rows
are chosen, so it serves where thousands are needed.
"""

import numpy as np

from dcoreset._solver.geometry import Choice, Kernel
from dcoreset._system.heartbeat import beat


def herd(kernel: Kernel, allowed: float, least: int, most: int) -> tuple[Choice, float]:
    """Draw `least` to `most` rows, until the residual is `allowed`; return them and it.

    A row may be drawn again. The kernel's diagonal must be constant.
    """
    counts, sums = np.zeros((2, len(kernel.target)))
    cross = own = 0.0
    for draws in range(1, most + 1):
        beat()
        row = int((draws * kernel.target - sums).argmax())
        counts[row] += 1
        cross += kernel.target[row]
        own += 2 * sums[row] + kernel.diagonal[row]
        sums += kernel[row : row + 1].inner(kernel)[0]
        # The three terms cancel down to the rounding of their sums.
        residual = float(abs(kernel.energy - 2 * cross / draws + own / draws**2) + 1e-13) ** 0.5
        if draws >= least and residual <= allowed:
            break
    return Choice.of(np.flatnonzero(counts), counts[counts > 0]), residual
