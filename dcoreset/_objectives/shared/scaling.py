"""The `scale` keyword: an objective about the columns after each is divided by a number."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from dcoreset._blocks.block import Block, Floats
from dcoreset._blocks.views import Scaled
from dcoreset._moments.moments import Moments
from dcoreset._objectives.shared.by_moments import Variances
from dcoreset._tree.node import Node
from dcoreset._tree.objective import AnyObjective, Objective, State, Survey

_SURVEYED = 64  # rows asked of the first pass, which then samples eight times as many


@dataclass(frozen=True, eq=False, repr=False)
class Scalable(Objective[State]):
    """Subclasses keep this equality and `repr`, as those of dataclasses cannot handle arrays."""

    scale: bool | ArrayLike | Mapping[str, float] = field(default=False, kw_only=True)
    _labels = None  # of the divisors' columns, where they are known

    def __post_init__(self) -> None:
        scale: Any = self.scale
        if hasattr(scale, "to_series") and scale.ndim == 1 and getattr(scale, "indexes", None):
            scale = scale.to_series()  # an xarray DataArray
        if hasattr(scale, "to_dict") and getattr(scale, "ndim", 0) == 1 and hasattr(scale, "index"):
            scale = scale.to_dict()  # a pandas Series
        if isinstance(scale, Mapping):
            object.__setattr__(self, "_labels", tuple(scale))
            scale = list(scale.values())
        is_flag = isinstance(scale, bool | np.bool_)
        object.__setattr__(self, "scale", bool(scale) if is_flag else _checked(scale))

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and self._settings() == other._settings()

    def __hash__(self) -> int:
        return hash(repr(self))

    def __repr__(self) -> str:
        shown = {one.name: repr(getattr(self, one.name)) for one in fields(self) if not one.kw_only}
        if self.scale is not False:
            divisors = divisors_of(self)
            shown["scale"] = "True" if divisors is None else f"<{len(divisors):,} divisors>"
        return f"{type(self).__name__}({', '.join(map('='.join, shown.items()))})"

    def _settings(self) -> dict[str, object]:
        settings = {one.name: getattr(self, one.name) for one in fields(self) if not one.kw_only}
        return settings | ({} if self.scale is False else {"scale": np.array(self.scale).tolist()})

    def _features(self, block: Block) -> Block:
        return block if (divisors := divisors_of(self)) is None else Scaled(block, divisors)

    @cached_property
    def _follows_units(self) -> bool:  # type: ignore[override]
        return self.scale is False

    def _bind(
        self, columns: Sequence[str | int] | None, width: int | None, survey: Survey | None = None
    ) -> Self:
        bound = self._aligned(columns)
        if width and (divisors := divisors_of(bound)) is not None and len(divisors) != width:
            raise ValueError(
                f"scale has {len(divisors):,} divisors, but the data has {width:,} columns. "
                "Give one for each column that is used, or scale=True."
            )
        if survey and (reason := bound._why_survey()):
            return bound._fixed_by(survey(Variances(), _SURVEYED, reason))._aligned(columns)
        return bound

    def _why_survey(self) -> str | None:
        """Why no row can be summarized before all were seen, if that is so."""
        return "scale=True takes the divisors from the whole table" if self.scale is True else None

    def _fixed_by(self, surveyed: Node[Moments]) -> Self:
        if self.scale is not True:
            return self
        moments = surveyed.state
        assert moments is not None and moments.scatter is not None
        deviations = moments.spread * moments.scatter.factor.sum(axis=0)
        return replace(self, scale=np.where(deviations > 0, deviations, 1))

    def _aligned(self, columns: Sequence[str | int] | None) -> Self:
        """With the divisors in the order of these columns, where both have labels."""
        divisors, labels = divisors_of(self), self._labels
        if divisors is None or not columns or labels == tuple(columns):
            return self
        # Positions on one side and names on the other say nothing about each other.
        if labels and isinstance(labels[0], str) == isinstance(columns[0], str):
            by_label = dict(zip(labels, divisors, strict=True))
            if absent := [column for column in columns if column not in by_label]:
                raise ValueError(
                    f"scale has no divisor for the column {absent[0]!r}. To match its numbers to "
                    "the columns by position, pass them as a plain array."
                )
            divisors = np.array([by_label[column] for column in columns])
        matched = replace(self, scale=divisors)
        if len(set(columns)) == len(divisors):
            object.__setattr__(matched, "_labels", tuple(columns))
        return matched


def divisors_of(objective: AnyObjective) -> Floats | None:
    """What the objective divides each column by, if it does and that is fixed."""
    scale = getattr(objective, "scale", None)
    return scale if isinstance(scale, np.ndarray) else None


def _checked(scale: Any) -> Floats:
    divisors = np.array(scale)
    if divisors.dtype.kind not in "iuf" or divisors.ndim != 1 or not divisors.size:
        raise TypeError(
            f"scale must be True, False or one number for each column, not {scale!r:.80}."
        )
    if len(bad := np.flatnonzero(~((divisors > 0) & (divisors < np.inf)))):
        raise ValueError(
            f"scale must be positive and finite, but its divisor {bad[0]} is {divisors[bad[0]]}. "
            "Give 1 for a constant column."
        )
    divisors = divisors.astype(np.float64)
    divisors.flags.writeable = False
    return divisors
