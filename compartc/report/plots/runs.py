"""Plots over time: of a run, of the fan of many runs, and of a table as it was read."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from compartc.report.plots import style
from compartc.simulate.times import dates_of
from compartc.simulate.trajectory import Trajectory, Vector
from compartc.spelling import split_element
from compartc.uncertainty.bands import Bands

if TYPE_CHECKING:
    from compartc.tables.cleaning import TidyTable


# A curve below this share of its panel's height would be lost along the axis.
_SMALLEST_VISIBLE = 0.04
_MOST_IN_LEGEND = 24
_MOST_OUTPUT_PANELS = 3
_MOST_FANS = 10
_EXTINCT = "share extinct"

RunOrBands = Trajectory | Bands
# By name: a line of shape (times,), or the quantiles of a fan, of shape (5, times).
Curves = dict[str, Vector]
_MOST_PANELS = 12


def plot_columns(run: RunOrBands, columns: Sequence[str] | None, strata: bool, ax: Axes | None) -> Axes:
    """Plot `columns`, or else the compartments, on `ax`. Without `ax`, draw `plot_panels` on a new figure."""
    if ax is None:
        return plot_panels(run, strata, style.new_figure(), columns)
    _draw(ax, run, run.curves(columns or run.outline.compartments, strata))
    _label_time(ax, run)
    return ax


def plot_panels(run: RunOrBands, strata: bool, figure: Figure, columns: Sequence[str] | None = None) -> Axes:
    """Plot `columns` in one panel, or else everything in several. Return the first axes.

    With `strata`, each stratum has a curve; without, arrays are summed.
    """
    panels = [run.curves(columns, strata)] if columns else _panels(run, strata)
    across = 1
    if isinstance(run, Bands) and not columns:
        if run.carriers:
            panels.append({_EXTINCT: run.extinct})
        across = 1 if len(panels) < 4 or strata else 2
    heights = [2.1] * math.ceil(len(panels) / across)
    if across == 1:
        heights[0] += 1.1
    grid = style.panels(
        figure, len(heights), across, float(np.mean(heights)), sharex=True, height_ratios=heights
    )
    axes = list(grid.flat)
    for ax in axes[len(panels) :]:
        ax.remove()
    for ax, curves in zip(axes, panels, strict=False):
        _draw(ax, run, curves)
        if _EXTINCT in curves:
            ax.set_ylim(-0.03, 1.03)
            ax.lines[0].set_color("0.2")
    for ax in axes[: len(panels)][-across:]:
        _label_time(ax, run)
    title = (run.outline.title or run.outline.name) + (f" ({run.scenario})" if run.scenario else "")
    if isinstance(run, Bands):
        style.set_figure_title(figure, f"{title}: median, 50% and 90% of {run.runs:,} runs")
    else:
        style.set_title(axes[0], title)
    figure.align_ylabels()
    return axes[0]


def _panels(run: RunOrBands, strata: bool) -> list[Curves]:
    """Return the curves of each panel.

    The compartments come first, with the small ones apart; then outputs, which have units of their own; then
    each array's strata.
    """
    outline = run.outline
    split = [name for name in (*outline.compartments, *outline.outputs) if strata and name in outline.arrays]
    compartments, outputs = (
        run.curves([name for name in names if name not in split], strata=False)
        for names in (outline.compartments, outline.outputs)
    )
    apart = (
        [{x: curve} for x, curve in outputs.items()]
        if len(outputs) <= _MOST_OUTPUT_PANELS
        else _by_size(outputs)
    )
    # Fans would hide each other.
    is_few = isinstance(run, Bands) and len(compartments) <= _MOST_FANS
    groups = [{x: curve} for x, curve in compartments.items()] if is_few else _by_size(compartments)
    return [*groups, *apart, *(run.curves([name], strata=True) for name in split)]


def _by_size(curves: Curves) -> list[Curves]:
    """Split curves into the large ones and those too small to see beside them. No group is empty."""
    heights = {name: np.abs(np.nan_to_num(curve, posinf=0, neginf=0)).max() for name, curve in curves.items()}
    small = {x: curves[x] for x in curves if 0 < heights[x] < _SMALLEST_VISIBLE * max(heights.values())}
    return [group for group in ({x: curves[x] for x in curves if x not in small}, small) if group]


def _draw(ax: Axes, run: RunOrBands, curves: Curves) -> None:
    dates = dates_of(run.outline, run.t)
    is_fresh = not ax.lines
    x = run.t if dates is None else dates
    order = {name: i for i, name in enumerate((*run.outline.compartments, *run.outline.outputs))}
    for name, curve in curves.items():
        # A column keeps its colour from panel to panel, unless it joins the curves of another run.
        kwargs = style.line_style(
            order.get(name.removeprefix("total "), len(ax.lines)) if is_fresh else len(ax.lines)
        )
        if curve.ndim > 1:
            for k, alpha in enumerate((0.14, 0.24)):
                ax.fill_between(x, curve[k], curve[-1 - k], color=kwargs["color"], alpha=alpha, linewidth=0)
        ax.plot(x, curve[2] if curve.ndim > 1 else curve, label=style.escape(name), **kwargs)
    wholes = {split_element(name)[0] for name in curves} if len(curves) > 1 else set(curves)
    ax.set_ylabel(style.escape(wholes.pop()) if len(wholes) == 1 else "amount")
    ax.margins(x=0)
    if 1 < len(ax.lines) <= _MOST_IN_LEGEND:
        style.side_legend(ax)
    style.style_axes(ax, dated=dates is not None)


def _label_time(ax: Axes, run: RunOrBands) -> None:
    ax.set_xlabel("date" if run.outline.first_day else "time")
    ax.tick_params(labelbottom=True)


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
