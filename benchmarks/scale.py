"""Memory, workers, very many chunks and very many columns."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import dask
import dask.array as da
import numpy as np
import psutil
import zarr
from harness import STORES, against, heading, race, row, scheduler, store

import dcoreset as dc
from dcoreset._execution.preflight import IDLE_WORKER_BYTES

PCA_FLAGS = ["--objective", "pca", "--k", "5", "--eps", "0.05"]


def watch(arguments: Sequence[str], folder: str) -> tuple[float, int, int, int, bool]:
    """Run a command: seconds, peak memory in all and of one child, children, and any spilling."""
    start, total, single, spilled = time.perf_counter(), 0, 0, False
    process = psutil.Popen(arguments, stdout=subprocess.DEVNULL, cwd=folder)
    workers = set()
    while process.poll() is None:
        with suppress(psutil.Error, OSError):
            sizes = {
                child.pid: child.memory_info().rss for child in process.children(recursive=True)
            }
            total = max(total, process.memory_info().rss + sum(sizes.values()))
            single = max([single, *sizes.values()])
            workers |= {pid for pid, size in sizes.items() if size > 50e6}
            spilled |= any(Path(folder).glob("dask-scratch-space/*/storage/*"))
        time.sleep(0.02)
    if process.returncode:
        raise RuntimeError(f"{arguments} ended with status {process.returncode}")
    return time.perf_counter() - start, total, single, len(workers), spilled


def command(source: str, *flags: str) -> tuple[float, int, int, int, bool]:
    """Summarize with the command line, and have it verify the result."""
    dcoreset = [sys.executable, "-m", "dcoreset"]
    with tempfile.TemporaryDirectory() as folder:
        spill_here = ["env", f"DASK_TEMPORARY_DIRECTORY={folder}"]
        measured = watch([*spill_here, *dcoreset, "summarize", source, "c.zarr", *flags], folder)
        watch([*dcoreset, "verify", "c.zarr", source], folder)
    return measured


def worker_formula(chunk_rows: int, d: int, m: int) -> float:
    """A worker's bytes for PCA on Zstandard chunks, as docs/performance.md gives them."""
    leaf = 16 * chunk_rows * d + 40 * chunk_rows
    node = 2**18 * min(d, 400) + 1024 * m * d + 200_000 * m
    return IDLE_WORKER_BYTES + max(leaf, node) + 128 * d**2


def memory(_: int) -> None:
    columns = ["seconds", "MB in all", "MB of a worker", "by the formula", "restarts", "spilling"]
    heading("Two workers, `PCA(5)`, eps 0.05", "store", "memory limit", *columns)
    found = []
    for name, limit in [
        ("wide, 0.8M rows", "600MB"),
        ("wide, 8M rows", "600MB"),
        ("wide, double chunks", "1GB"),
    ]:
        flags = [*PCA_FLAGS, "--workers", "2", "--memory-limit", limit]
        seconds, total, single, n_workers, spilled = command(store(name), *flags)
        formula = worker_formula(STORES[name][2]["chunks"][0], 69, 50)
        megabytes = [f"{size / 1e6:.0f}" for size in (total, single, formula)]
        row(
            name,
            limit,
            f"{seconds:.1f}",
            *megabytes,
            against(n_workers - 2, 0, "d"),
            against(spilled, 0, "d"),
        )
        found.append((seconds, total))
    time_ratio, memory_ratio = np.divide(found[1], found[0])
    print(f"\nTen times the rows: {against(time_ratio, 11)} times the time (limit 11), ", end="")
    print(f"{against(memory_ratio, 1.25)} times the memory (limit 1.25).")


def workers(repeats: int) -> None:
    heading("One worker against two, on 8M x 69", "job", "seconds on one", "on two", "speed-up")
    for objective, eps in (dc.OneMean(), 0.01), (dc.PCA(5), 0.05):
        run = partial(dc.summarize, store("wide, 8M rows"), objective, eps=eps, progress=False)
        seconds = []
        for count in 1, 2:
            with scheduler("LocalCluster", count):
                seconds.append(race({"ours": run}, min(repeats, 2))["ours"])
        row(
            f"`{objective}`, eps {eps}",
            *(f"{s:.2f}" for s in seconds),
            f"{seconds[0] / seconds[1]:.2f}",
        )


class _Built(Exception):
    """Raised by a scheduler that only looks at the graph."""


def graph(_: int) -> None:
    def look(tasks: Any, *_: object) -> None:
        raise _Built(len(tasks if isinstance(tasks, dict) else dict(tasks.__dask_graph__())))

    heading("A graph for 100,000 chunks of 125,000 x 69", "input", "tasks", "seconds", "limit")
    shape, chunks = (100_000 * 125_000, 69), (125_000, 69)
    with tempfile.TemporaryDirectory() as folder:
        zarr.create_array(folder, shape=shape, chunks=chunks, dtype="f8")[0] = 1
        ours = partial(dc.summarize, objective=dc.PCA(5), eps=0.05, progress=False)
        for name, build in {
            "Zarr path": lambda: ours(folder),
            "`da.from_zarr(path)`": lambda: ours(da.from_zarr(folder)),
            "`da.from_zarr(path) + 1`": lambda: ours(da.from_zarr(folder) + 1),
            "Dask's own `mean` of that": lambda: (da.from_zarr(folder) + 1).mean(axis=0).compute(),
        }.items():
            start = time.perf_counter()
            try:
                with dask.config.set(scheduler=look):
                    build()
            except _Built as built:
                row(name, f"{built.args[0]:,}", against(time.perf_counter() - start, 10, ".1f"), 10)

    rows = np.random.default_rng(0).normal(size=(40_000, 2))
    with tempfile.TemporaryDirectory() as folder, scheduler("LocalCluster"):
        zarr.create_array(folder, data=rows, chunks=(10, 2))
        with dask.config.set({"dcoreset.leaf-size": 1}):
            run = partial(dc.summarize, folder, dc.Mean(), size=2, progress=False)
            start = time.process_time()  # the client and the scheduler live in this process
            run()
            busy = time.process_time() - start
    print(f"\nThe client and scheduler together spend {busy / 4:.2f} ms on each of 4,000 leaves.")


def width(_: int) -> None:
    from dcoreset._objectives.shared.whitening import MOST_COLUMNS as d

    n_rows, random = 3 * d, np.random.default_rng(0)
    rows = random.normal(size=(n_rows, 20)) * 0.8 ** np.arange(20) @ random.normal(size=(20, d))
    rows += 0.1 * random.normal(size=rows.shape)
    heading(
        f"{n_rows:,} x {d:,}, size 100",
        "job",
        "error",
        "seconds",
        "MB of a worker",
        "by the formula",
    )
    with tempfile.TemporaryDirectory() as folder:
        zarr.create_array(f"{folder}/x.zarr", data=rows, chunks=(2048, d))
        del rows
        for flags in ["pca", "--k", "5"], ["svd", "--k", "5"], ["least-squares"]:
            line = [
                sys.executable,
                "-m",
                "dcoreset",
                "summarize",
                "x.zarr",
                "c.zarr",
                "--overwrite",
            ]
            line += ["--objective", *flags, "--size", "100", "--workers", "2"]
            seconds, _, single, _, _ = watch(line, folder)
            coreset = dc.load(f"{folder}/c.zarr")
            megabytes = [f"{size / 1e6:.0f}" for size in (single, worker_formula(2048, d, 100))]
            row(f"`{coreset.objective}`", f"{coreset.error:.3g}", f"{seconds:.0f}", *megabytes)
