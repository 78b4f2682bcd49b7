"""Summarize each day as it ends, and later merge the saved coresets without the data."""

import tempfile
from pathlib import Path

import numpy as np

import dcoreset as dc


def readings(day: int) -> np.ndarray:
    """A generated day of twelve sensors, which follow three causes and drift."""
    mixing = np.random.default_rng(0).normal(size=(3, 12))
    random = np.random.default_rng(day + 1)
    return random.normal(size=(86_400, 3)) @ mixing + random.normal(0.1 * day, 0.3, (86_400, 12))


with tempfile.TemporaryDirectory() as folder:
    for day in range(7):
        # An eps tighter than the week's leaves the merge room to drop rows.
        dc.summarize(readings(day), dc.PCA(3), eps=0.01).save(f"{folder}/day-{day}.zarr")

    days = [dc.load(path) for path in sorted(Path(folder).glob("day-*.zarr"))]
    week = dc.merge(days, eps=0.03)

print(f"Seven days hold {sum(map(len, days))} rows. Merged: {week}")
day, second = np.divmod(week.indices[week.weights.argmax()], 86_400)
print(f"The heaviest row is second {second} of day {day}.")

checked = dc.certify(np.vstack([readings(day) for day in range(7)]), dc.PCA(3), week)
print(f"A pass over the week's data finds the same error: {checked:.3g}")
assert np.isclose(checked, week.error, rtol=1e-4)
