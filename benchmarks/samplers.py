"""Random samplers: those that the paper compares with, and one for PCA.

Each draws `size` rows with replacement and returns ``(indices, weights)``, weighted so that every
sum over the rows is right in expectation.
"""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Subset = tuple[NDArray[np.int64], Floats]


def uniform(table: Floats, size: int, seed: int) -> Subset:
    draws = np.random.default_rng(seed).integers(len(table), size=size)
    indices, counts = np.unique(draws, return_counts=True)
    return indices, counts * len(table) / size


def sum_sensitivity(table: Floats, size: int, seed: int) -> Subset:
    """Draw by 1/n plus the row's share of the squared norms. The table is not centred."""
    squared_norms = np.einsum("ij,ij->i", table, table)
    return _importance(squared_norms + squared_norms.mean(), size, seed)


def svd_sensitivity(table: Floats, k: int, size: int, seed: int) -> Subset:
    """Draw by the leverage of the row's projection on the best k-dimensional subspace."""
    energies, axes = np.linalg.eigh(table.T @ table)
    whitened = table @ (axes[:, -k:] / np.sqrt(energies[-k:]))
    return _importance(np.einsum("ij,ij->i", whitened, whitened), size, seed)


def pca_sensitivity(centred: Floats, k: int, size: int, seed: int) -> Subset:
    """Draw by 1/n, the leverage on the k leading axes, and the share of what they leave."""
    energies, axes = np.linalg.eigh(centred.T @ centred)
    head = (centred @ axes[:, -k:]) ** 2
    tail = np.maximum(np.einsum("ij,ij->i", centred, centred) - head.sum(axis=1), 0)
    return _importance(
        1 / len(tail) + head @ (1 / energies[-k:]) / k + tail / tail.sum(), size, seed
    )


def _importance(scores: Floats, size: int, seed: int) -> Subset:
    chances = scores / scores.sum()
    draws = np.random.default_rng(seed).choice(len(scores), size=size, p=chances)
    indices, counts = np.unique(draws, return_counts=True)
    return indices, counts / (size * chances[indices])
