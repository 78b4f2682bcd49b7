"""The Dask graph: a leaf for each part of a table, combined a few at a time up to one root."""

import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import accumulate
from typing import TypeVar, cast

import numpy as np
from dask.task_spec import List, Task, TaskRef

from dcoreset._blocks.block import Held, Ints
from dcoreset._blocks.screening import BadValue
from dcoreset._execution.branch import Branch, grow
from dcoreset._execution.checkpoint import Checkpoint, Entry
from dcoreset._execution.scheduling import Runner
from dcoreset._execution.settings import Settings
from dcoreset._formats.plan import Key, Loaded, Plan
from dcoreset._formats.source import Graph
from dcoreset._selection.goal import Goal
from dcoreset._system.notices import explained
from dcoreset._tree.node import Node
from dcoreset._tree.objective import Objective
from dcoreset._tree.steps import Step, combine, reduce_block
from dcoreset._version import __version__

Result = TypeVar("Result")


class LeafFault(ValueError):
    """A leaf's number, its `BadValue`, whose row the client makes global, and its notices."""


@dataclass(frozen=True)
class Leaf:
    """The task that reads one part and reduces it, so that no block ever leaves its worker."""

    number: int
    read: Callable[..., Loaded]
    step: Step
    omit: bool
    pick: Ints | None
    entry: Entry | None
    version: str

    def __call__(self, *chunks: object) -> Branch[Node]:
        if self.version != __version__:  # a worker that joined after the check
            raise ImportError(
                f"A worker has dcoreset {__version__}, but the client has {self.version}. "
                "Install the same version on all machines."
            )
        loaded = self.read(*chunks)
        try:
            node = reduce_block(loaded.block, loaded.weights, self.step, omit=self.omit)
        except BadValue as bad:
            raise LeafFault(
                self.number, bad, loaded.notices if np.isnan(bad.value) else ()
            ) from None
        picked = (
            ()
            if self.pick is None or not len(self.pick)
            else (Held(loaded.block.stored(self.pick)),)
        )
        branch = Branch(node, loaded.notices, picked)
        if self.entry:
            self.entry.write(branch)
        return branch


@dataclass(frozen=True)
class Tree:
    """One pass over a table."""

    plan: Plan
    objective: Objective
    goal: Goal
    omit: bool
    settings: Settings
    pick: Ints | None = None  # increasing numbers of rows to bring along; needs known lengths
    checkpoint: Checkpoint | None = None
    label: str = "summarize"
    measuring: bool = False  # keep no more rows than judging a subset needs

    def compute(self, root: Callable[[Sequence[Node]], Result], runner: Runner) -> Branch[Result]:
        name = f"{self.label}-{uuid.uuid4().hex}"  # the same store may hold other data next time
        graph, key = self.graph(root, name)
        try:
            top = runner.run(graph, key, self.label, f"leaf-{name}", len(self.plan.parts))
            return cast(Branch[Result], top)
        except LeafFault as fault:
            number, bad, notices = fault.args
        raise explained(bad.located(self._start_of(number, runner), self.plan.columns), notices)

    def graph(self, root: Callable[[Sequence[Node]], object], name: str) -> tuple[Graph, Key]:
        graph = dict(self.plan.graph)
        keys: list[Key] = []
        step = self.step(0, len(self.plan.parts))
        for number, (part, pick) in enumerate(zip(self.plan.parts, self._picks(), strict=True)):
            key: Key = (f"leaf-{name}", number)
            keys.append(key)
            entry = self.checkpoint.entry(self.label, number) if self.checkpoint else None
            if entry and entry.is_whole(self.objective):
                graph[key] = Task(key, entry.read)
            else:
                leaf = Leaf(number, part.read, step, self.omit, pick, entry, __version__)
                graph[key] = Task(key, leaf, *map(TaskRef, part.keys))

        level, fan_in = 0, self.settings.fan_in
        while len(keys) > fan_in:
            level += 1
            groups = [keys[i : i + fan_in] for i in range(0, len(keys), fan_in)]
            merge = partial(combine, step=self.step(level, len(groups)))
            keys = [(f"combine-{name}", level, number) for number in range(len(groups))]
            for key, group in zip(keys, groups, strict=True):
                graph[key] = Task(key, partial(grow, merge), List(*map(TaskRef, group)))
        top = f"root-{name}"
        graph[top] = Task(top, partial(grow, root), List(*map(TaskRef, keys)))
        return graph, top

    def step(self, level: int, n_nodes: int) -> Step:
        goal, sample_size = self.goal.at_level(level), self.settings.sample_size(level, n_nodes)
        return Step(self.objective, goal, sample_size, n_nodes, self.plan.n_rows, self.measuring)

    def _picks(self) -> Sequence[Ints | None]:
        if self.pick is None:
            return [None] * len(self.plan.parts)
        starts = list(accumulate((part.n_rows or 0 for part in self.plan.parts), initial=0))
        pieces = np.split(self.pick, np.searchsorted(self.pick, starts[1:-1]))
        return [piece - start for piece, start in zip(pieces, starts, strict=False)]

    def _start_of(self, number: int, runner: Runner) -> int:
        """A leaf's first row. Where lengths are unknown, this reads the parts before it."""
        before = self.plan.parts[:number]
        known = sum(part.n_rows or 0 for part in before)
        name = f"length-{uuid.uuid4().hex}"
        counts: Graph = {
            (name, i): Task((name, i), _length, part.read, *map(TaskRef, part.keys))
            for i, part in enumerate(before)
            if part.n_rows is None
        }
        if not counts:
            return known
        total = Task(f"total-{name}", sum, List(*map(TaskRef, counts)))
        graph: Graph = {**self.plan.graph, **counts, total.key: total}
        counted = runner.run(graph, total.key, "locate a bad value", name, len(counts))
        return known + cast(int, counted)


def _length(read: Callable[..., Loaded], *chunks: object) -> int:
    return read(*chunks).block.shape[0]
