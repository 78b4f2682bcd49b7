"""The commands and their flags."""

import json
import sys
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import TYPE_CHECKING, Any, Unpack, cast

import click

from dcoreset._cli.flags import ClusterFlags, cluster_options, storage_option, table_options
from dcoreset._cli.reporting import MISMATCH, reported
from dcoreset._version import __version__

if TYPE_CHECKING:
    from distributed import Client

    from dcoreset._tree.objective import Objective

# Each objective with the flags that it takes.
_OBJECTIVES = {
    "mean": ("scale",),
    "one-mean": ("scale",),
    "pca": ("k", "scale"),
    "svd": ("k", "scale"),
    "least-squares": (),
    "kde": ("bandwidth", "scale"),
}
_sources = click.argument("sources", nargs=-1, required=True, metavar="SOURCE...")
_overwrite = click.option("--overwrite", is_flag=True, help="Replace an earlier output at OUT.")


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="dcoreset")
@click.option("--debug", is_flag=True, help="Show the traceback of an error.")
def main(debug: bool) -> None:
    """Summarize a table bigger than memory into a few weighted rows with a certified error.

    Exit status: 0 done, 1 verify found a mismatch, 2 bad input, 70 internal error,
    130 interrupted.
    """


@main.command()
@_sources
@click.argument("out")
@click.option("--objective", type=click.Choice(_OBJECTIVES), required=True, help="What to keep.")
@click.option("--k", type=int, metavar="K", help="The subspaces' dimension, for pca and svd.")
@click.option(
    "--bandwidth", type=float, metavar="H", help="For kde; by default it is chosen from the data."
)
@click.option("--scale", is_flag=True, help="Divide each column by its standard deviation.")
@click.option("--eps", type=float, metavar="E", help="The largest error allowed; 0 for exact.")
@click.option("--size", type=int, metavar="M", help="The most rows allowed.")
@click.option("--weights", metavar="PATH", help="A store or file with a weight for each row.")
@click.option(
    "--nan-policy",
    type=click.Choice(["raise", "omit"]),
    default="raise",
    help="Stop at NaN or infinity (the default), or leave those rows out.",
)
@table_options
@cluster_options
@click.option(
    "--checkpoint", metavar="DIR", help="Keep finished blocks here, and resume from them."
)
@_overwrite
@reported()
def summarize(
    sources: Sequence[str],
    out: str,
    objective: str,
    k: int | None,
    bandwidth: float | None,
    scale: bool,
    eps: float | None,
    size: int | None,
    weights: str | None,
    nan_policy: str,
    checkpoint: str | None,
    overwrite: bool,
    progress: bool | None,
    **table_flags: Any,
) -> None:
    """Read SOURCE once and save its coreset at OUT. Give --eps, --size or both.

    SOURCE is a Zarr store, a .h5ad file, or CSV, TSV, Parquet, NetCDF or .npy data: a file, a
    folder, a glob, a URL or several files. An OUT that ends in .csv, .tsv, .parquet, .h5ad, .nc or
    .npy gets the whole rows, as from export. A .zarr is the saved coreset, for the other commands.
    """
    from dcoreset._execution.scheduling import Runner
    from dcoreset._jobs.export import Export, is_export
    from dcoreset._jobs.summarize import SummaryJob, check_output
    from dcoreset._result.display import text
    from dcoreset._table import Table

    cluster = {name: table_flags.pop(name) for name in ClusterFlags.__annotations__}
    kept = _objective(objective, k=k, bandwidth=bandwidth, scale=scale or None)
    if is_export(out):
        rows = Export.open(out, [*sources, *filter(None, [weights])], overwrite=overwrite)
    else:
        rows, target = None, check_output(out, checkpoint, overwrite=overwrite)
    table = Table(_one_or_list(sources), **table_flags)
    given = weights and Table(weights, storage_options=table_flags["storage_options"])
    job = SummaryJob.open(table, kept, eps, size, given, None, nan_policy, checkpoint)
    with _connect(cast(ClusterFlags, cluster)) as client:
        coreset = job.recording(weights).run(Runner.of(client, progress))
        if rows is None:
            coreset.save(target, overwrite=overwrite)
        remark = rows.write(coreset, table) if rows else ""
    click.echo(f"{text(coreset)}\nsaved at   {out}{remark}")


@main.command()
@click.argument("saved", metavar="CORESET")
@_sources
@click.argument("out")
@storage_option
@_overwrite
@reported()
def export(
    saved: str, sources: Sequence[str], out: str, storage_options: dict[str, Any], overwrite: bool
) -> None:
    """Write the rows of a saved CORESET to OUT, with all the columns of SOURCE and their weights.

    OUT ends in .csv or .tsv (and perhaps .gz), .parquet, .h5ad, .nc or .npy. SOURCE is read as
    summarize read it, and is refused if it is not the data that was summarized.
    """
    from dcoreset._formats.options import Options
    from dcoreset._jobs.export import Export
    from dcoreset._result.coreset import load
    from dcoreset._table.request import Request

    rows = Export.open(out, [saved, *sources], overwrite=overwrite)
    coreset = load(saved)
    source = Request(_one_or_list(sources), None, Options(storage_options=storage_options))
    remark = rows.write(coreset, source)
    click.echo(f"{len(coreset):,} of {coreset.n_rows:,} rows saved at {out}{remark}")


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
@_sources
@click.option("--weights", metavar="PATH", help="The input's weights, if not where they were.")
@storage_option
@cluster_options
@reported()
def verify(
    out: str,
    sources: Sequence[str],
    weights: str | None,
    storage_options: dict[str, Any],
    progress: bool | None,
    **cluster: Unpack[ClusterFlags],
) -> None:
    """Check the coreset saved at OUT against the data in SOURCE.

    It reads SOURCE as summarize did, compares the rows and the total weight, and recomputes the
    error. It runs on threads unless a flag asks for a cluster.
    """
    from dcoreset._jobs.verify import verify

    asked = any(value is not None for name, value in cluster.items() if name != "wait")
    where = _connect(cluster) if asked else nullcontext()
    source = _one_or_list(sources)
    confirmed, report = verify(out, source, weights, where, progress, storage_options)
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

    given = {flag: value for flag, value in flags.items() if value is not None}
    if "k" in _OBJECTIVES[name] and "k" not in given:
        raise ValueError(f"--objective {name} needs --k.")
    for flag in given:
        if flag not in _OBJECTIVES[name]:
            raise ValueError(f"--{flag} has no meaning for --objective {name}. Leave it out.")
    return rebuild({"name": name, **given})


def _one_or_list(sources: Sequence[str]) -> str | list[str]:
    return list(sources) if sources[1:] else sources[0]


def _connect(flags: ClusterFlags) -> "AbstractContextManager[Client]":
    from dcoreset._clusters.connect import connect

    return connect(**flags)
