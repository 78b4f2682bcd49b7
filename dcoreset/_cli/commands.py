"""The commands and their flags."""

import json
import sys
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from io import TextIOWrapper
from typing import TYPE_CHECKING, Any, Unpack, cast

import click

from dcoreset._cli.flags import ClusterFlags, cluster_options, storage_option, table_options
from dcoreset._cli.reporting import MISMATCH, reported
from dcoreset._version import __version__

if TYPE_CHECKING:
    from distributed import Client

    from dcoreset._jobs.export import Export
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
# Threads read this many blocks in about the time that worker processes take to start.
_MOST_BLOCKS_ON_THREADS = 8


class _Program(click.Group):
    def main(self, *arguments: Any, **settings: Any) -> Any:
        if isinstance(sys.stdout, TextIOWrapper):  # a pipe on Windows cannot carry every name
            sys.stdout.reconfigure(errors="backslashreplace")
        # On Windows click would expand even a quoted pattern, and not in natural order.
        return super().main(*arguments, windows_expand_args=False, **settings)


@click.group(cls=_Program, context_settings={"help_option_names": ["-h", "--help"]})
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
    from dcoreset._jobs.export import is_export
    from dcoreset._jobs.summarize import SummaryJob
    from dcoreset._result import places, saving
    from dcoreset._result.display import text
    from dcoreset._table import Table

    cluster = {name: table_flags.pop(name) for name in ClusterFlags.__annotations__}
    kept = _objective(objective, k=k, bandwidth=bandwidth, scale=scale or None)
    remote = table_flags["storage_options"]
    target, rows = places.place_of(out, remote), None
    if is_export(target):
        rows = _export(out, [*sources, weights], remote, overwrite)
    else:
        saving.require_room(target, overwrite=overwrite)
        if checkpoint and f"{places.place_of(checkpoint)}/".startswith(f"{target}/"):
            raise ValueError(f"The checkpoint {checkpoint} is inside OUT. Give it its own folder.")
    table = Table(_one_or_list(sources), **table_flags)
    given = weights and Table(weights, storage_options=remote)
    job = SummaryJob.open(table, kept, eps, size, given, None, nan_policy, checkpoint)
    with _workers(cast(ClusterFlags, cluster), len(job.job.plan.parts)) as client:
        coreset = job.recording(weights).run(Runner.of(client, progress))
        if rows is None:
            saving.write(target, coreset._contents(), overwrite=overwrite)
        remark = rows.write(coreset, table) if rows else ""
    click.echo(f"{text(coreset)}\nsaved at   {_shown(out)}{remark}")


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
    from dcoreset._result.coreset import load
    from dcoreset._table.request import Request

    rows = _export(out, [saved, *sources], storage_options, overwrite)
    coreset = load(saved)
    source = Request(_one_or_list(sources), None, Options(storage_options=storage_options))
    remark = rows.write(coreset, source)
    click.echo(f"{len(coreset):,} of {coreset.n_rows:,} rows saved at {_shown(out)}{remark}")


@main.command()
@click.argument("saved", metavar="CORESET")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
@storage_option
@reported()
def info(saved: str, as_json: bool, storage_options: dict[str, object]) -> None:
    """Describe a saved CORESET."""
    from dcoreset._result.coreset import load
    from dcoreset._result.display import facts, text

    coreset = load(saved)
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

    where = _workers(cluster, n_blocks=0)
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


def _export(
    out: str, inputs: Sequence[str | None], remote: Mapping[str, object], overwrite: bool
) -> "Export":
    from dcoreset._jobs.export import Export
    from dcoreset._result.places import place_of

    sources = [place_of(path, remote) for path in inputs if path]
    return Export.open(place_of(out, remote), sources, overwrite=overwrite)


def _shown(out: str) -> str:
    from dcoreset._io.remote import without_secrets

    return without_secrets(out)


def _workers(flags: ClusterFlags, n_blocks: int) -> "AbstractContextManager[Client | None]":
    """A cluster if a flag asks for one or the job is long enough to gain by it; else threads."""
    asked = any(value is not None for name, value in flags.items() if name != "wait")
    return _connect(flags) if asked or n_blocks > _MOST_BLOCKS_ON_THREADS else nullcontext()


def _connect(flags: ClusterFlags) -> "AbstractContextManager[Client]":
    from dcoreset._clusters.connect import connect

    return connect(**flags)
