"""Rows of different sources meet by position. Here their labels are checked to agree with that."""

from collections.abc import Sequence
from itertools import combinations
from typing import TYPE_CHECKING

from dcoreset._formats.source import Source
from dcoreset._formats.xarray.rows import require_same_sample_dims
from dcoreset._system.notices import warn

if TYPE_CHECKING:
    import pandas as pd


def check_row_labels(sources: Sequence[Source]) -> None:
    """Refuse the same labels in another order, or only warn where a pandas index is one side."""
    if len(sources) < 2:
        return
    require_same_sample_dims(sources)
    labelled = [(one, index) for one in sources if (index := one.row_index()) is not None]
    for (one, index), (other, other_index) in combinations(labelled, 2):
        by_position = one.by_position or other.by_position
        if is_reordered(index, other_index):
            if not by_position:
                raise ValueError(
                    f"The rows of {one.label} and of {other.label} have the same labels in "
                    "another order. Put them in the same order, as with reindex_like."
                )
            return warn(reordered_rows(one.label, other.label))
        if not by_position and not index.equals(other_index):
            return warn(
                f"The rows of {one.label} and of {other.label} have different labels, and are "
                "matched by position. If that is meant, drop the labels of one; else align them."
            )


def is_reordered(index: "pd.Index | None", other: "pd.Index | None") -> bool:
    """Whether two pandas indexes hold the same labels, and in another order."""
    if index is None or other is None or len(index) != len(other) or index.equals(other):
        return False
    index, other = index.to_flat_index(), other.to_flat_index()
    return bool(index.isin(other).all() and other.isin(index).all() and (index != other).any())


def reordered_rows(label: str, other_label: str) -> str:
    return (
        f"The rows of {label} and of {other_label} have the same labels in another order. They "
        "are matched by position, as a pandas index is ignored. To match them by label, give both "
        "the same order first, as with weights.loc[frame.index]."
    )
