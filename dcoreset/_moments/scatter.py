"""A covariance matrix C, held as a factor B that may leave out a little of it:

BᵀB  ⪯  C  ⪯  BᵀB + slack·I,      tr C = ‖B‖² + lost.
"""

from dataclasses import dataclass

from dcoreset._blocks.block import Floats, Ints


@dataclass(frozen=True)
class Scatter:
    factor: Floats
    columns: Ints | None = None  # those that `factor` covers, if the others hold only zeros
    lost: float = 0.0  # the variance left out, in all
    slack: float = 0.0  # and the most along any one direction
