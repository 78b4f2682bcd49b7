"""An opened table with its objective, and the pass that measures it."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dcoreset._blocks.block import Ints
from dcoreset._blocks.matrix import Matrix, concatenate
from dcoreset._execution.branch import Branch
from dcoreset._execution.checkpoint import Checkpoint
from dcoreset._execution.graph import Tree
from dcoreset._execution.memory import check_memory
from dcoreset._execution.preflight import check_cluster
from dcoreset._execution.scheduling import Runner
from dcoreset._execution.settings import Settings
from dcoreset._formats.header import Labels
from dcoreset._formats.plan import Plan
from dcoreset._jobs.arguments import check_objective, omits
from dcoreset._result.coreset import Reading
from dcoreset._selection.goal import Goal
from dcoreset._system.notices import warn, warn_of
from dcoreset._table.reading import plan_reading
from dcoreset._tree.node import Node
from dcoreset._tree.objective import Objective
from dcoreset._tree.steps import Summary, combine, require_weight

# Measuring as if for this many times the rows halves what a truncated scatter adds to an error, so
# that checking a wide coreset gives a tighter bound than making it did.
_FINER = 4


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
        objective = objective._matched(plan.columns)
        objective._check(plan.n_columns)
        return cls(plan, objective, settings, Reading(plan.header, nan_policy, weights is not None))

    def fixed(self, runner: Runner, checkpoint: Checkpoint | None = None) -> "Job":
        """With the divisors and the bandwidth that its objective takes from the data."""
        if not self.objective._unfixed():
            return self
        objective = self.prepared(self.tree(Goal(None, 1), runner, checkpoint), runner)
        return replace(self, objective=objective._matched(self.plan.columns))

    def prepared(self, tree: Tree, runner: Runner) -> Objective:
        def run_pass(objective: Objective, size: int) -> Node:
            first = replace(tree, objective=objective, goal=Goal(None, size), label="measure")
            node = gather(first, runner).value
            require_weight(node)
            return node

        return self.objective._prepare(run_pass)

    def measure(self, runner: Runner, pick: Ints | None, size: int) -> tuple[Node, Matrix]:
        """What `judge` needs to know for a subset of `size` rows, and the rows numbered `pick`."""
        goal = self.objective._measuring_goal or Goal(None, _FINER * size)
        tree = self.tree(goal, runner, None, measuring=True)
        top = gather(replace(tree, pick=pick, label="certify"), runner)
        warn_of(top.notices)
        picked = [rows.stored(slice(None)) for rows in top.picked]
        return top.value, concatenate(picked or [np.empty((0, self.plan.n_columns))])

    def tree(
        self, goal: Goal, runner: Runner, checkpoint: Checkpoint | None, *, measuring: bool = False
    ) -> Tree:
        """A pass that the runner's workers have been found fit for."""
        omit = omits(self.reading.nan_policy)
        tree = Tree(self.plan, self.objective, goal, omit, self.settings)
        tree = replace(tree, checkpoint=checkpoint, measuring=measuring)
        workers = None
        if runner.client is not None:
            probes = [*self.plan.probes, *([checkpoint.probe] if checkpoint else [])]
            with runner.clock("checking the workers"):
                workers = check_cluster(runner.client, probes)
        check_memory(tree, workers)
        return tree


def gather(tree: Tree, runner: Runner) -> Branch[Node]:
    return tree.compute(partial(combine, step=replace(tree.step(0, 1), sample_size=1)), runner)


def warn_of_dominant(summary: Summary, columns: Labels) -> None:
    if summary.dominant is not None:
        column = columns[summary.dominant] if columns else summary.dominant
        warn(
            f"Column {column!r} holds over 99% of the variance, so it decides the result. If it is "
            "an ID or a time, leave it out with columns= (--columns). If the columns have "
            "different units, pass scale=True to the objective (--scale)."
        )
