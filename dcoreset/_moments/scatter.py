"""A covariance matrix C, held as a factor B that may leave out a little of it:

    BᵀB  ⪯  C  ⪯  BᵀB + slack·I,      tr C = ‖B‖² + lost.

Both relations survive stacking the factors of several parts and adding their two numbers.
"""

from dataclasses import dataclass

from dcoreset._blocks.block import Floats, Ints


@dataclass(frozen=True)
class Scatter:
    factor: Floats
    columns: Ints | None = None  # those that `factor` covers, if the others hold only zeros
    lost: float = 0.0  # the variance left out, in all
    slack: float = 0.0  # and the most along any one direction
    size: float = 1.0  # while parts are merged, what their rows are still to be multiplied by


@dataclass(frozen=True)
class Detail:
    """How much of the covariance an objective needs, if its trace is not enough."""

    rank: int = 0  # it must be accurate beyond this many leading directions: in the tail
    allowance: float | None = None  # the aim for rank · slack / tail; None keeps all of it
    insist: bool = False  # on the allowance, even where a larger factor buys little
    diagonal: bool = False  # only the columns' variances: the factor is one line of deviations
