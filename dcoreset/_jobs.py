"""The passes over a table that the functions and the command line share."""

import os
import warnings
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

from dcoreset._arguments import check_objective, omits
from dcoreset._core.block import Ints
from dcoreset._core.node import Goal, Node
from dcoreset._core.protocol import Objective, PairwiseObjective
from dcoreset._core.reduce import Step, combine, finish, require_weight
from dcoreset._core.thinning import EXACT_ROWS
from dcoreset._execution.checkpoint import Checkpoint
from dcoreset._execution.preflight import check_cluster
from dcoreset._execution.scheduling import Runner
from dcoreset._execution.settings import Settings
from dcoreset._execution.table import Table
from dcoreset._execution.tree import Tree
from dcoreset._objectives import describe
from dcoreset._result.coreset import Coreset, Reading, deliver
from dcoreset._sources import open_table
from dcoreset._version import __version__


@dataclass(frozen=True)
class Job:
    """An input that has passed every check that needs no reading."""

    table: Table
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
        table = open_table(
            data,
            weights=weights,
            columns=columns,
            leaf_rows=settings.leaf_rows,
            need_lengths=need_lengths,
        )
        objective._check(table.n_columns)
        return cls(table, objective, settings, Reading(nan_policy, weights is not None))

    def checkpoint(self, folder: str | os.PathLike[str] | None, goal: Goal) -> Checkpoint | None:
        if folder is None:
            return None
        run = {
            "dcoreset": __version__,
            "objective": describe(self.objective),
            "nan_policy": self.reading.nan_policy,
            "columns": self.table.columns,
            "data": self.table.fingerprint(),
        }
        return Checkpoint.open(folder, run | asdict(goal) | asdict(self.settings))

    def summarize(self, goal: Goal, runner: Runner, checkpoint: Checkpoint | None) -> Coreset:
        tree = self._tree(goal, runner, checkpoint)
        if self.objective._needs_totals():
            # The few rows that this pass samples let a checkpoint recognize its loss.
            totals = self._gather(replace(tree, goal=Goal(None, 1), label="measure"), runner)
            tree = replace(tree, objective=self.objective._given(require_weight(totals)))
        summary = tree.compute(partial(finish, objective=self.objective, goal=goal), runner)
        self._warn_of_fill(summary.node)
        return deliver(
            summary, goal, self.objective, self.table.columns, self.reading, stacklevel=4
        )

    def measure(self, runner: Runner, pick: Ints | None) -> Node:
        """What `judge` needs to know of the data, and the rows numbered `pick`."""
        # A node keeps four times the size that it is asked for.
        pairwise = isinstance(self.objective, PairwiseObjective)
        goal = Goal(None, EXACT_ROWS // 4) if pairwise else None
        tree = replace(self._tree(goal, runner, None), pick=pick, label="certify")
        node = self._gather(tree, runner)
        self._warn_of_fill(node)
        return node

    def _gather(self, tree: Tree, runner: Runner) -> Node:
        return tree.compute(partial(combine, step=Step(self.objective, tree.goal, 1)), runner)

    def _tree(self, goal: Goal | None, runner: Runner, checkpoint: Checkpoint | None) -> Tree:
        if runner.client is not None:
            probes = [*self.table.probes, *([checkpoint.probe] if checkpoint else [])]
            width = self.table.n_columns
            side = 0 if self.objective._rank(width) is None else width
            check_cluster(runner.client, probes, self.table.read_bytes, side)
        omit = omits(self.reading.nan_policy)
        return Tree(self.table, self.objective, goal, omit, self.settings, checkpoint=checkpoint)

    def _warn_of_fill(self, node: Node) -> None:
        if node.n_fill_blocks:
            warnings.warn(
                f"{node.n_fill_blocks:,} block(s) of rows hold only the store's fill value, and "
                "were read as such. Zarr reads a lost or unwritten chunk that way: check that the "
                "store is complete.",
                stacklevel=4,
            )
