"""Does a saved coreset tell the truth about this data?"""

import math
from collections.abc import Mapping
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING

from scipy.linalg import norm

from dcoreset._blocks.matrix import Matrix, differing_rows
from dcoreset._execution.progress import showing
from dcoreset._execution.scheduling import Runner
from dcoreset._jobs.job import Job
from dcoreset._moments.moments import Moments
from dcoreset._result.coreset import Coreset, load, reading_of, stored_rows
from dcoreset._result.saving import Altered
from dcoreset._sources import as_summarized, table_shape
from dcoreset._sources.options import Options
from dcoreset._sources.table.request import Request
from dcoreset._tree.node import Node
from dcoreset._tree.steps import judge, require_weight

if TYPE_CHECKING:
    from distributed import Client

# Another pass may cut the table elsewhere, and so round its sums otherwise. All are relative.
_WEIGHT_TOLERANCE, _MOMENT_TOLERANCE, _ERROR_TOLERANCE = 1e-9, 1e-8, 1e-4


def verify(
    out: str,
    source: str | list[str],
    weights: str | None,
    cluster: "AbstractContextManager[Client | None]",
    progress: bool | None,
    storage_options: Mapping[str, object] | None = None,
) -> tuple[bool, str]:
    """Whether the coreset is confirmed, and a line that says so or what differs.

    `cluster` is entered only once everything that needs no reading has been checked.
    """
    try:
        coreset = load(out)
    except Altered as error:
        return False, f"MISMATCH: {error}"
    reading = reading_of(coreset)
    weights = weights or reading.weights_path
    if reading.weighted and weights is None:
        raise ValueError("This coreset was made with input weights. Give them with --weights PATH.")

    remote = Options(storage_options=storage_options or {})
    data = as_summarized(Request(source, None, remote), reading.recipe, coreset.columns)
    given = Request(weights, None, remote) if weights and "://" in weights else weights
    made_from = coreset.n_rows, coreset._width
    try:
        # A NaN that was not there before is a mismatch, of the total weight, and no bad input.
        job = Job.open(data, coreset.objective, given, None, "omit", need_lengths=True)
        shape = job.plan.n_rows, job.plan.n_columns
    except ValueError:  # perhaps only because the objective or the weights fit another shape
        if (shape := table_shape(data)) == made_from:
            raise
    if shape != made_from:
        return False, (
            f"MISMATCH: the source has {shape[0]:,} rows and {shape[1]:,} columns, but the coreset "
            f"was made from {made_from[0]:,} and {made_from[1]:,}."
        )
    with cluster as client:
        runner = Runner.of(client, progress)
        node, picked = job.measure(runner, coreset.indices, len(coreset))
    with showing("finding the error", progress):
        return _compare(coreset, node, picked)


def _compare(coreset: Coreset, node: Node, picked: Matrix) -> tuple[bool, str]:
    if len(changed := coreset.indices[differing_rows(picked, stored_rows(coreset))]):
        return False, (
            f"MISMATCH: {len(changed):,} of the coreset's rows differ from the source's, "
            f"first row {changed[0]}."
        )
    total, claimed = require_weight(node).weight, float(coreset.weights.sum())
    if not math.isclose(total, claimed, rel_tol=_WEIGHT_TOLERANCE):
        return False, (
            f"MISMATCH: the source's total weight is {total:.12g}, the coreset's {claimed:.12g}."
        )
    verdict = judge(node, coreset.objective, stored_rows(coreset), coreset.weights)
    found = f"{verdict.most:.6g}"
    if verdict.least < verdict.most:
        found = f"between {verdict.least:.6g} and {found}"
    slack = _ERROR_TOLERANCE * coreset.error + verdict.rounding
    if verdict.least > coreset.error + slack or (
        not coreset._is_bound and verdict.most < coreset.error - slack
    ):
        return (
            False,
            f"MISMATCH: the error on this data is {found}, not the saved {coreset.error:.6g}.",
        )
    # A bound holds for many tables, so it says little about whether this one is the same.
    if coreset._is_bound and not _agree(require_weight(node), coreset._moments):
        return False, "MISMATCH: the source's mean or variance is not the one that was summarized."
    return True, (
        f"OK: the {len(coreset):,} rows are the source's, and the error is {found} "
        f"(saved: {coreset.error:.6g}{', an upper bound' * coreset._is_bound})."
    )


def _agree(found: Moments, saved: Moments) -> bool:
    shift = norm((found.origin - saved.origin) + (found.offset - saved.offset))
    return bool(max(shift, abs(found.spread - saved.spread)) <= _MOMENT_TOLERANCE * saved.spread)
