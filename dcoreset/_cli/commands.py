"""The commands and their flags."""

import json
import sys
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from dcoreset._cli.reporting import MISMATCH, reported
from dcoreset._version import __version__

if TYPE_CHECKING:
    from dcoreset._result.coreset import Coreset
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
def main() -> None:
    """Summarize a table bigger than memory into a few weighted rows with a certified error.

    Exit status: 0 done, 1 verify found a mismatch, 2 bad input, 130 interrupted.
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
    **cluster: Any,
) -> None:
    """Read SOURCE once and save its coreset at OUT.

    SOURCE is a Zarr store, a Parquet file or folder, or a .npy file. Give --eps, --size or both.
    """
    from dcoreset._clusters.connect import connect
    from dcoreset._execution.scheduling import Runner
    from dcoreset._jobs.arguments import goal_of
    from dcoreset._jobs.job import Job
    from dcoreset._result.saving import check_target

    goal = goal_of(eps, size)
    chosen = None if columns is None else [name.strip() for name in columns.split(",")]
    job = Job.open(
        source, _objective(objective, k=k, bandwidth=bandwidth), weights, chosen, nan_policy
    )
    if weights is not None:
        where = weights if "://" in weights else str(Path(weights).expanduser().resolve())
        job = replace(job, reading=replace(job.reading, weights_path=where))
    target = check_target(out, overwrite=overwrite)
    if checkpoint is not None and Path(checkpoint).expanduser().resolve().is_relative_to(target):
        raise ValueError(f"The checkpoint {checkpoint} is inside OUT. Give it a folder of its own.")
    resumed = job.checkpoint(checkpoint, goal)
    with connect(**cluster) as client:
        coreset = job.summarize(goal, Runner.of(client, progress), resumed)
        coreset.save(target, overwrite=overwrite)
    click.echo(f"{_described(coreset)}\nsaved at   {out}")


@main.command()
@click.argument("out")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
@reported()
def info(out: str, as_json: bool) -> None:
    """Describe the coreset saved at OUT."""
    from dcoreset._objectives import describe
    from dcoreset._result.coreset import load

    coreset = load(out)
    if not as_json:
        click.echo(_described(coreset))
        return
    arguments = describe(coreset.objective)
    facts = {
        "objective": arguments.pop("name"),
        **arguments,
        "error": coreset.error,
        "size": len(coreset),
        "n_rows": coreset.n_rows,
        "n_omitted": coreset.n_omitted,
        "n_columns": coreset.points.shape[1],
        "columns": coreset.columns,
        "total_weight": coreset._moments.weight,
    }
    click.echo(json.dumps(facts, indent=2))


@main.command()
@click.argument("out")
@click.argument("source")
@click.option("--weights", metavar="PATH", help="The input's weights, if not where they were.")
@_cluster_options
@reported()
def verify(
    out: str, source: str, weights: str | None, progress: bool | None, **cluster: Any
) -> None:
    """Check the coreset saved at OUT against the data in SOURCE.

    It reads SOURCE once, compares the rows and the total weight, and recomputes the error. It runs
    on threads unless a flag asks for a cluster.
    """
    from dcoreset._cli.verification import verify

    confirmed, report = verify(out, source, weights, progress, cluster)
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


def _described(coreset: "Coreset") -> str:
    from dcoreset._result.display import headline

    lines = [f"objective  {coreset.objective!r}", f"coreset    {headline(coreset)}"]
    if coreset.columns:
        more = ", ..." * (len(coreset.columns) > 20)
        lines.append(f"columns    {', '.join(map(str, coreset.columns[:20]))}{more}")
    lines.append(f"error      {coreset.error:.6g}")
    lines.append(f"           {coreset.objective._meaning(coreset.error)}")
    return "\n".join(lines)
