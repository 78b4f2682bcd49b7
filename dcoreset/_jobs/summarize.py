"""A summary in two steps, so that bad arguments are refused before a cluster is started."""

import math
import os
from collections.abc import Iterable
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path

from dcoreset._execution.checkpoint import Checkpoint
from dcoreset._execution.scheduling import Runner
from dcoreset._jobs.arguments import goal_of
from dcoreset._jobs.job import Job, warn_of_dominant
from dcoreset._objectives import describe
from dcoreset._result.coreset import Coreset, deliver
from dcoreset._result.saving import check_target
from dcoreset._selection.goal import Goal
from dcoreset._system.notices import warn_of
from dcoreset._tree.objective import Objective
from dcoreset._tree.steps import finish
from dcoreset._version import __version__


@dataclass(frozen=True)
class SummaryJob:
    job: Job
    goal: Goal
    checkpoint: Checkpoint | None

    @classmethod
    def open(
        cls,
        data: object,
        objective: Objective,
        eps: float | None,
        size: int | None,
        weights: object,
        columns: Iterable[str | int] | None,
        nan_policy: str,
        checkpoint: str | os.PathLike[str] | None,
    ) -> "SummaryJob":
        """Check the arguments of `summarize`, reading no rows."""
        goal = goal_of(eps, size)
        job = Job.open(data, objective, weights, columns, nan_policy)
        return cls(job, goal, None if checkpoint is None else _checkpoint(checkpoint, job, goal))

    def recording(self, weights_path: str | None) -> "SummaryJob":
        """The same job, whose coreset tells `verify` where its input's weights are."""
        if weights_path is not None and "://" not in weights_path:
            weights_path = str(Path(weights_path).expanduser().resolve())
        elif weights_path is not None and ("?" in weights_path or "@" in weights_path):
            weights_path = None  # the URL may hold a secret
        reading = replace(self.job.reading, weights_path=weights_path)
        return replace(self, job=replace(self.job, reading=reading))

    def run(self, runner: Runner) -> Coreset:
        job = self.job.fixed(runner, self.checkpoint)
        tree = job.tree(replace(self.goal, hopeful=True), runner, self.checkpoint)
        tree = replace(tree, objective=job.prepared(tree, runner))
        top = tree.compute(partial(finish, objective=job.objective, goal=tree.goal), runner)
        if top.value.missed and top.value.node.bound == math.inf and not self.goal.size:
            del top  # the samples were not enough, so now every node meets eps itself
            tree = replace(tree, goal=self.goal, label="reread")
            top = tree.compute(partial(finish, objective=job.objective, goal=tree.goal), runner)
        warn_of(top.notices)
        warn_of_dominant(top.value, job.plan.columns)
        reading = job.reading.labelled(job.plan, top.value)
        return deliver(top.value, self.goal, job.objective, reading)


def check_output(out: str, checkpoint: str | None, *, overwrite: bool) -> Path:
    """Refuse before the work an output that could not be saved after it."""
    target = check_target(out, overwrite=overwrite)
    if checkpoint is not None and Path(checkpoint).expanduser().resolve().is_relative_to(target):
        raise ValueError(f"The checkpoint {checkpoint} is inside OUT. Give it a folder of its own.")
    return target


def _checkpoint(folder: str | os.PathLike[str], job: Job, goal: Goal) -> Checkpoint:
    run = {
        "dcoreset": __version__,
        "objective": describe(job.objective),
        "nan_policy": job.reading.nan_policy,
        "columns": job.plan.columns,
        "data": job.plan.fingerprint(),
    }
    return Checkpoint.open(
        folder, run | {"eps": goal.eps, "size": goal.size} | asdict(job.settings)
    )
