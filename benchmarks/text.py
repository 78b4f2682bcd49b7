"""The time of a summary of a CSV file, as a ratio to the mean by Dask's own reader."""

from functools import partial

import dask.dataframe as dd
import numpy as np
import pandas as pd
import realdata
from harness import against, heading, race, row, scheduler

import dcoreset as dc

LIMIT = 1.3
# The table that rows are drawn from, the number of rows, and whether quoted text stands beside it.
FILES = {
    "wide.csv": ("baseball", 400_000, False),
    "thin.csv": ("flights3m", 3_000_000, False),
    "thin-with-text.csv": ("flights3m", 2_000_000, True),
    "integers.csv": ("flights3m", 3_000_000, False),
    "thin.csv.gz": ("flights3m", 3_000_000, False),
}


def text_file(name: str) -> str:
    """The path of a file of real rows, plus 1% of noise, rounded. Built once."""
    path = realdata.CACHE / "stores" / name
    if not path.exists():
        source, n_rows, has_text = FILES[name]
        table, random = realdata.load(source), np.random.default_rng(0)
        rows = table[random.integers(0, len(table), n_rows)]
        rows = rows + 0.01 * table.std(axis=0) * random.standard_normal(rows.shape)
        frame = pd.DataFrame(rows.round(3)).add_prefix("x")
        if name == "integers.csv":  # these are also checked for codes such as 00501
            frame = frame.astype("int64")
        if has_text:
            frame["note"] = random.choice(["on time", "late, by weather", 'said "sorry"'], n_rows)
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_name(f"partial-{name}")
        frame.to_csv(draft, index=False)
        draft.rename(path)
    return str(path)


def mean(path: str) -> object:
    options = {"blocksize": None} if path.endswith(".gz") else {}
    return dd.read_csv(path, **options).mean(numeric_only=True).compute()


def text(repeats: int) -> None:
    for where in "threads", "LocalCluster":
        heading(f"Text files, on {where}", "file", "Dask's seconds", "OneMean", "PCA", "limit")
        with scheduler(where):
            for name in FILES:
                path = text_file(name)
                numbers = [column for column in pd.read_csv(path, nrows=0) if column != "note"]
                ours = partial(dc.summarize, path, columns=numbers, progress=False)
                runners = {
                    "dask": partial(mean, path),
                    "OneMean": partial(ours, dc.OneMean(), eps=0.01),
                    "PCA": partial(ours, dc.PCA(2), size=100),
                }
                best = race(runners, repeats)
                ratios = (against(best[job] / best["dask"], LIMIT) for job in ("OneMean", "PCA"))
                row(name, f"{best['dask']:.2f}", *ratios, LIMIT)
