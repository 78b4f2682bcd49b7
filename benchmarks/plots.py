"""Plots against the size: a column a table, a row a figure, a line a method."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator
from PIL import Image

# Errors below this are drawn at it, so that exact answers do not squeeze the other lines.
FLOOR = 1e-7

# Okabe and Ito's colours, which stay apart for colour-blind readers. Random methods are dotted.
STYLES = {
    "uniform": ("#888888", ":", "o"),
    "sensitivity": ("#E69F00", ":", "s"),
    "paper, randomized": ("#CC79A7", ":", "D"),
    "plain Frank-Wolfe": ("#009E73", "--", "x"),
    "paper, slow, equal weights": ("#56B4E9", "--", "+"),
    "paper, slow": ("#0072B2", "-", "^"),
    "paper, fast": ("#D55E00", "-", "v"),
    "summarize": ("#000000", "-", "o"),
}


@dataclass(frozen=True)
class Measurement:
    case: str
    method: str
    size: int
    figures: dict[str, float]


def draw(measurements: Sequence[Measurement], path: Path) -> None:
    cases = list(dict.fromkeys(m.case for m in measurements))
    methods = list(dict.fromkeys(m.method for m in measurements))
    names = list(measurements[0].figures)
    inches = max(3.4 * len(cases), 7), 2.4 * len(names) + 0.7
    figure = Figure(inches, dpi=100, layout="constrained")
    grid = figure.subplots(len(names), len(cases), sharex="col", squeeze=False)

    for column, case in zip(grid.T, cases, strict=True):
        for axes, name in zip(column, names, strict=True):
            for method in methods:
                line = [m for m in measurements if (m.case, m.method) == (case, method)]
                colour, dashes, marker = STYLES[method]
                x, y = [m.size for m in line], [max(m.figures[name], FLOOR) for m in line]
                axes.loglog(x, y, color=colour, ls=dashes, marker=marker, ms=4, label=method)
            axes.set_xticks(x, map(str, x))
            axes.set_xticks([], minor=True)
            axes.set_yticks([], minor=True)
            if name == "rows kept":
                axes.set_yticks(x, map(str, x))
            elif axes.get_ylim()[1] < 500 * axes.get_ylim()[0]:  # too few powers of ten to read
                axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
                axes.yaxis.set_major_formatter("{x:g}")
            if any(m.figures[name] <= FLOOR for m in measurements if m.case == case):
                axes.set_ylim(bottom=FLOOR / 8)
                axes.annotate("or less", (x[-1], FLOOR), (-32, -12), textcoords="offset points")
            axes.grid(color="#E8E8E8")
        column[0].set_title(case)
        column[-1].set_xlabel("size (rows allowed)")
    for axes, name in zip(grid[:, 0], names, strict=True):
        axes.set_ylabel(name)
    handles, labels = grid[0, 0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=4, frameon=False)

    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    picture = Image.frombuffer("RGBA", canvas.get_width_height(), bytes(canvas.buffer_rgba()))
    # A palette keeps the file small.
    picture.convert("RGB").quantize(64, Image.Quantize.FASTOCTREE).save(path, optimize=True)
