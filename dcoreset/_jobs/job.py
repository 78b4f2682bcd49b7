"""The passes over a table that the functions and the command line share."""

import os
import warnings
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from dcoreset._blocks.block import Floats, Ints
from dcoreset._execution.branch import Branch
from dcoreset._execution.checkpoint import Checkpoint
from dcoreset._execution.graph import Tree
from dcoreset._execution.preflight import check_cluster
from dcoreset._execution.scheduling import Runner
from dcoreset._execution.settings import Settings
from dcoreset._jobs.arguments import check_objective, omits
from dcoreset._moments.moments import Moments
from dcoreset._objectives import describe
from dcoreset._result.coreset import Coreset, Reading, deliver
from dcoreset._selection.goal import Goal
from dcoreset._sources import plan_reading
from dcoreset._sources.plan import Plan
from dcoreset._tree.node import Node
from dcoreset._tree.objective import Objective
from dcoreset._tree.steps import Step, combine, finish, require_weight
from dcoreset._version import __version__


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
        data: Any,
        objective: Objective,
        weights: Any,
        columns: Any,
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

    def checkpoint(self, folder: str | os.PathLike[str] | None, goal: Goal) -> Checkpoint | None:
        if folder is None:
            return None
        run = {
            "dcoreset": __version__,
            "objective": describe(self.objective),
            "nan_policy": self.reading.nan_policy,
            "columns": self.plan.columns,
            "data": self.plan.fingerprint(),
        }
        return Checkpoint.open(folder, run | asdict(goal) | asdict(self.settings))

    def summarize(self, goal: Goal, runner: Runner, checkpoint: Checkpoint | None) -> Coreset:
        tree = self._tree(goal, runner, checkpoint)

        def run_pass(objective: Objective) -> Moments:
            # The few rows that this pass samples let a checkpoint recognize its loss.
            first = replace(tree, objective=objective, goal=Goal(None, 1), label="measure")
            return require_weight(_gather(first, runner).value)

        tree = replace(tree, objective=self.objective._prepare(run_pass))
        top = tree.compute(partial(finish, objective=self.objective, goal=goal), runner)
        _warn(top)
        return deliver(
            top.value, goal, self.objective, self.plan.columns, self.reading, stacklevel=4
        )

    def measure(self, runner: Runner, pick: Ints | None) -> tuple[Node, Floats]:
        """What `judge` needs to know of the data, and the rows numbered `pick`."""
        tree = self._tree(self.objective._measuring_goal, runner, None)
        top = _gather(replace(tree, pick=pick, label="certify"), runner)
        _warn(top)
        picked = [rows.tile(0, rows.shape[0]) for rows in top.picked]
        return top.value, np.vstack([np.empty((0, self.plan.n_columns)), *picked])

    def _tree(self, goal: Goal | None, runner: Runner, checkpoint: Checkpoint | None) -> Tree:
        if runner.client is not None:
            probes = [*self.plan.probes, *([checkpoint.probe] if checkpoint else [])]
            width = self.plan.n_columns
            side = 0 if self.objective._rank(width) is None else width
            check_cluster(runner.client, probes, self.plan.read_bytes, side)
        omit = omits(self.reading.nan_policy)
        return Tree(self.plan, self.objective, goal, omit, self.settings, checkpoint=checkpoint)


def _gather(tree: Tree, runner: Runner) -> Branch[Node]:
    return tree.compute(partial(combine, step=Step(tree.objective, tree.goal, 1)), runner)


def _warn(top: Branch[object]) -> None:
    for notice in top.notices:
        warnings.warn(str(notice), stacklevel=4)
