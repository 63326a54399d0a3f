"""Plots of a run."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from compartc.report import style
from compartc.simulate.trajectory import Trajectory, Vector
from compartc.spelling import split_element

# A curve below this share of its panel's height would be lost along the axis.
_SMALLEST_VISIBLE = 0.04
_MOST_IN_LEGEND = 24
_MOST_OUTPUT_PANELS = 3


Curves = dict[str, Vector]


def plot_columns(run: Trajectory, columns: Sequence[str] | None, strata: bool, ax: Axes | None) -> Axes:
    if ax is not None:
        _draw(ax, run, run.curves(columns or run.outline.compartments, strata))
        _label_time(ax, run)
        return ax
    from matplotlib import pyplot

    return _draw_panels(
        pyplot.figure(), run, [run.curves(columns, strata)] if columns else _panels(run, strata)
    )


def save_run(run: Trajectory, strata: bool, path: Path) -> None:
    figure = Figure()
    _draw_panels(figure, run, _panels(run, strata))
    style.save_figure(figure, path)


def _panels(run: Trajectory, strata: bool) -> list[Curves]:
    """Compartments, the small ones apart; then outputs, which have units of their own; then strata."""
    split = [name for name in run.names if strata and name in run.outline.arrays]
    compartments, outputs = (
        run.curves([name for name in names if name not in split], strata=False)
        for names in (run.outline.compartments, run.outline.outputs)
    )
    apart = (
        [{x: curve} for x, curve in outputs.items()]
        if len(outputs) <= _MOST_OUTPUT_PANELS
        else _by_size(outputs)
    )
    return [*_by_size(compartments), *apart, *(run.curves([name], strata=True) for name in split)]


def _by_size(curves: Curves) -> list[Curves]:
    heights = {name: np.abs(np.nan_to_num(curve, posinf=0, neginf=0)).max() for name, curve in curves.items()}
    small = {x: curves[x] for x in curves if 0 < heights[x] < _SMALLEST_VISIBLE * max(heights.values())}
    return [group for group in ({x: curves[x] for x in curves if x not in small}, small) if group]


def _draw_panels(figure: Figure, run: Trajectory, panels: list[Curves]) -> Axes:
    heights = [3.2] + [2.0] * (len(panels) - 1)
    figure.set_size_inches(style.WIDTH, sum(heights) + 0.7)
    figure.set_layout_engine("constrained")
    axes = figure.subplots(len(panels), 1, sharex=True, squeeze=False, height_ratios=heights)[:, 0]
    for ax, curves in zip(axes, panels, strict=True):
        _draw(ax, run, curves)
    style.set_title(
        axes[0], (run.outline.title or run.outline.name) + (f" ({run.scenario})" if run.scenario else "")
    )
    _label_time(axes[-1], run)
    figure.align_ylabels(axes)
    return axes[0]


def _draw(ax: Axes, run: Trajectory, curves: Curves) -> None:
    dates, order, is_fresh = run.dates, {name: i for i, name in enumerate(run.names)}, not ax.lines
    for name, curve in curves.items():
        # A column keeps its colour from panel to panel, unless it joins the curves of another run.
        k = order.get(name.removeprefix("total "), len(ax.lines)) if is_fresh else len(ax.lines)
        ax.plot(run.t if dates is None else dates, curve, label=style.plain(name), **style.line_style(k))
    wholes = {split_element(name)[0] for name in curves} if len(curves) > 1 else set(curves)
    ax.set_ylabel(style.plain(wholes.pop()) if len(wholes) == 1 else "amount")
    ax.margins(x=0)
    if 1 < len(ax.lines) <= _MOST_IN_LEGEND:
        style.side_legend(ax)
    style.dress(ax, dated=dates is not None)


def _label_time(ax: Axes, run: Trajectory) -> None:
    ax.set_xlabel("date" if run.outline.first_day else "time")
