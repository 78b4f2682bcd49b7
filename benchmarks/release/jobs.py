"""The jobs of `compare.py`, through the public interface alone. Prints their results as JSON."""

import hashlib
import json
import pickle
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from itertools import product
from pathlib import Path

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import scipy.sparse as sp
import xarray as xr
import zarr

import dcoreset as dc

Job = tuple[str, Callable[[], object]]
MANY_LEAVES = {"dcoreset.fan-in": 3, "dcoreset.spare-rows": 16}


def losses(rows: np.ndarray) -> np.ndarray:
    return 1.5 + np.sin(np.arcsinh(rows).sum(axis=1, keepdims=True) * np.arange(1, 6))


def dense(n_rows: int, n_columns: int) -> np.ndarray:
    random = np.random.default_rng(n_columns)
    rows = random.standard_t(5, (n_rows, n_columns)) / np.arange(1, n_columns + 1) ** 0.5
    return rows + random.exponential(size=(n_rows, 1))


def sparse(n_rows: int, n_columns: int, density: float) -> sp.csr_array:
    return sp.random_array((n_rows, n_columns), density=density, format="csr", rng=0)


def sources(rows: np.ndarray, folder: Path, chunk: int) -> dict[str, object]:
    """The same rows in every form. The first side to run writes the files."""
    frame = pd.DataFrame(rows).add_prefix("c")
    field = xr.DataArray(rows, dims=("time", "x"), name="v")
    writers = {
        "x.zarr": lambda path: zarr.create_array(path, data=rows, chunks=(chunk, rows.shape[1])),
        "x.npy": lambda path: np.save(path, rows),
        "x.parquet": lambda path: frame.to_parquet(path, row_group_size=chunk),
        "x.csv": lambda path: frame.to_csv(path, index=False),
        "x.nc": field.to_netcdf,
    }
    found = {
        "NumPy": rows,
        "tuple": (rows[:, :2], rows[:, 2:]),
        "pandas": frame,
        "Arrow": pa.Table.from_pandas(frame),
        "polars": pl.from_pandas(frame),
        "Dask array": da.from_array(rows, (chunk, -1)),
        "Dask frame": dd.from_pandas(frame, chunksize=chunk),
        "xarray": field,
    }
    if find_spec("anndata"):
        import anndata

        found["AnnData"] = cells = anndata.AnnData(sp.csr_matrix(rows))
        writers["x.h5ad"] = cells.write_h5ad
    folder.mkdir(parents=True, exist_ok=True)
    for name, write in writers.items():
        if not (folder / name).exists():
            write(folder / name)
    return found | {name: str(folder / name) for name in writers}


def streamed(data: np.ndarray, objective: object, **goal: float) -> dc.Coreset:
    stream = dc.Stream(objective, **goal)
    for start in range(0, data.shape[0], 700):
        stream.insert(data[start : start + 700])
    return pickle.loads(pickle.dumps(stream)).coreset()


def merged(data: np.ndarray, objective: object, **goal: float) -> dc.Coreset:
    return dc.merge([dc.summarize(data[i::3], objective, **goal) for i in range(3)], **goal)


def certified(data: np.ndarray, objective: object) -> float:
    return dc.certify(data, objective, (np.arange(0, 600, 10), np.full(60, data.shape[0] / 60)))


def exact_jobs(folder: Path) -> Iterator[Job]:
    narrow = dense(2400, 6)
    fixed = [dc.Mean(), dc.OneMean(), dc.PCA(2), dc.SVD(2), dc.LeastSquares(), dc.KDE(3.0)]
    fixed += [dc.LeastSquares(intercept=False), dc.Queries(losses), dc.Queries(losses, True)]
    goals = [{"size": 20}, {"eps": 0.05}]
    for objective, goal in product([*fixed, dc.PCA(2, scale=True), dc.KDE(scale=True)], goals):
        yield f"narrow, {objective}, {goal}", partial(dc.summarize, narrow, objective, **goal)
    holed, weights = np.where(narrow > 9, np.nan, narrow), np.arange(len(narrow)) % 4
    for objective in fixed:
        options = {"eps": 0.1, "weights": weights, "nan_policy": "omit"}
        yield f"weighted, {objective}", partial(dc.summarize, holed, objective, **options)
        yield f"stream, {objective}", partial(streamed, narrow, objective, eps=0.1)
        yield f"merge, {objective}", partial(merged, narrow, objective, size=15)
        yield f"certify, {objective}", partial(certified, narrow, objective)
    for objective in fixed[:5]:
        yield f"exact, {objective}", partial(dc.summarize, narrow, objective, eps=0)
    others = {"wide": dense(1500, 150), "very wide": dense(240, 4200)}
    others |= {"sparse": sparse(1500, 400, 0.05), "sparse and wide": sparse(1500, 6000, 0.004)}
    for (name, data), objective in product(others.items(), fixed[:4]):
        for goal in {"size": 30}, {"eps": 0.3}:
            yield f"{name}, {objective}, {goal}", partial(dc.summarize, data, objective, **goal)
    for (name, data), objective in product(sources(narrow, folder, 200).items(), fixed[1:3]):
        yield f"{name}, {objective}", partial(dc.summarize, data, objective, size=12)


def bits(folder: Path) -> Iterator[tuple[str, str]]:
    for many, (name, job) in product((False, True), list(exact_jobs(folder))):
        leaf_size = "1MB" if "very wide" in name else "100kB" if "wide" in name else "10kB"
        with dask.config.set(MANY_LEAVES | {"dcoreset.leaf-size": leaf_size} if many else {}):
            found = job()
        if isinstance(found, dc.Coreset):
            arrays = b"".join(one.tobytes() for one in (found.indices, found.points, found.weights))
            found = f"{found!r} {found.error!r} {hashlib.sha256(arrays).hexdigest()[:16]}"
        yield f"{name}, {'many leaves' if many else 'one leaf'}", str(found)


def speed(folder: Path) -> Iterator[tuple[str, float]]:
    """Processor time, which a busy machine disturbs least."""
    rows = dense(500_000, 12)
    jobs = {
        name: partial(dc.summarize, data, dc.OneMean(), size=20)
        for name, data in sources(rows, folder, 100_000).items()
    }
    wide, counts = dense(20_000, 500), sparse(20_000, 20_000, 0.002)
    jobs |= {
        "PCA by eps": partial(dc.summarize, rows, dc.PCA(2), eps=0.02),
        "least squares": partial(dc.summarize, rows, dc.LeastSquares(), size=200),
        "KDE": partial(dc.summarize, rows[:20_000], dc.KDE(3.0), size=50),
        "wide PCA": partial(dc.summarize, wide, dc.PCA(5), size=100),
        "sparse PCA": partial(dc.summarize, counts, dc.PCA(5), size=100),
        "stream": partial(streamed, rows, dc.PCA(2), size=20),
        "certify": partial(certified, rows, dc.PCA(2)),
    }
    for name, job in jobs.items():
        times = []
        for _ in range(2):  # the first also pays for imports
            start = time.process_time()
            job()
            times.append(time.process_time() - start)
        yield name, min(times)


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore"), dask.config.set(scheduler="sync"):
        print(json.dumps(dict({"bits": bits, "speed": speed}[sys.argv[1]](Path(sys.argv[2])))))
