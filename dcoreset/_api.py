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
from dcoreset._result.checking import error_on
from dcoreset._result.coreset import Coreset, reading_of
from dcoreset._result.merging import merge_coresets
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
    """Read a table, and return a few weighted rows that stand in for all of it.

    Parameters
    ----------
    data : path, URL, list of paths, array, DataFrame, Table or tuple
        A Zarr store; Parquet, CSV, .npy, .h5ad or NetCDF files (one, a folder, a glob or a list);
        a NumPy, SciPy sparse, Dask, xarray, pandas, Arrow, polars or AnnData object; or anything
        with a shape and slicing. A `Table` says how to read it. The parts of a tuple are put side
        by side.
    objective : Mean, OneMean, PCA, SVD, LeastSquares, KDE or Queries
        What the coreset must keep, and so what its error means.
    eps : float, optional
        The largest error allowed. 0, or anything below 1e-9, asks for a coreset that is exact to
        rounding.
    size : int, optional
        The most rows allowed. Give `eps`, `size` or both. With both, the first that is reached
        ends the search, and a missed `eps` gives a warning.
    weights : path or array, optional
        One weight for each input row, in any form that `data` can have.
    columns : sequence of str or int, or boolean mask, optional
        The columns to use, as in `Table`.
    nan_policy : {"raise", "omit"}
        "omit" leaves out the rows that hold NaN or infinity. Row numbers still count them.
    client : distributed.Client, optional
        Where to run. By default it is the current client, or else Dask's configured scheduler.
    progress : bool, optional
        Turns the progress bar on or off. By default it appears after a second, in terminals and
        notebooks only.
    checkpoint : path, optional
        A folder that all workers see. The same call resumes from the blocks finished in it.

    Returns
    -------
    Coreset
        The chosen rows, their weights and their error.

    Raises
    ------
    ValueError, TypeError
        If an argument or the data is bad. The message names the cause.
    FileNotFoundError
        If a file or store is missing.

    Notes
    -----
    Up to rounding, `error` is never below the true worst case, and given `eps` alone it is at most
    `eps`. The same input, chunks and settings give the same bits on any scheduler and any number
    of workers, given one version of dcoreset and one kind of processor and BLAS.

    The data is read once. ``scale=True``, ``KDE()`` without a bandwidth and relative `Queries`
    read it once before that, to find their numbers. With `eps` alone, a wide table is read again
    if the rows kept from the first pass cannot meet it.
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
    """Read a table, and return the worst-case error of any weighted subset of its rows.

    Parameters
    ----------
    data : path, URL, list of paths, array, DataFrame, Table or tuple
        As in `summarize`.
    objective : Mean, OneMean, PCA, SVD, LeastSquares, KDE or Queries
        What the error is about. It need not be the objective that a coreset was made for.
    subset : Coreset or (indices, weights)
        In a pair, indices may repeat, and the weights are taken as they are, whatever their sum.
    weights : path or array, optional
        The weights of the input rows, as in `summarize`.
    columns : sequence of str or int, or boolean mask, optional
        As in `summarize`.
    nan_policy : {"raise", "omit"}
        As in `summarize`.
    client : distributed.Client, optional
        As in `summarize`.
    progress : bool, optional
        As in `summarize`.

    Returns
    -------
    float
        The error. It is an upper bound for `KDE` on more than 16,384 rows, and for `PCA` and `SVD`
        beyond 4,096 columns.
    """
    runner = Runner.of(client, progress)
    is_pair = not isinstance(subset, Coreset)
    with runner.as_current():
        job = Job.open(data, objective, weights, columns, nan_policy, need_lengths=is_pair)
    if isinstance(subset, Coreset):
        reading_of(subset).header.joined(job.plan.header, "The data", "the coreset")
        job = job.fixed(runner)
        node, _ = job.measure(runner, None, len(subset))
        with runner.clock("finding the error"):
            return error_on(node, job.objective, subset).most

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
    """Return a coreset of the coresets' inputs, concatenated in order. It needs none of the data.

    Parameters
    ----------
    coresets : sequence of Coreset
        They must have the same objective and the same columns. With ``scale=True`` or ``KDE()``,
        make the later ones with the first one's `objective`, which holds the numbers.
    eps : float, optional
        The largest error allowed. One as large as the parts' errors is met, except for relative
        `Queries`. A smaller one is often met too. Where the parts' rows cannot support it, a
        warning gives the error that was reached.
    size : int, optional
        The most rows allowed. Give `eps`, `size` or both.

    Returns
    -------
    Coreset
        Its error is that for all the data: exact, or an upper bound where `summarize` gives one.

    Notes
    -----
    Parts made with a tighter `eps` leave the merge more room to drop rows.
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
