"""Plots of a table as it was read."""

import math
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from compartc.report.plots import style

if TYPE_CHECKING:
    from compartc.tables.cleaning import TidyTable

_MOST_PANELS = 12


def plot_data(clean: "TidyTable", figure: Figure) -> Axes:
    """Plot a panel for each column, with a line for each label. Return the first axes.

    If there are many lines, only the largest are coloured and named.
    """
    time_name, t = next(iter(clean.columns.items()))
    names = clean.values[:_MOST_PANELS]
    groups: dict[str, list[int]] = {}
    for k in range(len(t)):
        label = ", ".join(filter(None, (clean.columns[x][k] for x in clean.labels)))
        groups.setdefault(label, []).append(k)
    sizes = {label: np.nansum(np.abs(clean.columns[names[0]][rows])) for label, rows in groups.items()}
    largest = sorted(groups, key=sizes.__getitem__)[-len(style.COLOURS) :]
    named = [label for label in groups if label in largest]
    columns = 1 if len(names) < 4 else 2
    axes = style.panels(
        figure, math.ceil(len(names) / columns), columns, 3.2 if len(names) == 1 else 2.0
    ).ravel()
    for ax, name in zip(axes, names, strict=False):
        for label, rows in groups.items():
            kwargs = {"color": "0.75", "linewidth": 0.6, "zorder": 1}
            if label in named:
                kwargs = style.line_style(named.index(label)) | {
                    "linewidth": 1.2,
                    "label": style.wrap(label or "(empty)", 24, 2),
                }
            ax.plot(
                t[rows],
                clean.columns[name][rows],
                marker=".",
                markersize=3 if len(rows) < 100 and label in named else 0.5,
                **kwargs,
            )
        ax.set(xlabel="t" if time_name == "t" else "")
        ax.set_title(style.wrap(name, 70 // columns, 1), loc="left", fontsize=10)
        style.style_axes(ax, time_name == "date", 9 if columns == 1 else 6)
    for ax in axes[len(names) :]:
        ax.remove()
    if clean.labels:
        title = f"The largest of {len(groups):,}" if len(named) < len(groups) else None
        figure.legend(
            *axes[0].get_legend_handles_labels(), loc="outside right center", frameon=False, title=title
        )
    more = (
        f": the first {len(names)} of {len(clean.values)} columns" if len(names) < len(clean.values) else ""
    )
    style.set_figure_title(figure, Path(clean.name).name + more)
    return axes[0]
