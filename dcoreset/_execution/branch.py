"""What one task of the graph hands to the next: a node, and what travels beside it."""

import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

from dcoreset._blocks.block import Block
from dcoreset._system.notices import Notice, explained, summed
from dcoreset._tree.node import Node

Value = TypeVar("Value", covariant=True)


@dataclass(frozen=True)
class Branch(Generic[Value]):
    value: Value  # a node, or whatever the root makes of its children
    notices: tuple[Notice, ...] = ()
    picked: tuple[Block, ...] = ()  # rows that the caller asked for by number

    def __sizeof__(self) -> int:
        """Dask reads this to know what its workers hold."""
        return sys.getsizeof(self.value)


def grow(
    step: Callable[[Sequence[Node]], Value], children: Sequence[Branch[Node]]
) -> Branch[Value]:
    nodes, notices = [child.value for child in children], summed(one.notices for one in children)
    try:
        value = step(nodes)
    except ValueError as error:
        if notices and all(node.n_omitted == node.n_rows for node in nodes):
            raise explained(error, notices) from None
        raise
    return Branch(value, notices, tuple(rows for child in children for rows in child.picked))
