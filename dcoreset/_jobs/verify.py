"""Does a saved coreset tell the truth about this data?"""

from collections.abc import Mapping
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING

from dcoreset._execution.progress import showing
from dcoreset._execution.scheduling import Runner
from dcoreset._formats.header import Header
from dcoreset._formats.options import Options
from dcoreset._jobs.job import Job
from dcoreset._result.checking import confirm
from dcoreset._result.coreset import load, reading_of
from dcoreset._result.saving import Altered
from dcoreset._table.empty import KnownEmpty, NotEmpty
from dcoreset._table.reading import table_shape
from dcoreset._table.request import Request, as_summarized

if TYPE_CHECKING:
    from distributed import Client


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
    data = _as_read(Request(source, None, remote), reading.header)
    given = Request(weights, None, remote) if weights and "://" in weights else weights
    made_from = coreset.n_rows, reading.header.width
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
        try:
            node, picked = job.measure(runner, coreset.indices, len(coreset))
        except NotEmpty as error:
            return False, f"MISMATCH: column {error.args[0]!r} was empty, but has a value now."
    with showing("finding the error", progress):
        confirmed, reason = confirm(coreset, node, picked)
    return confirmed, f"{'OK' if confirmed else 'MISMATCH'}: {reason}"


def _as_read(source: Request, header: Header) -> Request | KnownEmpty:
    if not (empty := header.recipe.get("empty")):
        return as_summarized(source, header.recipe, header.columns)
    columns = (*(header.columns or ()), *empty)
    return KnownEmpty(as_summarized(source, header.recipe, columns), len(empty))
