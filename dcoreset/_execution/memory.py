"""Refusing, before it starts, a pass that is sure to run out of memory.

These are the least amounts that a pass takes. docs/performance.md gives the most.
"""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass

from dask.utils import format_bytes

from dcoreset._execution.graph import Tree
from dcoreset._selection.inner import sampled_for

IDLE_WORKER_BYTES = 150 * 2**20  # Python, NumPy, SciPy, Dask and Zarr, once imported
_USABLE_SHARE = 0.95  # of a worker's memory limit: beyond it, Dask ends the worker
_MATRICES_AT_ONCE = 6  # the moments, their factor, and what the certificate makes of them
_ANY_MACHINE = 2**30  # below this, asking the system for its limit is not worth an import


@dataclass(frozen=True)
class _Need:
    n_bytes: int
    purpose: str
    remedy: str


def check_memory(tree: Tree, workers: list[tuple[int, int]] | None) -> None:
    """`workers` has the memory limit and the threads of each, and is None without a cluster."""
    need = max(_needs(tree), key=lambda need: need.n_bytes)
    if workers is None and need.n_bytes > _ANY_MACHINE:
        from distributed.system import MEMORY_LIMIT

        limit, threads, raising = MEMORY_LIMIT, 1, "Use a machine with more memory"
    elif workers:
        (limit, threads), raising = min(workers), "Raise the limit (--memory-limit)"
    else:
        return
    room, read_bytes = _USABLE_SHARE * limit - IDLE_WORKER_BYTES, tree.plan.read_bytes
    if need.n_bytes > room:
        least = int((IDLE_WORKER_BYTES + need.n_bytes) / _USABLE_SHARE)
        raise ValueError(
            f"{need.purpose} takes at least {format_bytes(least)} in one process, but the memory "
            f"limit is {format_bytes(limit)}. {raising}, or {need.remedy}."
        )
    if threads * read_bytes > room:
        warnings.warn(
            f"Workers with {threads} threads read {threads} blocks of {format_bytes(read_bytes)} "
            f"at once, and may exceed their memory limit of {format_bytes(limit)}. "
            "Give them fewer threads or more memory.",
            stacklevel=2,
        )


def _needs(tree: Tree) -> Iterator[_Need]:
    plan, objective, width = tree.plan, tree.objective, tree.plan.n_columns
    yield _Need(
        plan.read_bytes,
        "Reading one block of stored chunks",
        "store the data in chunks of fewer rows",
    )
    detail = objective._detail(width, tree.step(0, 1).place)
    is_short = plan.n_rows is not None and 2 * plan.n_rows <= width
    if detail and detail.allowance is None and not is_short:
        yield _Need(
            _MATRICES_AT_ONCE * 8 * width**2,
            f"Working with the d x d moments of {width:,} columns",
            "choose fewer columns",
        )
    if plan.n_rows and not tree.measuring and not objective._maps_rows:
        # The root holds its children's rows, a joined copy, and the solver's pool of half as many.
        n_rows = min(plan.n_rows, sampled_for(tree.goal, objective._exact_size(width)))
        yield _Need(
            n_rows * plan.row_bytes * 9 // 4,
            f"Choosing size={tree.goal.size} rows of {width:,} columns from {n_rows:,} candidates",
            "ask for a smaller size",
        )
