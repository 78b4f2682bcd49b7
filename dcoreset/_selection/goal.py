"""What is asked of a node: an error, a size, or both."""

from dataclasses import dataclass, replace

from dcoreset._solver.geometry import ROUNDING

# A leaf leaves this share of eps to the nodes above, and each level passes on this share of that.
_RESERVE, _PASSED_ON = 0.2, 0.8


@dataclass(frozen=True)
class Goal:
    eps: float | None
    size: int | None
    hopeful: bool = False  # the root may fail to meet eps, since the table can be read again

    def at_level(self, level: int) -> "Goal":
        """Tighter near the leaves (level 0), so that each node has room above its children."""
        if self.eps is None:
            return self
        return replace(self, eps=self.eps * (1 - _RESERVE * _PASSED_ON**level))

    @property
    def seeks_exact(self) -> bool:
        """Whether no error short of zero ends the search."""
        return self.eps is None or self.eps < ROUNDING

    def met_by(self, error: float, rounding: float) -> bool:
        """An eps of zero, or next to it, is met by an error that is only `rounding`."""
        return self.eps is not None and error <= max(self.eps, rounding * self.seeks_exact)


@dataclass(frozen=True)
class Place:
    """Where in the tree a node stands, and what is asked of it."""

    goal: Goal
    n_peers: int  # the nodes on its level, itself included
    table_rows: int | None  # in the whole table, if known
    is_sparse: bool = False  # of a leaf's rows
