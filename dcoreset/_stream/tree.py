"""The tree of a stream, which grows a leaf at a time."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from dcoreset._blocks.block import Held
from dcoreset._execution.settings import Settings
from dcoreset._selection.goal import Goal
from dcoreset._stream.buffer import REMOVED, Batch
from dcoreset._tree.node import Node
from dcoreset._tree.objective import Objective
from dcoreset._tree.steps import Step, combine, reduce_block

Address = tuple[int, int]  # a node's level, and its number on that level


@dataclass
class GrowingTree:
    objective: Objective
    goal: Goal
    settings: Settings
    omit: bool
    removable: bool
    n_leaves: int = 0
    nodes: dict[Address, Node] = field(default_factory=dict)
    kept: list[Batch] = field(default_factory=list)  # each leaf's rows, if removable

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

    def tops(self) -> list[Node]:
        """The nodes that have no parent yet, oldest first."""
        addresses: list[Address] = []
        level, count = 0, self.n_leaves
        while count:
            addresses[:0] = [(level, i) for i in range(count - count % self.settings.fan_in, count)]
            level, count = level + 1, count // self.settings.fan_in
        return [self._node(address) for address in addresses]

    def reduce(self, leaf: Batch, number: int, table_rows: int | None = None) -> Node:
        rows, weights = leaf
        given = None if (weights == 1).all() else np.maximum(weights, 0)
        step = replace(self._step(0, number), table_rows=table_rows)
        node = reduce_block(Held(rows), given, step, omit=self.omit)
        return replace(node, n_omitted=node.n_omitted + int(np.count_nonzero(weights == REMOVED)))

    def _with_leaf(
        self, nodes: dict[Address, Node], number: int, leaf: Node
    ) -> dict[Address, Node]:
        """The nodes with one more leaf. Unless rows are removable, full groups become one node."""
        nodes, address = nodes | {(0, number): leaf}, (0, number)
        while not self.removable and (address[1] + 1) % self.settings.fan_in == 0:
            address = address[0] + 1, address[1] // self.settings.fan_in
            children = [nodes.pop(child) for child in self._children(address)]
            nodes[address] = combine(children, self._step(*address))
        return nodes

    def _node(self, address: Address) -> Node:
        """A node, made again from its children if a removal has discarded it."""
        if address not in self.nodes:
            if address[0] == 0:
                self.nodes[address] = self.reduce(self.kept[address[1]], address[1])
            else:
                children = [self._node(child) for child in self._children(address)]
                self.nodes[address] = combine(children, self._step(*address))
        return self.nodes[address]

    def _step(self, level: int, number: int) -> Step:
        n_peers = 2 * (number + 1)  # as if as many were still to come
        sample_size = self.settings.sample_size(level, n_peers)
        return Step(self.objective, self.goal.at_level(level), sample_size, n_peers)

    def _children(self, address: Address) -> list[Address]:
        first = address[1] * self.settings.fan_in
        return [(address[0] - 1, first + i) for i in range(self.settings.fan_in)]
