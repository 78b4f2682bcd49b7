"""The result of a summary."""

import os
import warnings
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from dcoreset._blocks.block import Floats, Ints
from dcoreset._blocks.matrix import Matrix, as_floats
from dcoreset._moments.moments import Moments
from dcoreset._objectives import describe
from dcoreset._result import display, formats, saving
from dcoreset._result.formats import Contents
from dcoreset._result.pca import PrincipalAxes, principal_axes
from dcoreset._selection.goal import Goal
from dcoreset._system.extras import require
from dcoreset._tree.arrays import from_arrays, to_arrays
from dcoreset._tree.node import Node, Rows
from dcoreset._tree.objective import Objective
from dcoreset._tree.steps import Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame

Columns = tuple[str | int, ...] | None


@dataclass(frozen=True)
class Reading:
    """How the input was read, so that `dcoreset verify` can read it the same way."""

    nan_policy: str = "raise"
    weighted: bool = False
    weights_path: str | None = None
    recipe: Contents = field(default_factory=dict)  # the options of its `Table`, as JSON values


class Coreset:
    """A few rows of a table, with weights, that stand in for all of it.

    `summarize`, `merge`, `Stream.coreset` and `load` return one. It cannot be changed, and its
    arrays are read-only.
    """

    def __init__(self, node: Node, objective: Objective, columns: Columns, reading: Reading):
        assert node.rows is not None
        assert node.moments is not None
        self._node = node
        self._rows: Rows = node.rows
        self._moments: Moments = node.moments
        self._objective, self._columns, self._reading = objective, columns, reading
        for array in (self.indices, self.points, self.weights):
            array.flags.writeable = False

    @property
    def indices(self) -> Ints:
        """The rows' numbers in the input, increasing."""
        return self._rows.indices

    @property
    def points(self) -> Floats:
        """The rows themselves, as float64."""
        return as_floats(self._rows.points)

    @property
    def weights(self) -> Floats:
        """Positive, and summing to the input's total weight."""
        return self._rows.weights

    @property
    def error(self) -> float:
        """The worst-case error for the objective: computed, not estimated."""
        return self._node.bound

    @property
    def objective(self) -> Objective:
        """What the error is about."""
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
    def columns(self) -> Columns:
        """The columns' names; if they have none, the positions chosen, or None for all."""
        return self._columns

    def __len__(self) -> int:
        return len(self.indices)

    def mean(self) -> Floats:
        """The weighted mean of the rows."""
        first = self.points[0]
        mean: Floats = first + self.weights / self.weights.sum() @ (self.points - first)
        return mean

    def pca(self, n_components: int | None = None) -> PrincipalAxes:
        """The principal axes of the weighted rows, with scikit-learn's names.

        Parameters
        ----------
        n_components : int, optional
            By default the objective's `k`, or as many as there are rows or columns.

        Notes
        -----
        For an `SVD` coreset the axes pass through the origin, as its error does: `mean_` is zero.
        """
        if n_components is None:
            n_components = self.objective._n_components() or min(self.points.shape)
        centre = np.zeros(self.points.shape[1]) if self.objective._through_origin else self.mean()
        count = max(self._moments.weight, self.n_rows - self.n_omitted)
        return principal_axes(self.points, self.weights, centre, n_components, count)

    def to_dataframe(self) -> "DataFrame":
        """The rows and a last column of weights, indexed by their numbers in the input."""
        pandas = require("pandas", "dataframe", "Coreset.to_dataframe")
        index = pandas.Index(self.indices, name="row")
        frame = pandas.DataFrame(self.points, index=index, columns=self.columns, copy=True)
        name = "weight"
        while name in frame.columns:
            name += "_"
        frame[name] = self.weights
        return frame

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the rows on their two leading principal axes, with areas by weight."""
        return display.plot(self, ax)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write a Zarr group, all or nothing. `overwrite` replaces a saved coreset, never more."""
        saving.write(path, self._contents(), overwrite=overwrite)

    def __repr__(self) -> str:
        return f"<Coreset for {self.objective!r}: {display.headline(self)}, error {self.error:.3g}>"

    def _repr_html_(self) -> str:
        return display.card(self)

    def _contents(self) -> Contents:
        """Everything, as arrays and JSON values."""
        values: Contents = {k: v if v.ndim else v.item() for k, v in to_arrays(self._node).items()}
        del values["masses"]
        values["error"] = values.pop("bound")
        values["objective"] = describe(self.objective)
        values["columns"] = self.columns and list(self.columns)
        values |= vars(self._reading)
        del values["recipe"]
        return values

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


def stored_rows(coreset: Coreset) -> Matrix:
    """The rows in the type that their source gave them, and sparse if they were."""
    return coreset._rows.points


def deliver(
    summary: Summary,
    goal: Goal,
    objective: Objective,
    columns: Columns,
    reading: Reading,
    *,
    stacklevel: int = 3,
) -> Coreset:
    """The coreset, with a warning for each way in which it falls short."""
    coreset = Coreset(summary.node, objective, columns, reading)
    if summary.missed:
        cause = (
            f"size={goal.size} allows no better; raise it"
            if len(coreset) == goal.size
            else "the rows at hand allow no better in float64; if they came from other coresets, "
            "make those with a smaller eps"
        )
        message = (
            f"eps={goal.eps:g} was missed: the error reached is {coreset.error:.3g}, as {cause}."
        )
        warnings.warn(message, stacklevel=stacklevel)
    if not summary.resolved:
        warnings.warn(
            "float64 cannot resolve this table: most rows differ by less than 1e-12 of its largest "
            "values, and the error ignores those differences. Mask extreme outliers, such as fill "
            "values, or subtract the offset.",
            stacklevel=stacklevel,
        )
    return coreset


def _from_contents(values: Contents, what: str) -> Coreset:
    return Coreset(
        from_arrays(values | {"bound": values["error"]}),
        formats.saved_objective(values["objective"], values.get("loss"), what),
        values["columns"] and tuple(values["columns"]),
        Reading(values["nan_policy"], values["weighted"], values["weights_path"]),
    )


def load(path: str | os.PathLike[str]) -> Coreset:
    """Open a coreset written by `Coreset.save` or by the command line.

    Raises
    ------
    FileNotFoundError
        If nothing is there.
    ValueError
        If it is not a saved coreset, is damaged, or needs a newer release.
    """
    return _from_contents(saving.read(path), f"The saved coreset {path}")
