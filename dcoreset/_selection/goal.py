"""What is asked of a node: an error, a size, or both."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace

from dcoreset._solver.geometry import ROUNDING

# A leaf leaves this share of eps to the nodes above, and each level passes on this share of that.
_RESERVE, _PASSED_ON = 0.2, 0.8


@dataclass(frozen=True)
class Goal:
    eps: float | None
    size: int | None
    hopeful: bool = False  # the root may fail to meet eps, since the table can be read again
    quotas: Mapping[Hashable, int] | None = None  # in place of `size`: one for each group
    asked_eps: float | None = None  # below the root: `eps` as the user gave it

    def of_group(self, key: Hashable) -> "Goal":
        if self.quotas is None:
            return self
        if key not in self.quotas and self.eps is None:
            raise ValueError(f"size has no number for the group {key!r}. Give one for each group.")
        return replace(self, size=self.quotas.get(key), quotas=None)

    def at_level(self, level: int) -> "Goal":
        """Tighter near the leaves (level 0), so that each node has room above its children."""
        if self.eps is None:
            return self
        return replace(self, eps=self.eps * (1 - _RESERVE * _PASSED_ON**level), asked_eps=self.eps)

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
    n_peers: int = 1  # the nodes on its level, itself included
    table_rows: int | None = None  # in the whole table, if known
    sample_size: int = 1  # the spare rows that it may pass up, for the nodes above to choose from
    address: tuple[int, int] = (0, 0)  # its level and its number there; the root's level is -1
    n_groups: int = 1  # that share the node, each with a place of its own
    measuring: bool = False  # only a subset is to be judged: pass up no more rows than that needs
    totals: object = None  # the state of all the group's rows, if the objective `_needs_totals`
    is_sparse: bool = False  # of a leaf's rows
    is_grouped: bool = False  # it holds one group of a table that may have others elsewhere

    @property
    def is_root(self) -> bool:
        return self.address[0] < 0
