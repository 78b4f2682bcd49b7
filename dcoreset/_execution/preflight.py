"""What can be known of a cluster before the work starts: its software, and what it can see."""

import warnings
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from dcoreset._io.errors import listing
from dcoreset._version import __version__

if TYPE_CHECKING:
    from distributed import Client, Worker


def check_cluster(client: "Client", probes: Sequence[Callable[[], None]]) -> list[tuple[int, int]]:
    """Returns the memory limit and the threads of each worker that has a limit."""
    _check_versions(client)
    workers = client.run(_inspect, probes, on_error="return")
    for address, answer in workers.items():
        if isinstance(answer, BaseException):
            answer.add_note(f"This happened on the worker at {address}.")
            raise answer
    return [answer for answer in workers.values() if answer[0]]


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
