"""The extreme eigenvectors of a symmetric operator, from products with it (block Lanczos).

The span of S, AS, A²S, ... soon holds the eigenvectors at both ends of the spectrum. Unlike ARPACK,
this works on many vectors at once, which is several times quicker and finds repeated eigenvalues,
and its caller can look at the spectrum after each step.
"""

from collections.abc import Callable, Iterator

import numpy as np

from dcoreset._blocks.centred import Reals
from dcoreset._system.heartbeat import beat


def scrambled(n_rows: int, n_columns: int) -> Reals:
    """Columns in no special direction. They are the same everywhere, as the seed is fixed."""
    return np.random.Generator(np.random.PCG64(0)).random((n_rows, n_columns)) - 0.5


def krylov(
    apply: Callable[[Reals], Reals], start: Reals, most: int
) -> Iterator[tuple[Reals, Reals]]:
    """After each step, an orthonormal basis (as lines) and the operator in that basis.

    Only the lower triangle of the second is filled. The basis has at most `most` lines.
    """
    length, width = start.shape
    most = min(most, length) // width * width
    basis, projected = np.empty((most, length), start.dtype), np.zeros((most, most))
    block = start
    for stop in range(width, most + 1, width):
        beat()
        earlier = basis[: stop - width]
        for _ in range(2):  # once more, for what rounding or an exhausted operator left
            block = _orthonormal(block - earlier.T @ (earlier @ block))
        basis[stop - width : stop] = block.T
        block = apply(block)
        projected[stop - width : stop, :stop] = (basis[:stop] @ block).T
        yield basis[:stop], projected[:stop, :stop]


def _orthonormal(block: Reals) -> Reals:
    """By the small Gram matrix, which is far quicker than a QR decomposition, where it can be."""
    values, turn = np.linalg.eigh(block.T @ block)
    if not values[0] > 100 * np.finfo(block.dtype).eps * values[-1]:
        return np.linalg.qr(block)[0]
    return np.asarray(block @ (turn / np.sqrt(values)))
