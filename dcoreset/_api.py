"""summarize, certify and merge: check the arguments, then call down."""

import os
from collections.abc import Iterable
from typing import TYPE_CHECKING, Literal

import numpy as np
from numpy.typing import ArrayLike

from dcoreset._blocks.block import Held
from dcoreset._blocks.screening import find_usable_rows
from dcoreset._execution.scheduling import Runner
from dcoreset._jobs.arguments import goal_of, weighted_rows
from dcoreset._jobs.job import Job
from dcoreset._jobs.summarize import SummaryJob
from dcoreset._result.coreset import Coreset, reading_of, stored_rows
from dcoreset._result.merging import merge_coresets, require_same_columns
from dcoreset._sources.labelled.grid import require_same_grid
from dcoreset._tree.objective import Objective
from dcoreset._tree.steps import judge

if TYPE_CHECKING:
    from distributed import Client


def summarize(
    data: object,
    objective: Objective,
    *,
    eps: float | None = None,
    size: int | None = None,
    weights: object = None,
    columns: Iterable[str | int] | None = None,
    nan_policy: Literal["raise", "omit"] = "raise",
    client: "Client | None" = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Coreset:
    """Read a table once, and return a few weighted rows that stand in for all of it.

    Parameters
    ----------
    data : path, URL, array, DataFrame or tuple
        Zarr, Parquet, .npy, or a NumPy, Dask, xarray, pandas or SciPy object. The parts of a
        tuple are put side by side.
    objective : Mean, OneMean, PCA, SVD, LeastSquares, KDE or Queries
        What the coreset must keep, and so what its error means.
    eps : float, optional
        The largest error allowed. 0 asks for an exact coreset, to rounding.
    size : int, optional
        The most rows allowed. With `eps` too, the first reached stops the search, and a missed
        `eps` gives a warning.
    weights : path or array, optional
        One weight for each input row, in any form that `data` can have.
    columns : sequence of str or int, optional
        The names or positions of the columns to use.
    nan_policy : {"raise", "omit"}
        "omit" leaves out rows that hold NaN or infinity. Indices still count every input row.
    client : distributed.Client, optional
        By default the current client, else Dask's configured scheduler.
    progress : bool, optional
        By default a bar appears after a second, in terminals and notebooks only.
    checkpoint : path, optional
        A folder that all workers see. The same call resumes from the blocks finished in it.

    Returns
    -------
    Coreset
        The same input and chunks give the same bits, on any scheduler and number of workers.
    """
    runner = Runner.of(client, progress)
    with runner.as_current():
        job = SummaryJob.open(data, objective, eps, size, weights, columns, nan_policy, checkpoint)
    return job.run(runner)


def certify(
    data: object,
    objective: Objective,
    subset: Coreset | tuple[ArrayLike, ArrayLike],
    *,
    weights: object = None,
    columns: Iterable[str | int] | None = None,
    nan_policy: Literal["raise", "omit"] = "raise",
    client: "Client | None" = None,
    progress: bool | None = None,
) -> float:
    """The worst-case error of any weighted subset of a table, from one pass over it.

    Parameters
    ----------
    data, objective, weights, columns, nan_policy, client, progress
        As in `summarize`. `weights` are those of the input rows.
    subset : Coreset or (indices, weights)
        The objective need not be the one that a coreset was made for. Indices may repeat, and
        their weights are taken as they are, whatever their sum.

    Returns
    -------
    float
        For `KDE` on more than 16,384 rows, and for `PCA` and `SVD` beyond 4,096 columns, an
        upper bound.
    """
    runner = Runner.of(client, progress)
    is_pair = not isinstance(subset, Coreset)
    with runner.as_current():
        job = Job.open(data, objective, weights, columns, nan_policy, need_lengths=is_pair)
    if isinstance(subset, Coreset):
        known, found = (subset._width, subset.columns), (job.plan.n_columns, job.plan.columns)
        require_same_columns(known, found, "The data", "the coreset")
        require_same_grid(reading_of(subset).grid, job.plan.grid, "The data")
        job = job.fixed(runner)
        node, _ = job.measure(runner, None, len(subset))
        with runner.clock("finding the error"):
            return judge(node, job.objective, stored_rows(subset), subset.weights).most

    indices, subset_weights = weighted_rows(subset, job.plan.n_rows or 0)
    job = job.fixed(runner)
    node, picked = job.measure(runner, indices, len(indices))
    if len(missing := np.delete(indices, find_usable_rows(Held(picked), omit=True))):
        raise ValueError(f"The subset's row {missing[0]} holds NaN or infinity. Leave it out.")
    with runner.clock("finding the error"):
        return judge(node, job.objective, picked, subset_weights).most


def merge(
    coresets: Iterable[Coreset], *, eps: float | None = None, size: int | None = None
) -> Coreset:
    """A coreset of the coresets' inputs, concatenated in order. It needs none of the data.

    Parameters
    ----------
    coresets : sequence of Coreset
        For one objective and the same columns. With ``scale=True`` or ``KDE()``, make the later
        ones with the first one's `objective`, which holds the numbers.
    eps, size
        As in `summarize`. An `eps` as large as the parts' errors is met (relative `Queries`
        aside). One that their rows cannot support gives a warning, and the least error reached.

    Returns
    -------
    Coreset
        Its error is the exact one for all the data (or an upper bound, as in `summarize`).
    """
    if isinstance(coresets, str) or not isinstance(coresets, Iterable):
        raise TypeError(f"coresets must be a list of Coresets, not {coresets!r}.")
    parts = list(coresets)
    if not parts:
        raise ValueError("There are no coresets to merge: the list is empty.")
    for number, part in enumerate(parts):
        if not isinstance(part, Coreset):
            raise TypeError(
                f"Item {number} is a {type(part).__name__}, not a Coreset. "
                "Open a saved one with dcoreset.load."
            )
    return merge_coresets(parts, goal_of(eps, size))
