"""Does a saved coreset tell the truth about this data?"""

import math
from collections.abc import Mapping
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING

from dcoreset._blocks.matrix import Matrix, differing_rows
from dcoreset._execution.progress import showing
from dcoreset._execution.scheduling import Runner
from dcoreset._jobs.job import Job
from dcoreset._result.coreset import Coreset, load, reading_of, stored_rows
from dcoreset._result.saving import Altered
from dcoreset._sources import table_shape
from dcoreset._tree.node import Node
from dcoreset._tree.steps import judge, require_weight

if TYPE_CHECKING:
    from distributed import Client

# Another pass may cut the table elsewhere, and so round its sums otherwise. Both are relative.
_WEIGHT_TOLERANCE, _ERROR_TOLERANCE = 1e-9, 1e-4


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

    shape, width = table_shape(source, columns=coreset.columns), coreset._width
    if shape != (coreset.n_rows, width):
        return False, (
            f"MISMATCH: the source has {shape[0]:,} rows and {shape[1]:,} columns, but the coreset "
            f"was made from {coreset.n_rows:,} and {width:,}."
        )
    # A NaN that was not there before is a mismatch, of the total weight, and no bad input.
    job = Job.open(source, coreset.objective, weights, coreset.columns, "omit", need_lengths=True)
    with cluster as client:
        node, picked = job.measure(Runner.of(client, progress), coreset.indices, len(coreset))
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
    return True, (
        f"OK: the {len(coreset):,} rows are the source's, and the error is {found} "
        f"(saved: {coreset.error:.6g})."
    )
