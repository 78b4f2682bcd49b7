"""Tables with hard columns, and the gaps of a subset by brute force, in plain Python values."""

from collections import defaultdict
from itertools import accumulate

import numpy as np
import pandas as pd


def gaps(table, rows, weights=None, row_weights=None):
    """Each column's largest gap. `weights` are the table's, and `row_weights` the subset's."""
    table = pd.DataFrame(table)
    excess = -(np.ones(len(table)) if weights is None else np.asarray(weights, float))
    excess /= -excess.sum()
    own = np.ones(len(rows)) if row_weights is None else row_weights
    np.add.at(excess, rows, own / own.sum())
    found = {}
    for name, column in table.items():
        missing, by_value = column.isna().to_numpy(), defaultdict(float)
        for value, share in zip(column[~missing].tolist(), excess[~missing], strict=True):
            by_value[value] += share
        shares = [by_value[value] for value in sorted(by_value)]
        is_text = any(isinstance(value, str | bool) for value in by_value)
        if not is_text and column.dtype != "category":
            shares = accumulate(shares)
        found[name] = max(map(abs, [*shares, excess[missing].sum()]))
    return pd.Series(found)


def random_gap(table, size):
    random = np.random.default_rng(5)
    draws = [random.choice(len(table), size, replace=False) for _ in range(5)]
    return np.median([gaps(table, rows).max() for rows in draws])


def mixed(n, seed=0):
    """Ordinary columns of each kind, some of which go together."""
    random = np.random.default_rng(seed)
    city = random.choice(["Oslo", "Lima", "Pune", "Kobe"], n, p=[0.5, 0.3, 0.15, 0.05])
    price = random.lognormal(size=n) * np.where(city == "Oslo", 3, 1)
    return pd.DataFrame(
        {
            "city": city,
            "price": price,
            "items": random.poisson(1 + price / 2),
            "tip": np.where(random.random(n) < 0.2, np.nan, price * random.random(n)),
            "when": pd.Timestamp("2024-01-01") + pd.to_timedelta(np.arange(n), "min"),
            "paid": random.random(n) < 0.7,
        }
    )


def hard(n, seed=0):
    random = np.random.default_rng(seed)
    late = np.arange(n) >= n * 0.97
    instants = pd.to_datetime(1_700_000_000 * 10**9 + random.integers(0, 200, n), utc=True)
    return pd.DataFrame(
        {
            "sorted": np.arange(n) / 7,
            "constant": 3,
            "all missing": np.nan,
            "infinite": random.choice([-np.inf, -0.0, 0.0, 1e308, np.inf, np.nan], n),
            "heavy": random.standard_cauchy(n) ** 3,
            "long id": 2**62 + random.integers(0, 300, n),
            "unsigned id": 2**64 - 1 - random.integers(0, 300, n).astype(np.uint64),
            "gappy id": pd.Series(2**60 + random.integers(0, 99, n), dtype="Int64").mask(late),
            "unique": [f"row {i}" for i in range(n)],
            "instant": instants.tz_convert("Asia/Tokyo").where(random.random(n) < 0.9),
            "wait": pd.to_timedelta(random.integers(-50, 50, n), "ns"),
            "answer": pd.array(random.choice([True, False, None], n), "boolean"),
            "late": np.where(late, "new", "old"),
            "late text": pd.Series(random.choice(["a", "b"], n)).where(late),
            "grade": pd.Categorical(random.choice([30, 10, 20], n), [30, 20, 10, 0]),
        }
    )
