"""The commands and their flags."""

import json
import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import TYPE_CHECKING, TypedDict, Unpack

import click

from dcoreset._cli.reporting import MISMATCH, reported
from dcoreset._version import __version__

if TYPE_CHECKING:
    from distributed import Client

    from dcoreset._tree.objective import Objective

# Each objective with the flag that it needs.
_OBJECTIVES = {
    "mean": None,
    "one-mean": None,
    "pca": "k",
    "svd": "k",
    "least-squares": None,
    "kde": "bandwidth",
}


class _ClusterFlags(TypedDict):
    workers: int | None
    memory_limit: str | None
    scheduler: str | None
    cluster: str | None
    wait: float


def _cluster_options(command: Callable[..., None]) -> Callable[..., None]:
    options = [
        click.option(
            "--workers", type=click.IntRange(min=1), metavar="N", help="Workers to start."
        ),
        click.option("--memory-limit", metavar="SIZE", help="Each worker's memory, such as 2GB."),
        click.option("--scheduler", metavar="ADDRESS", help="Use this running Dask scheduler."),
        click.option(
            "--cluster", metavar="CONFIG", help="Start the cluster that this file describes."
        ),
        click.option(
            "--wait",
            type=click.FloatRange(min=0),
            default=600,
            metavar="SECONDS",
            help="How long to wait for workers (600).",
        ),
        click.option(
            "--progress/--no-progress",
            default=None,
            help="Show a bar on standard error (by default, on a terminal).",
        ),
    ]
    for option in reversed(options):
        command = option(command)
    return command


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="dcoreset")
@click.option("--debug", is_flag=True, help="Show the traceback of an error.")
def main(debug: bool) -> None:
    """Summarize a table bigger than memory into a few weighted rows with a certified error.

    Exit status: 0 done, 1 verify found a mismatch, 2 bad input, 70 internal error,
    130 interrupted.
    """


@main.command()
@click.argument("source")
@click.argument("out")
@click.option("--objective", type=click.Choice(_OBJECTIVES), required=True, help="What to keep.")
@click.option("--k", type=int, metavar="K", help="The subspaces' dimension, for pca and svd.")
@click.option("--bandwidth", type=float, metavar="H", help="The kernel's bandwidth, for kde.")
@click.option("--eps", type=float, metavar="E", help="The largest error allowed; 0 for exact.")
@click.option("--size", type=int, metavar="M", help="The most rows allowed.")
@click.option("--weights", metavar="PATH", help="A store or file with a weight for each row.")
@click.option("--columns", metavar="A,B", help="The names or positions of the columns to use.")
@click.option(
    "--nan-policy",
    type=click.Choice(["raise", "omit"]),
    default="raise",
    help="Stop at NaN or infinity (the default), or leave those rows out.",
)
@_cluster_options
@click.option(
    "--checkpoint", metavar="DIR", help="Keep finished blocks here, and resume from them."
)
@click.option("--overwrite", is_flag=True, help="Replace OUT if it is a saved coreset.")
@reported()
def summarize(
    source: str,
    out: str,
    objective: str,
    k: int | None,
    bandwidth: float | None,
    eps: float | None,
    size: int | None,
    weights: str | None,
    columns: str | None,
    nan_policy: str,
    checkpoint: str | None,
    overwrite: bool,
    progress: bool | None,
    **cluster: Unpack[_ClusterFlags],
) -> None:
    """Read SOURCE once and save its coreset at OUT.

    SOURCE is a Zarr store, a Parquet file or folder, or a .npy file. Give --eps, --size or both.
    """
    from dcoreset._execution.scheduling import Runner
    from dcoreset._jobs.summarize import SummaryJob, check_output
    from dcoreset._result.display import text

    kept = _objective(objective, k=k, bandwidth=bandwidth)
    names = None if columns is None else [name.strip() for name in columns.split(",")]
    target = check_output(out, checkpoint, overwrite=overwrite)
    job = SummaryJob.open(source, kept, eps, size, weights, names, nan_policy, checkpoint)
    with _connect(cluster) as client:
        coreset = job.recording(weights).run(Runner.of(client, progress))
        coreset.save(target, overwrite=overwrite)
    click.echo(f"{text(coreset)}\nsaved at   {out}")


@main.command()
@click.argument("out")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
@reported()
def info(out: str, as_json: bool) -> None:
    """Describe the coreset saved at OUT."""
    from dcoreset._result.coreset import load
    from dcoreset._result.display import facts, text

    coreset = load(out)
    click.echo(json.dumps(facts(coreset), indent=2) if as_json else text(coreset))


@main.command()
@click.argument("out")
@click.argument("source")
@click.option("--weights", metavar="PATH", help="The input's weights, if not where they were.")
@_cluster_options
@reported()
def verify(
    out: str,
    source: str,
    weights: str | None,
    progress: bool | None,
    **cluster: Unpack[_ClusterFlags],
) -> None:
    """Check the coreset saved at OUT against the data in SOURCE.

    It reads SOURCE once, compares the rows and the total weight, and recomputes the error. It runs
    on threads unless a flag asks for a cluster.
    """
    from dcoreset._jobs.verify import verify

    asked = any(value is not None for name, value in cluster.items() if name != "wait")
    where = _connect(cluster) if asked else nullcontext()
    confirmed, report = verify(out, source, weights, where, progress)
    click.echo(report)
    if not confirmed:
        sys.exit(MISMATCH)


@main.command()
@reported()
def demo() -> None:
    """Summarize a generated store on a local cluster, and compare the two PCAs."""
    from dcoreset._cli.demo import run

    run()


def _objective(name: str, **flags: float | None) -> "Objective":
    from dcoreset._objectives import rebuild

    needed = _OBJECTIVES[name]
    for flag, value in flags.items():
        if flag == needed and value is None:
            raise ValueError(f"--objective {name} needs --{flag}.")
        if flag != needed and value is not None:
            raise ValueError(f"--{flag} has no meaning for --objective {name}. Leave it out.")
    return rebuild({"name": name} | ({needed: flags[needed]} if needed else {}))


def _connect(flags: _ClusterFlags) -> "AbstractContextManager[Client]":
    from dcoreset._clusters.connect import connect

    return connect(**flags)
