"""An opened table with its objective, and the pass that measures it."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dcoreset._blocks.block import Ints
from dcoreset._blocks.matrix import Matrix, concatenate
from dcoreset._execution.branch import Branch
from dcoreset._execution.checkpoint import Checkpoint
from dcoreset._execution.graph import Tree
from dcoreset._execution.preflight import check_cluster
from dcoreset._execution.scheduling import Runner
from dcoreset._execution.settings import Settings
from dcoreset._jobs.arguments import check_objective, omits
from dcoreset._result.coreset import Reading
from dcoreset._selection.goal import Goal
from dcoreset._sources import plan_reading
from dcoreset._sources.plan import Plan
from dcoreset._tree.node import Node
from dcoreset._tree.objective import Objective
from dcoreset._tree.steps import combine


@dataclass(frozen=True)
class Job:
    """An input that has passed every check that needs no reading."""

    plan: Plan
    objective: Objective
    settings: Settings
    reading: Reading

    @classmethod
    def open(
        cls,
        data: object,
        objective: Objective,
        weights: object,
        columns: Iterable[str | int] | None,
        nan_policy: str,
        *,
        need_lengths: bool = False,
    ) -> "Job":
        check_objective(objective)
        omits(nan_policy)
        settings = Settings.current()
        plan = plan_reading(
            data,
            weights=weights,
            columns=columns,
            leaf_rows=settings.leaf_rows,
            need_lengths=need_lengths,
        )
        objective._check(plan.n_columns)
        return cls(plan, objective, settings, Reading(nan_policy, weights is not None))

    def measure(self, runner: Runner, pick: Ints | None, size: int) -> tuple[Node, Matrix]:
        """What `judge` needs to know for a subset of `size` rows, and the rows numbered `pick`."""
        tree = self.tree(self.objective._measuring_goal or Goal(None, size), runner, None)
        top = gather(replace(tree, pick=pick, label="certify", measuring=True), runner)
        warn_of_notices(top)
        picked = [rows.stored(slice(None)) for rows in top.picked]
        return top.value, concatenate(picked or [np.empty((0, self.plan.n_columns))])

    def tree(self, goal: Goal, runner: Runner, checkpoint: Checkpoint | None) -> Tree:
        if runner.client is not None:
            probes = [*self.plan.probes, *([checkpoint.probe] if checkpoint else [])]
            width = self.plan.n_columns
            side = 0 if self.objective._rank(width) is None else width
            check_cluster(runner.client, probes, self.plan.read_bytes, side)
        omit = omits(self.reading.nan_policy)
        return Tree(self.plan, self.objective, goal, omit, self.settings, checkpoint=checkpoint)


def gather(tree: Tree, runner: Runner) -> Branch[Node]:
    return tree.compute(partial(combine, step=replace(tree.step(0, 1), sample_size=1)), runner)


def warn_of_notices(top: Branch[object]) -> None:
    for notice in top.notices:
        if not notice.quiet:
            warnings.warn(str(notice), stacklevel=4)
