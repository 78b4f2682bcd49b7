"""The commands and their flags."""

import json
import sys
from collections.abc import Sequence
from io import TextIOWrapper
from typing import TYPE_CHECKING, Any

import click

from dcoreset._cli import flags
from dcoreset._cli.flags import Reading, Where
from dcoreset._cli.reporting import MISMATCH, reported
from dcoreset._version import __version__

if TYPE_CHECKING:
    from dcoreset._jobs.export import Export
    from dcoreset._jobs.summarize import SummaryJob
    from dcoreset._tree.objective import AnyObjective

# Each objective with the flags that it takes.
_OBJECTIVES = {
    "distribution": ("seed",),
    "coverage": ("scale",),
    "mean": ("scale",),
    "one-mean": ("scale",),
    "pca": ("k", "scale"),
    "svd": ("k", "scale"),
    "least-squares": (),
    "kde": ("bandwidth", "scale"),
}
_saved = click.argument("saved", metavar="CORESET")
_sources = click.argument("sources", nargs=-1, required=True, metavar="SOURCE...")
_out = click.argument("out")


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
@_out
@click.option("-n", type=click.IntRange(min=1), required=True, help="Rows, or rows of each group.")
@flags.choosing
@flags.table_options
@flags.cluster_options
@flags.overwrite
@reported()
def sample(
    sources: Sequence[str],
    out: str,
    n: int,
    by: str | None,
    keep: str | None,
    seed: int | None,
    overwrite: bool,
    **others: Any,
) -> None:
    """Write N rows of SOURCE to OUT, with every column distributed as in the whole table.

    SOURCE and OUT are as in summarize. The rows have all the source's columns, and with --by also
    a weight.
    """
    from dcoreset._jobs.summarize import SummaryJob

    where, reading = Where.among(others), Reading(sources, others)
    rows = _output(out, reading, [by, keep], overwrite, None if by else n)
    objective, table = _objective("distribution", seed=seed), reading.table()
    job = SummaryJob.open(table, objective, None, n, by=reading.keys(by), keep=reading.kept(keep))
    _finish(job, where, reading, out, rows, overwrite)


@main.command()
@_sources
@_out
@click.option("--objective", type=click.Choice(_OBJECTIVES), required=True, help="What to keep.")
@click.option("--k", type=int, metavar="K", help="The subspaces' dimension, for pca and svd.")
@click.option(
    "--bandwidth", type=float, metavar="H", help="For kde; by default it is chosen from the data."
)
@click.option("--scale", is_flag=True, help="Divide each column by its standard deviation.")
@click.option("--eps", type=float, metavar="E", help="The largest error allowed; 0 for exact.")
@click.option("--size", type=int, metavar="M", help="The most rows allowed.")
@flags.choosing
@click.option("--weights", metavar="COLUMN|PATH", help="A weight for each row.")
@click.option(
    "--nan-policy",
    type=click.Choice(["raise", "omit"]),
    default="raise",
    help="Stop at NaN or infinity (the default), or leave those rows out.",
)
@flags.table_options
@flags.cluster_options
@click.option(
    "--checkpoint", metavar="DIR", help="Keep finished blocks here, and resume from them."
)
@flags.overwrite
@reported()
def summarize(
    sources: Sequence[str],
    out: str,
    objective: str,
    eps: float | None,
    size: int | None,
    by: str | None,
    keep: str | None,
    weights: str | None,
    nan_policy: str,
    checkpoint: str | None,
    overwrite: bool,
    **others: Any,
) -> None:
    """Read SOURCE and save its coreset at OUT. Give --eps, --size or both.

    SOURCE is a Zarr store, a .h5ad file, or CSV, TSV, Parquet, NetCDF or .npy data: a file, a
    folder, a glob, a URL or several files. An OUT that ends in .csv, .tsv, .parquet, .h5ad, .nc or
    .npy gets the whole rows, as from export. A .zarr is the saved coreset, for the other commands.
    OUT may be a URL too.
    """
    from dcoreset._jobs.summarize import SummaryJob

    settings = {name: others.pop(name) for name in ("k", "bandwidth", "scale", "seed")}
    where, reading = Where.among(others), Reading(sources, others)
    goal = _objective(objective, **settings), eps, size
    rows = _output(out, reading, [weights, by, keep], overwrite)
    if checkpoint and f"{reading.place(checkpoint).path}/".startswith(
        f"{reading.place(out).path}/"
    ):
        raise ValueError(f"The checkpoint {checkpoint} is inside OUT. Give it a folder of its own.")
    job = SummaryJob.open(
        reading.table(),
        *goal,
        weights=reading.by_row(weights),
        nan_policy=nan_policy,
        checkpoint=checkpoint,
        by=reading.keys(by),
        keep=reading.kept(keep),
    )
    _finish(job.recording(weights), where, reading, out, rows, overwrite)


@main.command()
@_saved
@_sources
@_out
@flags.storage_option
@flags.overwrite
@reported()
def export(saved: str, sources: Sequence[str], out: str, overwrite: bool, **others: object) -> None:
    """Write the rows of a saved CORESET to OUT, with all the columns of SOURCE and their weights.

    OUT ends in .csv or .tsv (and perhaps .gz), .parquet, .h5ad, .nc or .npy. SOURCE is read as
    summarize read it, and is refused if it is not the data that was summarized.
    """
    from dcoreset._jobs.export import Export

    reading = Reading(sources, others)
    rows = Export.open(reading.place(out), reading.inputs([saved]), overwrite=overwrite)
    coreset = reading.load(saved)
    remark = rows.write(coreset, reading.request())
    click.echo(f"{len(coreset):,} of {coreset.n_rows:,} rows saved at {_shown(out)}{remark}")


@main.command()
@_saved
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
@flags.storage_option
@reported()
def info(saved: str, as_json: bool, **others: object) -> None:
    """Describe a saved CORESET."""
    from dcoreset._result.display import facts, text

    coreset = Reading((), others).load(saved)
    click.echo(json.dumps(facts(coreset), indent=2) if as_json else text(coreset))


@main.command()
@_saved
@_sources
@click.option("--weights", metavar="PATH", help="The input's weights, if not where they were.")
@click.option("--by", metavar="PATH", help="The rows' groups, if they were not a column.")
@flags.storage_option
@flags.cluster_options
@reported()
def verify(
    saved: str, sources: Sequence[str], weights: str | None, by: str | None, **others: object
) -> None:
    """Check a saved CORESET against the data in SOURCE.

    It reads SOURCE as summarize did, compares the rows and the total weight, and recomputes the
    error. It runs on threads unless a flag asks for a cluster.
    """
    from dcoreset._jobs.certify import verify

    where, reading = Where.among(others), Reading(sources, others)
    confirmed, report = verify(
        *(saved, reading.source, weights, where.client(n_blocks=0), where.progress),
        storage_options=reading.storage_options,
        by=reading.keys(by),
    )
    click.echo(report)
    if not confirmed:
        sys.exit(MISMATCH)


@main.command()
@reported()
def demo() -> None:
    """Summarize a generated store on a local cluster, and compare the two PCAs."""
    from dcoreset._cli.demo import run

    run()


def _objective(name: str, **settings: float | None) -> "AnyObjective":
    from dcoreset._objectives import rebuild

    given = {flag: one for flag, one in settings.items() if one is not None and one is not False}
    if "k" in _OBJECTIVES[name] and "k" not in given:
        raise ValueError(f"--objective {name} needs --k.")
    for flag in given:
        if flag not in _OBJECTIVES[name]:
            raise ValueError(f"--{flag} has no meaning for --objective {name}. Leave it out.")
    return rebuild({"name": name, **given})


def _output(
    out: str, reading: Reading, inputs: list[str | None], overwrite: bool, n: int | None = None
) -> "Export | None":
    """Refuse before the work an OUT that cannot be written. None means a saved coreset."""
    from dcoreset._jobs.export import Export, is_export
    from dcoreset._result.saving import require_room

    if is_export(target := reading.place(out)):
        return Export.open(target, reading.inputs(inputs), overwrite=overwrite, sample_size=n)
    require_room(target, overwrite=overwrite)
    return None


def _finish(
    job: "SummaryJob",
    where: Where,
    reading: Reading,
    out: str,
    rows: "Export | None",
    overwrite: bool,
) -> None:
    from dcoreset._execution.scheduling import Runner
    from dcoreset._result.display import text

    with where.client(len(job.job.plan.parts)) as client:
        coreset, remark = job.run(Runner.of(client, where.progress)), ""
        if rows:
            remark = rows.write(coreset, reading.request())
        else:
            coreset.save(out, overwrite=overwrite, storage_options=reading.storage_options)
    click.echo(f"{text(coreset)}\nsaved at   {_shown(out)}{remark}")


def _shown(out: str) -> str:
    from dcoreset._io.remote import without_secrets

    return without_secrets(out)
