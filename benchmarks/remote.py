"""Files on a mock of S3 that counts and delays every request, and large row groups."""

import io
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from harness import against, heading, race, row, scheduler
from scale import watch
from scipy.sparse import random_array

import dcoreset as dc

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from remote_support import mock_s3

LATENCY = 0.03  # seconds, about that of S3 within its region
N_FILES = 100
NAMES = [f"c{number}" for number in range(20)]


def _upload(s3: Any) -> dict[str, int]:
    """400,000 x 20 normal values in three layouts. Returns the bytes of one column in two."""
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(400_000, 20)), columns=NAMES)
    files = {"one/all.parquet": frame.to_parquet(row_group_size=100_000)}
    for number, rows in enumerate(np.array_split(np.arange(len(frame)), N_FILES)):
        files[f"many/{number}.parquet"] = frame.iloc[rows].to_parquet(index=False)
        np.save(buffer := io.BytesIO(), frame.iloc[rows].to_numpy().copy())
        files[f"shards/{number}.npy"] = buffer.getvalue()
    column_bytes = {"one": 0, "many": 0}
    for name, content in files.items():
        s3.system.pipe_file(f"data/{name}", content)
        if name.endswith(".parquet"):
            metadata = pq.read_metadata(pa.BufferReader(content))
            for group in map(metadata.row_group, range(metadata.num_row_groups)):
                column_bytes[name.partition("/")[0]] += group.column(0).total_compressed_size
    return column_bytes


def _summarize(s3: Any, folder: str, columns: list[str] | None = None) -> object:
    table = dc.Table(f"s3://data/{folder}", columns, storage_options=s3.options)
    return dc.summarize(table, dc.Mean(), eps=0.01)


def _mean_by_dask(s3: Any) -> object:
    options = s3.options | {"skip_instance_cache": True}  # as on a first run, it knows no listing
    return dd.read_parquet("s3://data/many", storage_options=options).mean().compute()


def _traffic(s3: Any, run: Callable[[], object]) -> tuple[int, int]:
    s3.clear()
    run()
    return len(s3.requests), sum(s3.sizes)


def remote(repeats: int) -> None:
    with mock_s3() as s3, scheduler("threads"):
        column_bytes = _upload(s3)
        s3.delay = LATENCY
        jobs = {
            "Dask's mean, Parquet": partial(_mean_by_dask, s3),
            "`Mean()`, Parquet": partial(_summarize, s3, "many"),
            "`Mean()`, .npy": partial(_summarize, s3, "shards"),
        }
        title = f"{N_FILES} files on a mock of S3, at {LATENCY * 1000:.0f} ms a request"
        heading(title, "job", "requests a file", "seconds", "over Dask's")
        requests = {name: _traffic(s3, job)[0] for name, job in jobs.items()}
        seconds = race(jobs, repeats)
        for name, taken in seconds.items():
            ratio = against(taken / seconds["Dask's mean, Parquet"], 1.5)
            row(name, against(requests[name] / N_FILES, 4), f"{taken:.1f}", ratio)

        heading("One Parquet column of 20", "files", "MB of the column", "downloaded, over that")
        for folder, n_files in ("one", 1), ("many", N_FILES):
            _, sent = _traffic(s3, partial(_summarize, s3, folder, NAMES[:1]))
            row(
                n_files,
                f"{column_bytes[folder] / 1e6:.1f}",
                against(sent / column_bytes[folder], 1.5),
            )


def row_groups(_: int) -> None:
    columns = ["table", "rows in a group", "seconds", "MB of the worker", "restarts"]
    heading("One Parquet file of 800 MB on one worker of 1 GB, `Mean()`, eps 0.01", *columns)
    values = np.random.default_rng(0).random(200_000_000, np.float32)
    tables = {
        "1M x 200": pa.table({f"c{i}": part for i, part in enumerate(np.split(values, 200))}),
        "1M lists of 200": pa.table({"e": pa.FixedSizeListArray.from_arrays(values, 200)}),
        "20M x 10": pa.table({f"c{i}": part for i, part in enumerate(np.split(values, 10))}),
    }
    flags = "--objective mean --eps 0.01 --workers 1 --memory-limit 1GB"
    command = [sys.executable, *f"-m dcoreset summarize t.parquet c.zarr {flags}".split()]
    for name, table in tables.items():
        for group_rows in len(table) // 25, len(table):
            with tempfile.TemporaryDirectory() as folder:
                path = f"{folder}/t.parquet"
                pq.write_table(table, path, row_group_size=group_rows, use_dictionary=False)
                seconds, _, worker, n_workers, _ = watch(command, folder)
            row(name, f"{group_rows:,}", f"{seconds:.0f}", f"{worker / 1e6:.0f}", n_workers - 1)


def labelled_files(_: int) -> None:
    """Counts requests and bytes, which do not vary from run to run."""
    import anndata
    import xarray as xr

    random = np.random.default_rng(0)
    counts = random_array((6000, 2000), density=0.3, format="csr", dtype="f4", rng=random)
    field = random.normal(size=(365, 36, 72)).astype("f4")
    days = xr.Dataset({"t": (("time", "lat", "lon"), field)})
    writers = {
        "sparse.h5ad": anndata.AnnData(counts).write_h5ad,
        "dense.h5ad": partial(anndata.AnnData(counts.toarray()).write_h5ad, compression="gzip"),
        "days.nc": partial(days.to_netcdf, unlimited_dims=["time"]),
        "classic.nc": partial(days.to_netcdf, format="NETCDF3_CLASSIC"),
    }
    columns = "file", "MB", "job", "requests", "downloaded, over the file"
    heading("AnnData and NetCDF files on a mock of S3", *columns)
    with mock_s3() as s3, scheduler("threads"), tempfile.TemporaryDirectory() as folder:
        for name, write in writers.items():
            write(path := Path(folder, name))
            s3.system.put_file(str(path), f"data/{name}")
            # A Table would read the metadata once more, so the keys come from the environment.
            url, size = f"s3://data/{name}", path.stat().st_size
            coreset = dc.summarize(path, dc.Mean(), size=50)
            jobs = {
                "`Mean()`": partial(dc.summarize, url, dc.Mean(), size=50),
                f"`take` of {len(coreset)} rows": partial(coreset.take, url),
            }
            for job, run in jobs.items():
                requests, sent = _traffic(s3, run)
                shown = against(requests, 4, "d") if name.endswith(".nc") else requests
                row(name, f"{size / 1e6:.1f}", job, shown, against(sent / size, 2))
