"""The tree of a stream, which grows a leaf at a time."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from dcoreset._blocks.block import Held
from dcoreset._execution.settings import Settings
from dcoreset._formats.plan import Groups
from dcoreset._stream.buffer import REMOVED, Batch
from dcoreset._tree.forests import Pass
from dcoreset._tree.node import ALL, Forest

Address = tuple[int, int]  # a node's level, and its number on that level


@dataclass
class GrowingTree:
    steps: Pass
    settings: Settings
    removable: bool
    n_leaves: int = 0
    nodes: dict[Address, Forest] = field(default_factory=dict)
    kept: list[Batch] = field(default_factory=list)  # each leaf's rows, if removable
    keys: list[Hashable] = field(default_factory=list)  # of the groups, by the codes of a batch

    def extend(self, leaves: Iterable[Batch]) -> None:
        """Add all the leaves or, after a failure, none."""
        nodes, kept, n_leaves = self.nodes, [], self.n_leaves
        for leaf in leaves:
            if self.removable:
                kept.append(leaf.copy())
            nodes = self._with_leaf(nodes, n_leaves, self.reduce(leaf, n_leaves))
            n_leaves += 1
        self.kept += kept
        self.nodes, self.n_leaves = nodes, n_leaves

    def discard(self, leaf: int) -> None:
        """Forget the nodes that hold this leaf's rows, which are about to change."""
        for level in range(self.n_leaves.bit_length()):
            self.nodes.pop((level, leaf // self.settings.fan_in**level), None)

    def tops(self) -> list[Forest]:
        """The nodes that have no parent yet, oldest first."""
        addresses: list[Address] = []
        level, count = 0, self.n_leaves
        while count:
            addresses[:0] = [(level, i) for i in range(count - count % self.settings.fan_in, count)]
            level, count = level + 1, count // self.settings.fan_in
        return [self._node(address) for address in addresses]

    def reduce(self, leaf: Batch, number: int, table_rows: int | None = None) -> Forest:
        rows, weights, codes = leaf
        given = None if (weights == 1).all() else np.maximum(weights, 0)
        groups = None if codes is None else Groups(codes, self.keys)
        steps = replace(self.steps, table_rows=table_rows)
        forest = steps.reduce(Held(rows), given, groups, number, _peers(number))
        if given is None:
            return forest
        nodes, removed = dict(forest.nodes), np.flatnonzero(weights == REMOVED)
        for code, count in enumerate(
            [len(removed)] if codes is None else np.bincount(codes[removed])
        ):
            if count:
                key = ALL if codes is None else self.keys[code]
                nodes[key] = replace(nodes[key], n_omitted=nodes[key].n_omitted + int(count))
        return replace(forest, nodes=nodes)

    def _with_leaf(
        self, nodes: dict[Address, Forest], number: int, leaf: Forest
    ) -> dict[Address, Forest]:
        """The nodes with one more leaf. Unless rows are removable, full groups become one node."""
        nodes, address = nodes | {(0, number): leaf}, (0, number)
        while not self.removable and (address[1] + 1) % self.settings.fan_in == 0:
            address = address[0] + 1, address[1] // self.settings.fan_in
            children = [nodes.pop(child) for child in self._children(address)]
            nodes[address] = self.steps.combine(children, *address, _peers(address[1]))
        return nodes

    def _node(self, address: Address) -> Forest:
        """A node, made again from its children if a removal has discarded it."""
        if address not in self.nodes:
            if address[0] == 0:
                self.nodes[address] = self.reduce(self.kept[address[1]], address[1])
            else:
                children = [self._node(child) for child in self._children(address)]
                self.nodes[address] = self.steps.combine(children, *address, _peers(address[1]))
        return self.nodes[address]

    def _children(self, address: Address) -> list[Address]:
        first = address[1] * self.settings.fan_in
        return [(address[0] - 1, first + i) for i in range(self.settings.fan_in)]


def _peers(number: int) -> int:
    """The nodes on the level of the one with this number, as if as many were still to come."""
    return 2 * (number + 1)
