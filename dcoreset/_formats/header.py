"""What a table's columns are. A coreset keeps this, to hold other data against it."""

from collections.abc import Container, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from dcoreset._formats.grid import Grid, require_same_grid
from dcoreset._io.errors import listing
from dcoreset._system.notices import warn

Labels = tuple[str | int, ...] | None  # the columns' names, else the positions chosen, else None

_LISTED = 12  # labels of each side, in a message


@dataclass(frozen=True)
class Header:
    width: int
    columns: Labels = None
    grid: Grid | None = None  # which points of a grid the columns are
    recipe: Mapping[str, Any] = field(default_factory=dict)  # a Table's options, as JSON values

    def joined(self, other: "Header", what: str, beside: str) -> "Header":
        """With the labels of either, if both have the same columns. Unlabelled ones go by position.

        Messages call the other table `what`, and this one `beside`.
        """
        if other == self:  # as for nearly every batch of a stream, which may be a single row
            return self
        ours, theirs = self.columns or (), other.columns or ()
        if other.width != self.width or (ours and theirs and ours != theirs):
            pairs = zip(theirs, ours, strict=False)
            first = next((f" It has {a!r} in the place of {b!r}." for a, b in pairs if a != b), "")
            raise ValueError(
                f"{what} has {other.width} columns{_listed(theirs)}, but {beside} has {self.width}"
                f"{_listed(ours)}.{first} They must be the same columns, in the same order: "
                "choose them with Table(source, columns=...)."
            )
        if not (ours and theirs):
            warn_if_shuffled(ours or theirs)
        require_same_grid(self.grid, other.grid, what)
        return replace(self, columns=ours or theirs or None, grid=self.grid or other.grid)


def free_name(name: str, taken: Container[object]) -> str:
    """`name`, with underscores added until it is free."""
    while name in taken:
        name += "_"
    return name


def warn_if_shuffled(labels: Labels) -> None:
    """For labels that meet unnamed columns, which count as 0, 1, 2 and so on."""
    texts = list(map(str, labels or ()))
    numbers = list(map(str, range(len(texts))))
    if texts != numbers and set(texts) == set(numbers):
        warn(
            f"The columns {listing(texts)} meet unnamed columns, and are matched by position. If "
            "those are not in that order already, choose them with Table(source, columns=...)."
        )


def _listed(labels: Labels) -> str:
    return f" ({listing(map(str, labels), _LISTED)})" if labels else ""
