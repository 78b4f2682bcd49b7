"""sample and compare: `Distribution` for those who want rows, and a look at any subset."""

from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from dcoreset._balance.columns import columns_of
from dcoreset._balance.tally import count
from dcoreset._execution.scheduling import Runner
from dcoreset._jobs.arguments import row_numbers, weighted_rows
from dcoreset._jobs.job import Job
from dcoreset._objectives.distribution import Distribution
from dcoreset._result.comparison import Comparison
from dcoreset._result.coreset import Coreset
from dcoreset._selection.goal import Goal
from dcoreset._system.notices import warn_of
from dcoreset._table.request import as_summarized
from dcoreset._tree.node import ALL

if TYPE_CHECKING:
    from distributed import Client

_CURVE = 2048  # quantiles of a column, to draw it by and to draw random samples from


def compare(
    data: object,
    subset: object,
    *,
    weights: object = None,
    columns: Iterable[str | int] | None = None,
    client: "Client | None" = None,
    progress: bool | None = None,
) -> Comparison:
    """Read a table, and show how closely a subset follows it, beside a random sample.

    Parameters
    ----------
    data : path, URL, list of paths, array, DataFrame, Table or tuple
        As in `summarize`.
    subset : Coreset or sequence of int
        A coreset of this table for any objective, whose weights count, or rows by position.
    weights : path, array or str, optional
        The weights of the input rows, as in `summarize`.
    columns : sequence of str or int, or boolean mask, optional
        The columns to compare. By default they are all that `Distribution` can use.
    client : distributed.Client, optional
        As in `summarize`.
    progress : bool, optional
        As in `summarize`.

    Returns
    -------
    Comparison
        It prints as a table, shows as a card in a notebook, and has `to_dataframe` and `plot`.
    """
    runner = Runner.of(client, progress)
    with runner.as_current():
        if isinstance(subset, Coreset):
            subset.take(data)  # which refuses another table
            data = as_summarized(data, subset._header.recipe)
        job = Job.open(data, Distribution(), weights, columns, need_lengths=True)
    n_rows = job.plan.n_rows or 0
    if isinstance(subset, Coreset):
        indices, given = subset.indices, subset.weights
    else:
        indices = row_numbers(subset, n_rows, "The subset's rows")
        indices, given = weighted_rows((indices, np.ones(len(indices))), n_rows)
    job.check(job.tree(Goal(None, 1)), runner)
    points = job.fetch(runner, indices)[ALL].points
    n_quantiles = min(_CURVE, max(128, 500_000 // points.shape[1]))
    counting = replace(Distribution()._judging(points), quantiles=n_quantiles)
    top = job.gather(replace(job.tree(Goal(None, 1)), objective=counting), runner, "compare")
    warn_of(top.notices)
    state = top.value.nodes[ALL].state
    assert state is not None
    pairs = zip(state.columns, (count(one, given) for one in columns_of(points)), strict=True)
    named = dict(zip(job.plan.columns or range(points.shape[1]), pairs, strict=True))
    return Comparison(named, len(indices), n_rows if weights is None else None)
