"""Sensitivity indices, as a plot and on a terminal."""

from typing import TYPE_CHECKING

import numpy as np

from compartc.diagnostics import printable
from compartc.simulate.trajectory import Vector
from compartc.uncertainty.sensitivity import Indices

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# For each method: what it gives, and the name and first row of each index with its interval.
_KINDS = {
    "sobol": ("Sobol indices", {"first order": 0, "total": 3}),
    "prcc": ("Partial rank correlations", {"PRCC": 0}),
}


def _strongest_first(indices: Indices, values: Vector) -> list[int]:
    return np.argsort(-np.abs(values[max(_KINDS[indices.method][1].values())]), kind="stable").tolist()


def _caption(indices: Indices) -> str:
    partial = " (partial)" * indices.is_partial
    return f"{_KINDS[indices.method][0]} with 95% intervals, from {indices.samples:,} samples{partial}"


def plot_indices(indices: Indices, figure: "Figure") -> "Axes":
    from compartc.report.plots import style

    kinds, count = _KINDS[indices.method][1], len(indices.varied)
    axes = style.panels(figure, len(indices.values), 1, 1.0 + 0.24 * count * len(kinds), sharex=True)[:, 0]
    for ax, (measure, values) in zip(axes, indices.values.items(), strict=True):
        order, height = _strongest_first(indices, values), 0.76 / len(kinds)
        for k, (kind, row) in enumerate(kinds.items()):
            places = np.arange(count) + (k - (len(kinds) - 1) / 2) * height
            ax.barh(places, values[row, order], height, color=style.COLOURS[k], label=kind)
            ax.hlines(places, values[row + 1, order], values[row + 2, order], color="black", linewidth=1.1)
        ax.set_yticks(range(count), [style.plain(indices.varied[k].name) for k in order])
        ax.set_ylim(count - 0.5, -0.5)
        ax.axvline(0, color="0.3", linewidth=0.8)
        ax.set_title(style.plain(measure), loc="left", fontsize=10)
        style.dress(ax)
        ax.grid(False, axis="y")
    if indices.method == "sobol":
        style.side_legend(axes[0])
    else:
        axes[0].set_xlim(-1.02, 1.02)
    axes[-1].set_xlabel(_caption(indices))
    style.set_figure_title(figure, indices.outline.title or indices.outline.name)
    return axes[0]


def show_indices(indices: Indices) -> None:
    from rich.text import Text

    from compartc.report.terminal.tables import new_table, show_heading

    console = show_heading(indices.outline, _caption(indices), indices.scenario)
    kinds = _KINDS[indices.method][1]
    for k, (measure, values) in enumerate(indices.values.items()):
        titles = [title for kind in kinds for title in (kind, "interval")] + ["p"] * (
            indices.method == "prcc"
        )
        table = new_table(printable(measure), "range", *titles, text_columns=(0, 1))
        for i in _strongest_first(indices, values):
            item, shown = indices.varied[i], [f"{round(x, 3) + 0.0:.3f}" for x in values[:, i]]
            cells = [
                text
                for row in kinds.values()
                for text in (shown[row], f"{shown[row + 1]} to {shown[row + 2]}")
            ]
            cells += [f"{values[3, i]:.2g}" if values[3, i] >= 1e-9 else "<1e-09"] * (
                indices.method == "prcc"
            )
            table.add_row(
                Text(item.name, style="bold"), f"{item.low:g} to {item.high:g}{', log' * item.is_log}", *cells
            )
        console.print(*[""] * bool(k), table)
