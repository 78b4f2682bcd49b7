"""A subset beside its table, column by column: as a table, a card and a plot."""

from collections.abc import Iterable, Mapping
from html import escape
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dcoreset._balance.tally import Tally
from dcoreset._result.display import html_card
from dcoreset._system.extras import require
from dcoreset._system.heartbeat import beat

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame

Name = str | int
_DRAWS = 101  # random samples, of which the median is taken
_LISTED, _DRAWN, _BARS = 12, 4, 10  # columns in the card and in a plot; categories in a plot


class _Line(NamedTuple):
    gap: float
    random_gap: float
    table_mean: float
    subset_mean: float
    table_missing: float
    subset_missing: float


class Comparison:
    """How closely a subset follows its table in each column. `compare` returns one.

    It prints as a table of the columns with the largest gaps, and a notebook shows it as a card.
    """

    def __init__(self, pairs: Mapping[Name, tuple[Tally, Tally]], size: int, n_rows: int | None):
        """`n_rows` are those that a random sample is drawn from: None if rows may repeat."""
        self._pairs, self._size, self._lines = pairs, size, {}
        for name, (table, own) in pairs.items():
            missing = (one.missing / one.weight for one in (table, own))
            gaps = table.gap(own), _random_gap(table, size, n_rows)
            self._lines[name] = _Line(*gaps, _mean(table), _mean(own), *missing)
        self._worst = sorted(pairs, key=lambda name: -self._lines[name].gap)

    def to_dataframe(self) -> "DataFrame":
        """Return a line for each column, indexed by its name. It needs the extra `dataframe`.

        `gap` is the error of `Distribution` in that column, and `random_gap` its median for a
        random sample of as many rows. `table_mean` and `subset_mean` are NaN but for numbers and
        booleans. `table_missing` and `subset_missing` are shares of the rows.
        """
        pandas = require("pandas", "dataframe", "Comparison.to_dataframe")
        return pandas.DataFrame(self._lines.values(), pandas.Index(self._lines, name="column"))

    def plot(self, columns: Name | Iterable[Name] | None = None) -> NDArray[np.object_]:
        """Draw both distributions of some columns in a new figure. It needs the extra `plot`.

        Parameters
        ----------
        columns : str, int or a sequence of them, optional
            By default they are the four with the largest gaps.

        Returns
        -------
        array of matplotlib.axes.Axes
            One for each column.
        """
        columns = self._worst[:_DRAWN] if columns is None else columns
        names = list(columns) if isinstance(columns, Iterable) else [columns]
        names = [columns] if isinstance(columns, str) else names
        if not names or any(name not in self._pairs for name in names):
            raise ValueError(f"columns must be some of {list(self._pairs)[:20]}, not {columns!r}.")
        pyplot = require("matplotlib.pyplot", "plot", "Comparison.plot")
        across, down = min(2, len(names)), (len(names) + 1) // 2
        figure = pyplot.figure(figsize=(4.5 * across, 3 * down), layout="constrained")
        axes = [figure.add_subplot(down, across, i + 1) for i in range(len(names))]
        for ax, name in zip(axes, names, strict=True):
            table, own = self._pairs[name]
            (_draw_curves if table.is_ordered else _draw_bars)(ax, table, own)
            gap, random_gap = self._lines[name][:2]
            ax.set_title(f"{name}: gap {gap:.2g} (random: {random_gap:.2g})", parse_math=False)
        axes[0].legend()
        return np.array(axes, object)

    def __repr__(self) -> str:
        cells = self._cells()
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines = ["  ".join(map(str.rjust, line, widths)) for line in cells]
        return "\n".join([self._headline(), *lines])

    def _repr_html_(self) -> str:
        head, *lines = self._cells()
        return html_card([f"<b>{escape(self._headline())}</b>"], "Largest gaps first", head, lines)

    def _headline(self) -> str:
        name = self._worst[0]
        by_chance = max(line.random_gap for line in self._lines.values())
        return (
            f"{self._size:,} rows. The largest gap is {self._lines[name].gap:.2g}, in {name!r}. "
            f"A random sample's is typically {by_chance:.2g} or more."
        )

    def _cells(self) -> list[list[str]]:
        cells = [["column", *_Line._fields]]
        for name in self._worst[:_LISTED]:
            line = self._lines[name]
            means = ("" if np.isnan(mean) else f"{mean:.5g}" for mean in line[2:4])
            gaps, missing = (f"{v:.4f}" for v in line[:2]), (f"{v:.2%}" for v in line[4:])
            cells.append([str(name), *gaps, *means, *missing])
        return cells + [["..."] + [""] * len(_Line._fields)] * (len(self._lines) > _LISTED)


def _random_gap(table: Tally, size: int, n_rows: int | None) -> float:
    """By drawing from the column's tally, so that the table need not be read again."""
    beat()
    masses = (table.coarse(2048) if table.is_ordered else table).masses()
    gaps = np.random.default_rng(0).multinomial(size, masses / masses.sum(), _DRAWS) / size - masses
    if table.is_ordered:
        gaps = gaps.cumsum(axis=1)
    else:  # entry 0 is not one category but many rare ones, and a row of any is too many
        gaps[:, 0] = (gaps[:, 0] + masses[0] > 0) / size
    # Rows that cannot repeat vary less, the more of the table they are.
    return float(np.median(np.abs(gaps).max(axis=1)) * np.sqrt(1 - size / (n_rows or np.inf)))


def _mean(tally: Tally) -> float:
    if tally.present and tally.is_ordered and tally.marks.dtype.kind not in "mM":
        return tally.total / tally.present
    if tally.present and not tally.is_ordered and len(tally.marks) <= 2:
        names = tally.marks.to_pylist()
        if {*names} <= {"true", "false"}:
            return float(tally.least[1:] @ np.equal(names, "true")) / tally.present
    return np.nan


def _draw_curves(ax: "Axes", table: Tally, own: Tally) -> None:
    for tally, label, width in ((table, "table", 3.5), (own, "subset", 1.2)):
        marks = tally.marks
        if marks.dtype.kind == "m":
            marks = marks / np.timedelta64(1, "s")
            ax.set_xlabel("seconds")
        ax.step(marks, tally.least[1:] / tally.weight, where="post", label=label, linewidth=width)
    ax.set_ylabel("share of rows at most")
    if table.marks.dtype.kind == "M":
        ax.tick_params(axis="x", labelrotation=30)


def _draw_bars(ax: "Axes", table: Tally, own: Tally) -> None:
    """The categories that are most frequent in either, with missing values as one."""
    shares = np.array([tally.at(table.marks).masses()[1:] for tally in (table, own)])
    shown = np.argsort(-shares.max(axis=0), kind="stable")[:_BARS]
    shown, names = shown[shares[:, shown].any(axis=0)], [*table.marks.to_pylist(), "(missing)"]
    for heights, label, shift in zip(shares, ("table", "subset"), (-0.2, 0.2), strict=True):
        ax.barh(np.arange(len(shown)) + shift, heights[shown], 0.4, label=label)
    ax.set_yticks(range(len(shown)), [names[i][:20] for i in shown], parse_math=False)
    ax.invert_yaxis()
    ax.set_xlabel("share of rows")
