"""The result of a summary."""

import os
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.sparse import csr_array

from dcoreset._blocks.block import Floats, Ints
from dcoreset._blocks.matrix import as_csr, as_floats
from dcoreset._formats.header import Header, Labels, free_name
from dcoreset._formats.plan import Plan
from dcoreset._moments.moments import Moments
from dcoreset._objectives import describe
from dcoreset._result import display, formats, saving
from dcoreset._result.formats import Contents
from dcoreset._result.pca import PrincipalAxes, principal_axes, weighted_mean
from dcoreset._selection.goal import Goal
from dcoreset._system.extras import require
from dcoreset._system.notices import warn
from dcoreset._table import taking
from dcoreset._tree.arrays import from_arrays, to_arrays
from dcoreset._tree.node import Node, Rows
from dcoreset._tree.objective import Objective
from dcoreset._tree.steps import Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame

_MOST_LABELS, _LABEL_LENGTH = 2**17, 60  # they are only for the card, so they stay small
_SAVED_READING = "nan_policy", "weighted", "weights_path", "row_labels"


@dataclass(frozen=True)
class Reading:
    """What a coreset knows of its input, so that the same or other data can be read alike."""

    header: Header
    nan_policy: str = "raise"
    weighted: bool = False
    weights_path: str | None = None
    row_labels: list[str] | None = None  # of the coreset's rows, for the card

    def labelled(self, plan: Plan, summary: Summary) -> "Reading":
        """With the labels of the rows that were chosen."""
        assert summary.node.rows is not None
        rows = summary.node.rows.indices
        labels = plan.row_labels(rows) if len(rows) <= _MOST_LABELS else None
        return replace(self, row_labels=labels and [label[:_LABEL_LENGTH] for label in labels])


class Coreset:
    """A few rows of a table, with weights, that stand in for all of it.

    `summarize`, `merge`, `Stream.coreset` and `load` return one. ``len(coreset)`` is its number of
    rows. It cannot be changed, and its arrays are read-only. It can be pickled, and a notebook
    shows it as a card.
    """

    def __init__(self, node: Node, objective: Objective, reading: Reading):
        assert node.rows is not None
        assert node.moments is not None
        self._node, self._objective, self._reading = node, objective, reading
        self._rows: Rows = node.rows
        self._moments: Moments = node.moments
        self._header = reading.header
        self._points: Floats | None = None
        self.indices.flags.writeable = self.weights.flags.writeable = False

    @property
    def indices(self) -> Ints:
        """The rows' numbers in the input, as increasing int64. `take` fetches the rows by them."""
        return self._rows.indices

    @property
    def points(self) -> Floats:
        """The rows in the columns that were used, as a dense float64 array.

        They are the source's own values, even if the objective has a `scale`. Sparse rows are made
        dense on first use, which `to_sparse` avoids.
        """
        if self._points is None:
            self._points = as_floats(self._rows.points)
            self._points.flags.writeable = False
        return self._points

    @property
    def weights(self) -> Floats:
        """The rows' weights. They are positive, and sum to the input's total weight."""
        return self._rows.weights

    @property
    def error(self) -> float:
        """The worst-case error for the objective: computed, not estimated.

        It is an upper bound for `KDE`, and may be one for `PCA` and `SVD` beyond 4,096 columns. An
        error of 1 or more gives no guarantee.
        """
        return self._node.bound

    @property
    def objective(self) -> Objective:
        """What the error is about.

        It holds the divisors of ``scale=True`` and the bandwidth of ``KDE()`` as fixed numbers, so
        that later data can be summarized with it and merged.
        """
        return self._objective

    @property
    def n_rows(self) -> int:
        """The number of input rows, omitted ones included."""
        return self._node.n_rows

    @property
    def n_omitted(self) -> int:
        """The input rows left out by ``nan_policy="omit"`` or by `Stream.remove`."""
        return self._node.n_omitted

    @property
    def columns(self) -> Labels:
        """The columns' names; if they have none, the positions chosen, or None for all."""
        return self._header.columns

    def __len__(self) -> int:
        return len(self.indices)

    def mean(self) -> Floats:
        """Return the weighted mean of the rows, in the source's own units, as `points` are."""
        return weighted_mean(self._rows.points, self.weights)

    def pca(self, n_components: int | None = None) -> PrincipalAxes:
        """Return the principal axes of the weighted rows.

        Parameters
        ----------
        n_components : int, optional
            By default the objective's `k`, or else as many as there are rows or columns.

        Returns
        -------
        PrincipalAxes
            If the objective has a `scale`, they are the axes of the scaled columns. For an `SVD`
            coreset they pass through the origin, as its error does, so `mean_` is zero.
        """
        if n_components is None:
            n_components = self.objective._n_components() or min(len(self), self._header.width)
        axes = self._axes(n_components, affine=not self.objective._through_origin)
        return replace(axes, _header=vars(self._header))

    def to_sparse(self) -> csr_array:
        """Return a copy of the rows as a float64 CSR array. Sparse rows are never made dense."""
        return as_csr(self._rows.points).astype(np.float64)

    def take(self, source: object) -> Any:
        """Return the chosen rows of the source, whole. Only the parts that hold them are read.

        Parameters
        ----------
        source : path, URL, list of paths, array, DataFrame, Table or tuple
            The data that was summarized. It is read with the same options, so a `Table` is needed
            only for `storage_options`. A tuple may add parts after it that have as many rows, such
            as the texts beside embeddings. Only their length can be checked.

        Returns
        -------
        DataFrame, DataArray, Dataset, AnnData, array or tuple
            The source's own kind, with all its columns and labels. Parquet and text files give a
            DataFrame, and a tuple gives a tuple. All but arrays have a column or coordinate
            `weight`, whose name gains underscores until it is free.

        Raises
        ------
        ValueError
            If the source has another length than the one summarized, or its rows are not `points`.
        """
        return taking.take(source, self._rows, self.n_rows, self._header)

    def to_dataframe(self) -> "DataFrame":
        """Return `points` as a DataFrame, indexed by row number. It needs the extra `dataframe`.

        The last column is `weight`, whose name gains underscores until it is free. For the columns
        that were not used, such as text, see `take`.
        """
        pandas = require("pandas", "dataframe", "Coreset.to_dataframe")
        index = pandas.Index(self.indices, name="row")
        points = as_floats(self._rows.points)
        frame = pandas.DataFrame(points, index=index, columns=self.columns, copy=True)
        frame[free_name("weight", frame.columns)] = self.weights
        return frame

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the rows on their two leading principal axes. It needs the extra `plot`.

        The area of each row's dot shows its weight.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default it is a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        return display.plot(self, ax)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the coreset as a Zarr group, all or nothing. `load` reads it.

        Parameters
        ----------
        path : path
            The folder to create, on a file system. URLs are refused.
        overwrite : bool
            Replace a coreset that is saved there. Nothing else is ever replaced.

        Notes
        -----
        A `Queries` coreset is saved with the loss's values on its rows, but with no code. Once
        loaded it can be merged. To certify it, pass ``Queries(loss)`` again.
        """
        saving.write(path, self._contents(), overwrite=overwrite)

    def __repr__(self) -> str:
        return (
            f"<Coreset for {self.objective!r}: {display.headline(self)}, "
            f"error {self.error:.3g}{display.caveat(self)}>"
        )

    def _repr_html_(self) -> str:
        return display.card(self)

    @property
    def _is_bound(self) -> bool:
        """Whether `error` may be above the true one. A scatter that lost nothing makes it exact."""
        scatter = self._moments.scatter
        return self.objective._is_bound(self._header.width) and (
            scatter is None or bool(scatter.lost)
        )

    def _axes(self, k: int, *, affine: bool) -> PrincipalAxes:
        count = max(self._moments.weight, self.n_rows - self.n_omitted)
        divisors = self.objective._divisors()
        return principal_axes(
            self._rows.points, self.weights, divisors, k, count=count, affine=affine
        )

    def _contents(self) -> Contents:
        """Everything, as arrays and JSON values."""
        values: Contents = {k: v if v.ndim else v.item() for k, v in to_arrays(self._node).items()}
        del values["masses"]
        values["error"] = values.pop("bound")
        values["objective"] = describe(self.objective)
        values["columns"] = self.columns and list(self.columns)
        values |= {"grid": self._header.grid, "recipe": self._header.recipe}
        values |= {name: getattr(self._reading, name) for name in _SAVED_READING}
        return {"lost_variance": 0.0, "slack": 0.0} | values

    def __getstate__(self) -> Contents:
        loss = self.objective._code()
        return {"format_version": formats.newest_version(), "loss": loss, **self._contents()}

    def __setstate__(self, values: Contents) -> None:
        what = "This pickled coreset"
        version = formats.check_version(values["format_version"], formats.newest_version(), what)
        values = formats.upgraded(values, version, formats.UPGRADES)
        self.__dict__.update(vars(_from_contents(values, what)))


def reading_of(coreset: Coreset) -> Reading:
    return coreset._reading


def deliver(summary: Summary, goal: Goal, objective: Objective, reading: Reading) -> Coreset:
    """The coreset, with a warning for each way in which it falls short."""
    coreset = Coreset(summary.node, objective, reading)
    if summary.missed:
        cause = (
            f"size={goal.size} allows no better; raise it"
            if len(coreset) == goal.size
            else "the rows at hand allow no better in float64; if they came from other coresets, "
            "make those with a smaller eps"
        )
        warn(f"eps={goal.eps:g} was missed: the error reached is {coreset.error:.3g}, as {cause}.")
    if not summary.resolved:
        warn(
            "float64 cannot resolve this table: most rows differ by less than 1e-12 of its largest "
            "values, and the error ignores those differences. Mask extreme outliers, such as fill "
            "values, or subtract the offset."
        )
    return coreset


def _from_contents(values: Contents, what: str) -> Coreset:
    columns = values["columns"] and tuple(values["columns"])
    header = Header(values["n_columns"], columns, values["grid"], values["recipe"])
    return Coreset(
        from_arrays(values | {"bound": values["error"]}),
        formats.saved_objective(values["objective"], values.get("loss"), what)._matched(columns),
        Reading(header, *(values[name] for name in _SAVED_READING)),
    )


def load(path: str | os.PathLike[str]) -> Coreset:
    """Open a coreset written by `Coreset.save` or by the command line, of any earlier release.

    Parameters
    ----------
    path : path
        Its folder, on a file system.

    Returns
    -------
    Coreset
        The coreset as it was saved, checked against its checksum.

    Raises
    ------
    FileNotFoundError
        If nothing is there.
    ValueError
        If it is not a saved coreset, is damaged, is past a limit, or needs a newer release.
    """
    values = saving.read(path)
    with saving.blaming(path):
        return _from_contents(values, f"The saved coreset {path}")
