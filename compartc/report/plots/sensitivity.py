"""Bars of sensitivity indices."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from compartc.report.plots import style
from compartc.report.terminal.sensitivity import KINDS, caption, strongest_first
from compartc.uncertainty.sensitivity import SensitivityIndices


def plot_indices(indices: SensitivityIndices, figure: Figure) -> Axes:
    """Plot each measure's indices as bars with their intervals, strongest first. Return the first axes."""
    _, kinds = KINDS[indices.method]
    count = len(indices.varied)
    axes = style.panels(figure, len(indices.values), 1, 1.0 + 0.24 * count * len(kinds), sharex=True)[:, 0]
    for ax, (measure, values) in zip(axes, indices.values.items(), strict=True):
        order = strongest_first(indices, values)
        height = 0.76 / len(kinds)
        for k, (kind, row) in enumerate(kinds.items()):
            places = np.arange(count) + (k - (len(kinds) - 1) / 2) * height
            ax.barh(places, values[row, order], height, color=style.COLOURS[k], label=kind)
            ax.hlines(places, values[row + 1, order], values[row + 2, order], color="black", linewidth=1.1)
        ax.set_yticks(range(count), [style.escape(indices.varied[k].name) for k in order])
        ax.set_ylim(count - 0.5, -0.5)
        ax.axvline(0, color="0.3", linewidth=0.8)
        ax.set_title(style.escape(measure), loc="left", fontsize=10)
        style.style_axes(ax)
        ax.grid(False, axis="y")
    if indices.method == "sobol":
        style.side_legend(axes[0])
    else:
        axes[0].set_xlim(-1.02, 1.02)
    axes[-1].set_xlabel(caption(indices))
    style.set_figure_title(figure, indices.outline.title or indices.outline.name)
    return axes[0]
