"""A coreset as text, as JSON values, as an HTML card and as a plot."""

from html import escape
from typing import TYPE_CHECKING

import numpy as np

from dcoreset._blocks.matrix import as_floats
from dcoreset._objectives import describe
from dcoreset._system.extras import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from dcoreset._result.coreset import Coreset

_CARD_ROWS, _CARD_COLUMNS = 5, 8  # as many as fit a notebook without scrolling
_LARGEST_DOT, _ALL_DOTS = 500, 12_000  # in square points; all cover about a seventh of a plot
_LISTED_COLUMNS = 20  # about a line or two of a terminal
# Text inherits the page's colour and all else is translucent grey, so any theme suits it.
_LINE = "1px solid rgba(128,128,128,.4)"
_CELL = "padding:2px 8px;text-align:right;white-space:nowrap"


def headline(coreset: "Coreset") -> str:
    omitted = f" ({coreset.n_omitted:,} omitted)" if coreset.n_omitted else ""
    width = coreset._header.width
    columns = "1 column" if width == 1 else f"{width:,} columns"
    return f"{len(coreset):,} of {coreset.n_rows:,} rows{omitted}, {columns}"


def caveat(coreset: "Coreset") -> str:
    """What must be said beside the error, wherever it is shown."""
    notes = ["upper bound"] * coreset._is_bound + ["no guarantee"] * bool(coreset.error >= 1)
    return f" ({', '.join(notes)})" if notes else ""


def meaning(coreset: "Coreset") -> str:
    objective = coreset.objective
    if coreset.error >= 1:
        return "An error of 1 or more gives no guarantee. Allow more rows, or give a smaller eps."
    sentence = objective._meaning(coreset.error)
    if objective._is_bound(coreset._header.width) and not coreset._is_bound:
        sentence += " The error is exact here, though on larger tables it is an upper bound."
    return sentence


def text(coreset: "Coreset") -> str:
    lines = [f"objective  {coreset.objective!r}", f"coreset    {headline(coreset)}"]
    if coreset.columns:
        more = ", ..." * (len(coreset.columns) > _LISTED_COLUMNS)
        lines.append(f"columns    {', '.join(map(str, coreset.columns[:_LISTED_COLUMNS]))}{more}")
    lines.append(f"error      {coreset.error:.6g}{caveat(coreset)}")
    lines.append(f"           {meaning(coreset)}")
    return "\n".join(lines)


def facts(coreset: "Coreset") -> dict[str, object]:
    arguments = describe(coreset.objective)
    return {
        "objective": arguments.pop("name"),
        **arguments,
        "error": coreset.error,
        "error_is_upper_bound": coreset._is_bound,
        "size": len(coreset),
        "n_rows": coreset.n_rows,
        "n_omitted": coreset.n_omitted,
        "n_columns": coreset._header.width,
        "columns": coreset.columns,
        "total_weight": coreset._moments.weight,
    }


def card(coreset: "Coreset") -> str:
    heaviest = np.argsort(-coreset.weights, kind="stable")[:_CARD_ROWS]
    values = as_floats(coreset._rows.points[:, :_CARD_COLUMNS][heaviest])
    labels = coreset._reading.row_labels
    more = ["…"] * (coreset._header.width > _CARD_COLUMNS)
    head = _line("th", ["row", *["label"] * bool(labels), "weight", *_names(coreset), *more])
    body = ""
    for i, row in zip(heaviest, values, strict=True):
        cells = [str(coreset.indices[i]), *([labels[i]] if labels else [])]
        body += _line("td", [*cells, _number(coreset.weights[i]), *map(_number, row), *more])
    return (
        f'<div style="display:inline-block;box-sizing:border-box;max-width:100%;padding:10px 14px;'
        f'border:{_LINE};border-radius:8px;background:rgba(128,128,128,.06);line-height:1.6">'
        f"<div><b>Coreset for {escape(repr(coreset.objective))}</b>: {headline(coreset)}</div>"
        f"<div><b>Error {coreset.error:.3g}{caveat(coreset)}.</b> "
        f"{escape(meaning(coreset))}</div>"
        '<div style="margin-top:6px;opacity:.75">Heaviest rows</div><div style="overflow-x:auto">'
        '<table style="margin:0;border-collapse:collapse;table-layout:auto;color:inherit">'
        f'<thead style="border-bottom:{_LINE}">{head}</thead><tbody>{body}</tbody>'
        "</table></div></div>"
    )


def plot(coreset: "Coreset", ax: "Axes | None") -> "Axes":
    if ax is None:
        pyplot = require("matplotlib.pyplot", "plot", "Coreset.plot")
        _, ax = pyplot.subplots(layout="constrained")
    points, weights = coreset._rows.points, coreset.weights
    if points.shape[1] == 1:
        divisors = coreset.objective._divisors()
        x, y = as_floats(points)[:, 0] / (1 if divisors is None else divisors), weights
        # A dollar sign would start mathematical text.
        labels = [_names(coreset)[0].replace("$", r"\$"), "weight"]
    else:
        axes = coreset._axes(2, affine=True)
        x, y = axes._scores(points).T
        shares = enumerate(axes.explained_variance_ratio_, start=1)
        labels = [f"principal axis {i} ({share:.0%} of the variance)" for i, share in shares]
    areas = weights / weights.max() * min(_LARGEST_DOT, _ALL_DOTS * weights.max() / weights.sum())
    # The outline keeps rows of tiny weight, which are often the outliers, in sight.
    ax.scatter(x, y, s=areas, facecolor=("C0", 0.45), edgecolor="C0", linewidth=1.2)
    ax.margins(0.08)
    ax.set_xlabel(labels[0])
    ax.set_ylabel(labels[1])
    ax.set_title(
        f"{len(coreset):,} of {coreset.n_rows:,} rows, area by weight\n"
        f"{coreset.objective!r}, error {coreset.error:.3g}{caveat(coreset)}"
    )
    return ax


def _names(coreset: "Coreset") -> list[str]:
    """Those of the first few columns."""
    columns = (coreset.columns or range(coreset._header.width))[:_CARD_COLUMNS]
    return [name if isinstance(name, str) else f"column {name}" for name in columns]


def _number(value: float) -> str:
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e12 else f"{value:.4g}"


def _line(tag: str, cells: list[str]) -> str:
    return f"<tr>{''.join(f'<{tag} style={_CELL!r}>{escape(cell)}</{tag}>' for cell in cells)}</tr>"
