"""Errors and sizes on the public tables, each given as 16 Dask blocks."""

import dask
import dask.array as da
import numpy as np
import realdata
from harness import against, heading, job_name, row
from scipy.spatial.distance import cdist

import dcoreset as dc

# The table, the objective, its goal, and the limit on the error (given a size) or on the rows.
CASES = [
    ("baseball", dc.Mean(), {"size": 20}, 2.0e-6),
    ("spambase", dc.Mean(), {"size": 10}, 1.8e-6),
    ("fashion_mnist", dc.Mean(), {"size": 50}, 6.0e-4),
    ("baseball", dc.OneMean(), {"size": 20}, 0.0015),
    ("baseball", dc.PCA(5), {"size": 200}, 0.006),
    ("baseball", dc.SVD(5), {"size": 200}, 0.006),
    ("spambase", dc.PCA(5), {"size": 200}, 0.010),
    ("spambase", dc.LeastSquares(), {"size": 400}, 0.12),
    ("baseball", dc.PCA(5), {"eps": 0.05}, 65),
    ("nycflights", dc.PCA(4), {"eps": 0.01}, 40),
    ("census1980", dc.PCA(2), {"eps": 0.01}, 34),
    ("baseball", dc.Mean(), {"eps": 0}, 70),
]
# The MMD of 128 rows from Compress++ (goodpoints), on the first 16,384 rows.
COMPRESS = {"flights3m": 0.0079, "baseball": 0.0166}


def figure(name: str, objective: object, goal: dict, n_blocks: int = 16, **config: int) -> float:
    table = realdata.load(name)
    table = table[np.isfinite(table).all(axis=1)]
    blocks = da.from_array(table, chunks=(-(-len(table) // n_blocks), -1))
    with dask.config.set({f"dcoreset.{key}": value for key, value in config.items()}):
        coreset = dc.summarize(blocks, objective, progress=False, **goal)
    assert coreset.error <= goal.get("eps", np.inf) + 1e-12
    return len(coreset) if "eps" in goal else coreset.error


def accuracy(_: int) -> None:
    heading("Accuracy", "table", "job", "limit", "blocks gathered", "16 leaves", "100 leaves")
    for name, objective, goal, limit in CASES:
        found = [
            figure(name, objective, goal),
            figure(name, objective, goal, leaf_size=1),
            figure(name, objective, goal, 100, leaf_size=1),
        ]
        unit = " rows" * ("eps" in goal)
        job = job_name(objective, goal)
        row(name, job, f"{limit}{unit}", *(against(value, limit, ".3g") for value in found))

    heading("`KDE`, size 128", "table", "Compress++", "our true MMD", "our `error`")
    for name, limit in COMPRESS.items():
        rows = realdata.load(name)[:16384]
        rows = (rows - rows.mean(axis=0)) / np.where(rows.std(axis=0) > 0, rows.std(axis=0), 1)
        bandwidth = rows.shape[1] ** 0.5
        blocks = da.from_array(rows, chunks=(1024, -1))
        coreset = dc.summarize(blocks, dc.KDE(bandwidth), size=128, progress=False)
        signed = np.ones(len(rows))
        signed[coreset.indices] -= coreset.weights
        squared = sum(
            part @ np.exp(cdist(strip, rows, "sqeuclidean") / (-2 * bandwidth**2)) @ signed
            for part, strip in zip(np.split(signed, 32), np.split(rows, 32), strict=True)
        )
        truth = squared**0.5 / len(rows)
        row(name, limit, against(truth, min(limit, coreset.error), ".2g"), f"{coreset.error:.2g}")


def sizes(_: int) -> None:
    tables, goals = ("flights3m", "nycflights", "baseball"), (0.2, 0.05, 0.01)
    heading(f"Rows for an eps of {' / '.join(map(str, goals))}", "objective", *tables)
    for objective in dc.Mean(), dc.OneMean(), dc.PCA(2), dc.PCA(4), dc.LeastSquares():
        counts = [[figure(name, objective, {"eps": eps}) for eps in goals] for name in tables]
        row(f"`{objective}`", *(" / ".join(map(str, line)) for line in counts))
