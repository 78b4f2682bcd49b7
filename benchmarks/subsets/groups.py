"""`by=` beside a loop over the groups: rows, errors, time and memory."""

import sys
import warnings
from functools import partial
from pathlib import Path

import dask
import numpy as np
import realdata
from harness import against, heading, job_name, processor_time, row
from scale import watch

import dcoreset as dc

summarize = partial(dc.summarize, progress=False)
N_UNEVEN, N_LEAVES, N_MANY = 25, 40, 1000
_LAZY_RUN = """
import dask.array as da, dcoreset as dc
random = da.random.default_rng(0)
rows = random.lognormal(size=({n_rows}, 5), chunks=(250_000, 5))
labels = random.integers({n_groups}, size={n_rows}, chunks=250_000)
dc.summarize(rows, dc.PCA(2), size=15, by=labels, progress=False)
"""


def _standardized(name: str) -> np.ndarray:
    table = realdata.load(name)
    table = table[np.isfinite(table).all(axis=1)]
    table = table[:, table.std(axis=0) > 0]
    return (table - table.mean(axis=0)) / table.std(axis=0)


def _each_group(table: np.ndarray, labels: np.ndarray) -> list[np.ndarray]:
    order = np.argsort(labels, kind="stable")
    return np.split(table[order], np.cumsum(np.bincount(labels))[:-1])


def _worst_error(objective: object, rows: np.ndarray, coreset: dc.Coreset) -> float:
    """The least error that passes the test in docs/how-it-works.md, found by bisection."""
    k, fractions = getattr(objective, "k", 0), coreset.weights / len(rows)
    centred, covariance = coreset.points - rows.mean(axis=0), np.cov(rows.T, bias=True)
    shift, excess = fractions @ centred, (centred.T * fractions) @ centred - covariance
    low, high = 0.0, 10.0
    for _ in range(50):
        error = (low + high) / 2
        common = np.outer(shift, shift) / error - error * covariance
        holds = all(np.linalg.eigvalsh(common + sign * excess)[k:].sum() <= 0 for sign in (1, -1))
        low, high = (low, error) if holds else (error, high)
    return high


def uneven_groups(_: int) -> None:
    columns = ["rows", "over a run for each group", "limit", "largest gap to the true error"]
    heading(f"{N_UNEVEN} uneven groups in {N_LEAVES} leaves", "table", "order", "job", *columns)
    for name in "nycflights", "census1980":
        table, shares = _standardized(name), 0.75 ** np.arange(N_UNEVEN)
        mixed = np.random.default_rng(0).choice(N_UNEVEN, len(table), p=shares / shares.sum())
        for order, labels in ("mixed", mixed), ("sorted", np.sort(mixed)):
            parts = _each_group(table, labels)
            for objective, eps in (dc.OneMean(), 0.01), (dc.PCA(2), 0.05), (dc.PCA(2), 0.01):
                with warnings.catch_warnings(action="ignore"):
                    alone = sum(len(summarize(part, objective, eps=eps)) for part in parts)
                with dask.config.set({"dcoreset.leaf-size": 8 * table.size // N_LEAVES}):
                    together = summarize(table, objective, eps=eps, by=labels)
                gap = max(
                    abs(_worst_error(objective, parts[key], group) - group.error)
                    for key, group in together.groups.items()
                )
                assert together.error <= eps
                job, ratio = job_name(objective, {"eps": eps}), against(len(together) / alone, 1.25)
                row(name, order, job, len(together), ratio, 1.25, against(gap, 1e-6, ".0e"))


def many_groups(repeats: int) -> None:
    table = _standardized("flights3m")
    labels = np.random.default_rng(0).integers(N_MANY, size=len(table))
    run = partial(summarize, objective=dc.PCA(2), size=15)
    theirs, alone = processor_time(
        lambda: list(map(run, _each_group(table, labels))), min(repeats, 2)
    )
    ours, together = processor_time(partial(run, table, by=labels), min(repeats, 2))
    title = f"`PCA(2)`, size 15, {N_MANY:,} groups in {len(table):,} rows"
    heading(title, "figure", "a loop in memory", "`by`", "ratio", "limit")
    row("processor seconds", f"{theirs:.1f}", f"{ours:.1f}", against(ours / theirs, 1), 1)
    for name, summary in ("median error", np.median), ("worst error", np.max):
        loop, by = (
            summary([one.error for one in ones]) for ones in (alone, together.groups.values())
        )
        row(name, f"{loop:.2g}", f"{by:.2g}", f"{by / loop:.2f}", "")


def groups_memory(_: int) -> None:
    sizes = 5_000_000, 50_000_000
    columns = [f"MB at {n_rows:,} rows" for n_rows in sizes]
    heading("Peak memory of `PCA(2)`, size 15, on threads", "groups", *columns, "ratio", "limit")
    for n_groups in N_UNEVEN, N_MANY:
        scripts = [_LAZY_RUN.format(n_rows=n_rows, n_groups=n_groups) for n_rows in sizes]
        small, large = (watch([sys.executable, "-c", one], str(Path.cwd()))[1] for one in scripts)
        row(
            n_groups, f"{small / 1e6:.0f}", f"{large / 1e6:.0f}", against(large / small, 1.25), 1.25
        )
