"""What can be known of a cluster before the work starts: its software, its view, its memory."""

import warnings
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from dask.utils import format_bytes

from dcoreset._sources.errors import listing
from dcoreset._version import __version__

if TYPE_CHECKING:
    from distributed import Client, Worker

IDLE_WORKER_BYTES = 150 * 2**20  # Python, NumPy, SciPy, Dask and Zarr, once imported
_USABLE_SHARE = 0.95  # of a worker's memory limit: beyond it, Dask ends the worker
_MATRICES_AT_ONCE = 4  # the fewest that an eigendecomposition takes


def check_cluster(
    client: "Client", probes: Sequence[Callable[[], None]], read_bytes: int, matrix_side: int
) -> None:
    """`matrix_side` is that of the moments' square matrix, or 0 if there is none."""
    _check_versions(client)
    workers = client.run(_inspect, probes, on_error="return")
    for address, answer in workers.items():
        if isinstance(answer, BaseException):
            answer.add_note(f"This happened on the worker at {address}.")
            raise answer
    _check_memory([answer for answer in workers.values() if answer[0]], read_bytes, matrix_side)


def _inspect(probes: Sequence[Callable[[], None]], dask_worker: "Worker") -> tuple[int | None, int]:
    for probe in probes:
        probe()
    return dask_worker.memory_manager.memory_limit, dask_worker.state.nthreads


def _check_versions(client: "Client") -> None:
    # Nested, so that it is sent by value and runs where dcoreset is missing.
    def versions() -> dict[str, str | None]:
        import importlib
        import sys

        try:
            found = {"dcoreset": importlib.import_module("dcoreset").__version__}
        except (ImportError, AttributeError):
            found = {"dcoreset": None}
        loaded = [name for name in ("scipy", "zarr") if name in sys.modules]
        return found | {name: getattr(sys.modules[name], "__version__", None) for name in loaded}

    found = {f"the worker at {name}": answer for name, answer in client.run(versions).items()}
    found["the scheduler"] = client.run_on_scheduler(versions)
    wrong = [
        f"{place} " + (f"has dcoreset {has['dcoreset']}" if has["dcoreset"] else "lacks dcoreset")
        for place, has in found.items()
        if has["dcoreset"] != __version__
    ]
    if wrong:
        raise ValueError(
            f"The client has dcoreset version {__version__}, but {listing(wrong, limit=3)}. "
            "Install the same version on all machines."
        )
    for name, here in versions().items():
        if others := {has.get(name) for has in found.values()} - {here, None}:
            warnings.warn(
                f"The client has {name} {here}, and the cluster {', '.join(sorted(others))}. "
                "Results may differ between runs in their last digits.",
                stacklevel=2,
            )


def _check_memory(workers: list[tuple[int, int]], read_bytes: int, side: int) -> None:
    if not workers:
        return
    limit, threads = min(workers)
    room = _USABLE_SHARE * limit - IDLE_WORKER_BYTES
    if read_bytes > room:
        raise ValueError(
            f"Reading one block of stored chunks takes {format_bytes(read_bytes)}, so a worker "
            f"needs {_limit_for(read_bytes)}, but the memory limit is {format_bytes(limit)}. "
            "Raise the limit (--memory-limit), or store the data in chunks of fewer rows."
        )
    if (matrix_bytes := _MATRICES_AT_ONCE * 8 * side**2) > room:
        raise ValueError(
            f"With the d x d moments of {side:,} columns, a worker needs at least "
            f"{_limit_for(matrix_bytes)}, but the memory limit is {format_bytes(limit)}. "
            "Raise the limit (--memory-limit), or choose fewer columns."
        )
    if threads * read_bytes > room:
        warnings.warn(
            f"Workers with {threads} threads read {threads} blocks of {format_bytes(read_bytes)} "
            f"at once, and may exceed their memory limit of {format_bytes(limit)}. "
            "Give them fewer threads or more memory.",
            stacklevel=2,
        )


def _limit_for(n_bytes: int) -> str:
    return format_bytes(int((IDLE_WORKER_BYTES + n_bytes) / _USABLE_SHARE))
