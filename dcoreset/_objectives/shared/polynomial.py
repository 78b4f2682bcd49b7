"""Kernels and summands of degree one and two, which several objectives share."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from dcoreset._blocks.block import Floats, Ints, squared_norms


@dataclass(frozen=True)
class PolynomialKernel:
    """K(p, q) = u·u' + (z·z')², for the lines u of `linear` and z of `squared`.

    The second term is the inner product of zzᵀ and z'z'ᵀ, which are never formed.
    """

    linear: Floats
    squared: Floats | None
    diagonal: Floats
    target: Floats
    energy: float

    @property
    def cost(self) -> int:
        return int(self.linear.shape[1] + (0 if self.squared is None else self.squared.shape[1]))

    def between(self, rows: Ints | slice, other: Self) -> Floats:
        products = self.linear[rows] @ other.linear.T
        if self.squared is not None and other.squared is not None:
            inner = self.squared[rows] @ other.squared.T
            inner *= inner
            products += inner
        return products


def linear_kernel(features: Floats) -> PolynomialKernel:
    """The kernel of (1, features), for features whose mean over the data is zero."""
    linear = with_ones(features)
    return PolynomialKernel(linear, None, squared_norms(linear), np.ones(len(linear)), 1.0)


def quadratic_kernel(
    linear: Floats, linear_mean: Floats, squared: Floats, second_moments: Floats
) -> PolynomialKernel:
    """For `squared` in axes where the data's matrix of second moments is diagonal."""
    return PolynomialKernel(
        np.asfortranarray(linear),
        squared,
        squared_norms(linear) + squared_norms(squared) ** 2,
        linear @ linear_mean + np.einsum("ij,ij,j->i", squared, squared, second_moments),
        float(linear_mean @ linear_mean + second_moments @ second_moments),
    )


def with_ones(features: Floats) -> Floats:
    return np.concatenate([np.ones((*features.shape[:-1], 1)), features], axis=-1)


@dataclass(frozen=True)
class LinearSummands:
    """The weight and the `width` values of `features`."""

    features: Callable[[Floats], Floats]
    width: int

    @property
    def size(self) -> int:
        return self.width + 1

    def sums(self, groups: Floats, fractions: Floats) -> Floats:
        values = self.features(groups.reshape(fractions.size, -1)).reshape(*fractions.shape, -1)
        return np.column_stack([fractions.sum(axis=1), (fractions[:, None] @ values)[:, 0]])


@dataclass(frozen=True)
class QuadraticSummands:
    """The weight and the products of pairs of `features`; if `affine`, the features too."""

    features: Callable[[Floats], Floats]
    width: int
    affine: bool

    @property
    def size(self) -> int:
        return quadratic_size(self.width, self.affine)

    def sums(self, groups: Floats, fractions: Floats) -> Floats:
        values = self.features(groups.reshape(fractions.size, -1)).reshape(
            *fractions.shape, self.width
        )
        weighted = values * fractions[..., None]
        products = (weighted.mT @ values)[:, *np.triu_indices(self.width)]
        first = [(fractions[:, None] @ values)[:, 0]] if self.affine else []
        return np.column_stack([fractions.sum(axis=1), *first, products])


def quadratic_size(width: int, affine: bool) -> int:
    return 1 + affine * width + width * (width + 1) // 2
