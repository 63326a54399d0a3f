"""Plots of a run."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from compartc.report import style
from compartc.simulate.trajectory import Trajectory

# A curve below this share of its panel's height would be lost along the axis.
_SMALLEST_VISIBLE = 0.04
_MOST_IN_LEGEND = 24
_MOST_OUTPUT_PANELS = 3


def plot_columns(run: Trajectory, columns: Sequence[str] | None, ax: Axes | None) -> Axes:
    if ax is not None:
        _draw(ax, run, columns or run.outline.compartments)
        _label_time(ax, run)
        return ax
    from matplotlib import pyplot

    return _draw_panels(pyplot.figure(), run, [columns] if columns else _panels(run))


def save_run(run: Trajectory, path: Path) -> None:
    figure = Figure()
    _draw_panels(figure, run, _panels(run))
    style.save_figure(figure, path)


def _panels(run: Trajectory) -> list[Sequence[str]]:
    """Compartments, the small ones apart; then outputs, which have units of their own."""
    outputs = run.outline.outputs
    apart = [[name] for name in outputs] if len(outputs) <= _MOST_OUTPUT_PANELS else _by_size(run, outputs)
    return [*_by_size(run, run.outline.compartments), *apart]


def _by_size(run: Trajectory, names: list[str]) -> list[list[str]]:
    heights = {name: np.abs(np.nan_to_num(run.column(name), posinf=0, neginf=0)).max() for name in names}
    small = [name for name in names if 0 < heights[name] < _SMALLEST_VISIBLE * max(heights.values())]
    return [group for group in ([name for name in names if name not in small], small) if group]


def _draw_panels(figure: Figure, run: Trajectory, panels: list[Sequence[str]]) -> Axes:
    heights = [3.2] + [2.0] * (len(panels) - 1)
    figure.set_size_inches(style.WIDTH, sum(heights) + 0.7)
    figure.set_layout_engine("constrained")
    axes = figure.subplots(len(panels), 1, sharex=True, squeeze=False, height_ratios=heights)[:, 0]
    for ax, names in zip(axes, panels, strict=True):
        _draw(ax, run, names)
    style.set_title(
        axes[0], (run.outline.title or run.outline.name) + (f" ({run.scenario})" if run.scenario else "")
    )
    _label_time(axes[-1], run)
    figure.align_ylabels(axes)
    return axes[0]


def _draw(ax: Axes, run: Trajectory, names: Sequence[str]) -> None:
    dates, order, is_fresh = run.dates, {name: i for i, name in enumerate(run.names)}, not ax.lines
    for name in names:
        # A column keeps its colour from panel to panel, unless it joins the curves of another run.
        look = style.line_style(order.get(name, 0) if is_fresh else len(ax.lines))
        ax.plot(run.t if dates is None else dates, run.column(name), label=style.plain(name), **look)
    ax.set_ylabel(style.plain(names[0]) if len(names) == 1 else "amount")
    ax.margins(x=0)
    if 1 < len(ax.lines) <= _MOST_IN_LEGEND:
        style.side_legend(ax)
    style.dress(ax, dated=dates is not None)


def _label_time(ax: Axes, run: Trajectory) -> None:
    ax.set_xlabel("date" if run.outline.first_day else "time")
