"""What large coresets cost, on one thread and with the data in memory."""

from functools import partial
from pathlib import Path

import numpy as np
import realdata
import samplers
from harness import against, heading, job_name, processor_time, row
from paper_plots import Measurement, draw

import dcoreset as dc

# The table, the objective, its goal, the limit on the error or the rows, and that on the time in G.
JOBS = [
    ("fashion_mnist", dc.PCA(10), {"eps": 0.05}, 480, 6),
    ("fashion_mnist", dc.PCA(50), {"size": 2000}, 0.085, 10),
    ("fashion_mnist", dc.PCA(50), {"eps": 0.1}, 1550, 14),
    ("fashion_mnist", dc.PCA(10), {"size": 10_000}, 0.007, 14),
    ("fashion_mnist", dc.LeastSquares(), {"eps": 0.3}, 20_000, 35),
    ("baseball", dc.PCA(5), {"size": 2000}, 1e-4, 6),
    ("baseball", dc.LeastSquares(), {"eps": 0.05}, 800, 1.5),
]
CURVES = {"fashion_mnist": 10, "baseball": 5, "nycflights": 4}
SIZES = [100, 300, 1000, 3000, 10_000, 50_000]


def _table(name: str) -> np.ndarray:
    table = realdata.load(name)
    return table[np.isfinite(table).all(axis=1)]


def _summarize(table: np.ndarray, objective: object, repeats: int, **goal: float) -> tuple:
    return processor_time(partial(dc.summarize, table, objective, progress=False, **goal), repeats)


def solver(repeats: int) -> None:
    pictures, repeats = _table("fashion_mnist"), min(repeats, 2)

    def gram() -> object:
        floats = pictures.astype(float)
        return floats.T @ floats

    unit = processor_time(gram, 3)[0]
    columns = ["rows", "error", "limit", "time in G", "limit", "over asking for that size"]
    heading(f"The solver, with G = {unit:.2f} s", "table", "job", *columns, "a tenth fewer rows")
    for name, objective, goal, limit, allowed in JOBS:
        table = _table(name)
        seconds, coreset = _summarize(table, objective, repeats, **goal)
        cells = [len(coreset), against(coreset.error, limit, ".3g"), limit, "", ""]
        if "eps" in goal:
            by_size = _summarize(table, objective, repeats, size=len(coreset))[0]
            fewer = _summarize(table, objective, 1, size=int(0.9 * len(coreset)))[1].error
            cells = [against(len(coreset), limit, "d"), f"{coreset.error:.3g}", f"{limit} rows"]
            cells += [against(seconds / by_size, 2), f"{fewer:.3g}"]
        cells[3:3] = against(seconds / unit, allowed, ".1f"), allowed
        row(name, job_name(objective, goal), *cells)


def curves(_: int) -> None:
    """Error and time by size, beside sampling, whose time includes its certificate."""
    heading("Error and time by size", "table", "method", "size", "rows", "error", "seconds")
    measurements = []
    for name, k in CURVES.items():
        table, objective = _table(name), dc.PCA(k)
        centred = table - table.mean(axis=0)
        methods = {
            "uniform": partial(samplers.uniform, table),
            "sensitivity": partial(samplers.pca_sensitivity, centred, k),
        }
        for size in SIZES:
            seconds, coreset = _summarize(table, objective, 1, size=size)
            found = {"summarize": (len(coreset), coreset.error, seconds)}
            for method, sample in methods.items():
                seconds, (n_rows, error) = processor_time(
                    partial(_certified, table, objective, partial(sample, size, 0))
                )
                found[method] = n_rows, error, seconds
            for method, (n_rows, error, seconds) in found.items():
                row(name, method, size, n_rows, f"{error:.3g}", f"{seconds:.2f}")
                figures = {"worst-case error": error, "seconds": seconds}
                measurements.append(Measurement(f"{name}, PCA({k})", method, size, figures))
    draw(measurements, Path(__file__).parents[1] / "docs" / "images" / "curves.png")


def _certified(table: np.ndarray, objective: object, sample: partial) -> tuple[int, float]:
    subset = sample()
    return len(subset[0]), dc.certify(table, objective, subset, progress=False)
