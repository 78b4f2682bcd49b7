"""Waiting for a scheduler to answer and for its workers to join."""

import asyncio
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

from distributed import Client, Security
from distributed.core import rpc

from dcoreset._clusters.terminal import count, say

LONGEST_WAIT = 1e9  # seconds; stands for --wait inf, which would overflow a timer
_SECONDS_BETWEEN_POLLS = 0.2  # short beside the start of a worker
_SECONDS_TO_ANSWER = 5  # a live scheduler needs far less, and a wrong address should fail soon
_SECONDS_FOR_STRAGGLERS = 10  # workers started together come up within about this
_SECONDS_BETWEEN_NOTICES = 60


@dataclass(frozen=True)
class Launch:
    """A scheduler whose workers may still be on their way."""

    address: str
    workers: int | None  # how many were asked for, if we did the asking
    advice: str  # what to do if none comes
    failures: Sequence[Exception] = ()  # grows as requests for workers are refused


def find_scheduler(address: str, deadline: float = 0) -> Launch:
    """Make sure that a scheduler answers at `address`, within seconds or by the `deadline`.

    A short timeout on the client would do that too, but would then apply to the whole run.
    """

    async def identify() -> str:
        arguments = Security().get_connection_args("client")
        async with rpc(address, connection_args=arguments, timeout=_SECONDS_TO_ANSWER) as server:
            identity = await asyncio.wait_for(server.identity(), 2 * _SECONDS_TO_ANSWER)
        return str(identity["type"])

    while time.monotonic() < deadline:
        with suppress(OSError):
            return find_scheduler(address)
        time.sleep(_SECONDS_BETWEEN_POLLS)
    fix = "Give the address that dask scheduler prints as 'Scheduler at', such as tcp://host:8786."
    try:
        kind = asyncio.run(identify())
    except Exception as error:  # whatever else listens there may answer anything
        cause = str(error.__cause__ or error).rpartition(">: ")[2] or "no reply"
        raise ConnectionError(
            f"No Dask scheduler answers at {address!r} ({cause}). {fix}"
        ) from error
    if kind in ("Worker", "Nanny"):
        raise ConnectionError(f"{address} is a Dask {kind.lower()}, not a scheduler. {fix}")
    return Launch(address, None, f"Start some with dask worker {address}, or raise --wait.")


def wait_for_workers(client: Client, launch: Launch, wait: float, since: float) -> None:
    """Return when all workers are there, or soon after the first: the rest join as they start.

    Raises `TimeoutError` if there is none `wait` seconds after the monotonic time `since`.
    """
    wanted = launch.workers or 1
    deadline = since + wait
    last_notice: float | None = None
    while True:
        if launch.failures:
            raise launch.failures[0]
        joined, now = len(client.nthreads()), time.monotonic()
        deadline = min(deadline, now + _SECONDS_FOR_STRAGGLERS) if joined else since + wait
        if joined >= wanted or now >= deadline:
            break
        if last_notice is None or now - last_notice >= _SECONDS_BETWEEN_NOTICES:
            whom = count(launch.workers, "worker") if launch.workers else "workers"
            say(f"Waiting for {whom}, up to {deadline - now:.0f} s. Ctrl-C gives up.")
            last_notice = now
        time.sleep(_SECONDS_BETWEEN_POLLS)
    if not joined:
        raise TimeoutError(f"No worker joined {launch.address} within {wait:g} s. {launch.advice}")
    if joined < wanted:
        say(f"Starting with {joined} of {wanted} workers; the others join as they come up.")
    elif last_notice is not None:
        say(f"Starting with {count(joined, 'worker')}.")
