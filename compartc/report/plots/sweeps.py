"""Plots of a sweep, as lines, heat maps, bars or scatters to suit its shape, and of sensitivity indices."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib import patheffects
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from compartc.diagnostics.quiet import ignoring_warnings
from compartc.report.plots import style
from compartc.report.terminal.sensitivity import KINDS, caption, strongest_first
from compartc.simulate.trajectory import Vector
from compartc.tables.writer import Columns
from compartc.uncertainty.ranges import Variation
from compartc.uncertainty.sensitivity import SensitivityIndices
from compartc.uncertainty.sweep import SweepPlan
from compartc.uncertainty.threshold import ThresholdGrid, threshold_over

# A name with no more values than this gets a line for each, not an axis of a heat map.
_MOST_AS_LINES = 4
_MOST_MARKED = 15
_MOST_SCATTERED = 5000


def plot_sweep(sweep: SweepPlan, table: Columns, figure: Figure) -> Axes:
    """Plot the measures in `table` in the form that suits the sweep. Return the first axes."""
    counts = list(map(len, sweep.grid.values()))
    is_grid = len(counts) == len(sweep.varied)
    draw: Callable[[SweepPlan, list[Vector], Figure], Any]
    if not is_grid or len(counts) > 2:
        draw = _scatters
    elif not counts:
        draw = _bars
    elif len(counts) == 2 and min(counts) > _MOST_AS_LINES:
        draw = _heat_maps
    else:
        draw = _lines
    # Rows that a partial sweep lacks are blank.
    filled = [
        np.pad(table[x], (0, sweep.size - len(table[x])), constant_values=np.nan)
        for x in sweep.titles.values()
    ]
    with ignoring_warnings():
        axes = draw(sweep, [np.where(np.isfinite(x), x, np.nan).reshape(sweep.shape) for x in filled], figure)
    title = sweep.outline.title or sweep.outline.name
    if sweep.runs > 1 and draw is not _scatters:
        statistics = "mean" if draw is _heat_maps else "mean and 90%"
        title += f"; {statistics} of {sweep.runs:,} runs"
    if sweep.is_partial:
        title += " (partial)"
    style.set_figure_title(figure, title)
    return axes.flat[0]


def _label(sweep: SweepPlan, item: Variation) -> str:
    """Return the axis label of a varied name, with its description if that is short."""
    parameter = sweep.experiment.runner.program.graph.parameters.get(item.name)
    has_room = parameter and 0 < len(parameter.description) <= 32
    return style.escape(f"{item.name} ({parameter.description})" if parameter and has_room else item.name)


def _mark_threshold(ax: Axes, measure: str) -> None:
    if measure == "R0" and ax.get_ylim()[0] < 1 < ax.get_ylim()[1]:
        ax.axhline(1, color="0.3", linewidth=0.9, linestyle=":")


def _lines(sweep: SweepPlan, measures: list[Vector], figure: Figure) -> Any:
    """Plot each measure along the name with the most values, with a line for each scenario and other
    value.
    """
    axes = style.panels(figure, len(measures), 1, 2.4 if len(measures) > 1 else 3.8, sharex=True)
    along = int(np.argmax(sweep.shape[1:-2]))
    item = sweep.varied[along]
    others = [x.name for k, x in enumerate(sweep.varied) if k != along]
    x = sweep.grid[item.name]
    order = np.argsort(x)
    levels = [f"{name} = {value:g}" for name in others for value in sweep.grid[name]] or [""]
    names = sweep.scenario_names if any(sweep.scenarios) else [""]
    labels = [", ".join(filter(None, (name, level))) for name in names for level in levels]
    for ax, measure, values in zip(axes.flat, sweep.measures, measures, strict=True):
        curves = np.moveaxis(values, along + 1, -3).reshape(-1, len(x), sweep.runs)[:, order]
        for k, (label, curve) in enumerate(zip(labels, curves, strict=True)):
            kwargs = style.line_style(k) | {"marker": "o" if len(x) <= _MOST_MARKED else "", "markersize": 4}
            ax.plot(x[order], curve.mean(axis=1), label=style.escape(label), **kwargs)
            if sweep.runs > 1:
                ax.fill_between(
                    x[order], *np.quantile(curve, [0.05, 0.95], 1), color=kwargs["color"], alpha=0.15, lw=0
                )
        ax.set(ylabel=style.wrap(measure), xscale="log" if item.is_log else "linear")
        _mark_threshold(ax, measure)
        style.style_axes(ax)
    if any(labels):
        style.side_legend(axes.flat[0])
    axes.flat[-1].set_xlabel(_label(sweep, item))
    figure.align_ylabels()
    return axes


def _heat_maps(sweep: SweepPlan, measures: list[Vector], figure: Figure) -> Any:
    """Plot the mean of each measure over two varied names, in a panel for each scenario."""
    columns = min(len(sweep.scenarios), 3) if any(sweep.scenarios[1:]) else min(len(measures), 2)
    cells = [(m, s) for m in range(len(measures)) for s in range(len(sweep.scenarios))]
    axes = style.panels(figure, math.ceil(len(cells) / columns), columns, 4.6 if len(cells) == 1 else 3.2)
    figure.set_figwidth(max(style.WIDTH, 4.3 * columns))
    first, second = sweep.varied
    x, y = sweep.grid.values()
    threshold = threshold_over(sweep)
    for ax, (m, s) in zip(axes.flat, cells, strict=False):
        means = measures[m].mean(axis=(3, 4))
        ax.set(xscale="log" if first.is_log else "linear", yscale="log" if second.is_log else "linear")
        heights = means[s][np.ix_(np.argsort(x), np.argsort(y))].T
        limits = {"vmin": np.nanmin(means), "vmax": np.nanmax(means)} if np.isfinite(means).any() else {}
        mesh = ax.pcolormesh(
            _edges(first, x), _edges(second, y), heights, cmap="viridis", rasterized=True, **limits
        )
        figure.colorbar(mesh, ax=ax, label=style.wrap(sweep.measures[m]))
        ax.set(xlabel=_label(sweep, first), ylabel=_label(sweep, second), facecolor="0.85")
        if any(sweep.scenarios):
            ax.set_title(style.escape(sweep.scenario_names[s]), fontsize=10)
        if threshold and np.nanmin(threshold.values[s]) < 1 < np.nanmax(threshold.values[s]):
            _draw_contour(figure, ax, threshold, s)
    for ax in axes.flat[len(cells) :]:
        ax.remove()
    return axes


def _draw_contour(figure: Figure, ax: Axes, threshold: ThresholdGrid, scenario: int) -> None:
    """Draw the contour on which the reproduction number is 1, and note its warnings under the figure."""
    contour = ax.contour(*threshold.grid, threshold.values[scenario].T, [1.0], colors="white", linewidths=2)
    for artist in (*ax.clabel(contour, fmt={1.0: threshold.label}, fontsize=10), contour):
        artist.set_path_effects([patheffects.withStroke(linewidth=3.2, foreground="black")])
    if cautions := [style.wrap(f"The contour, {x.code}: {x.message}", 110, 2) for x in threshold.caveats]:
        figure.supxlabel("\n".join(cautions), x=0.02, horizontalalignment="left", fontsize=8)


def _edges(item: Variation, values: Vector) -> Vector:
    """Return the edges of a heat map's cells: half-way between the values, and no further out than they
    go.
    """
    values = np.sort(values)
    middles = np.sqrt(values[1:] * values[:-1]) if item.is_log else (values[1:] + values[:-1]) / 2
    return np.concatenate([values[:1], middles, values[-1:]])


def _bars(sweep: SweepPlan, measures: list[Vector], figure: Figure) -> Any:
    """Plot a bar for each scenario, in a panel for each measure."""
    names = list(map(style.escape, sweep.scenario_names))
    columns = min(len(measures), 3)
    axes = style.panels(
        figure, math.ceil(len(measures) / columns), columns, 0.9 + 0.35 * len(names), sharey=True
    )
    for ax, measure, values in zip(axes.flat, sweep.measures, measures, strict=False):
        by_scenario = values.reshape(len(names), -1)
        means = by_scenario.mean(axis=1)
        bars = ax.barh(names, np.nan_to_num(means), color=style.COLOURS[0], height=0.65)
        if sweep.runs > 1:
            ax.hlines(names, *np.quantile(by_scenario, [0.05, 0.95], axis=1), color="black", linewidth=1.2)
        else:
            ax.bar_label(
                bars,
                [f"{x:,.0f}" if 1e3 <= abs(x) < 1e9 else f"{x:.4g}" for x in means],
                padding=3,
                fontsize=9,
            )
        ax.set_xlabel(style.wrap(measure))
        ax.margins(x=0.12 * columns)
        ax.locator_params(axis="x", nbins=4)
        style.style_axes(ax)
        ax.grid(False, axis="y")
    axes.flat[0].invert_yaxis()
    for ax in axes.flat[len(measures) :]:
        ax.remove()
    return axes


def _scatters(sweep: SweepPlan, measures: list[Vector], figure: Figure) -> Any:
    """Plot each measure against each varied name, for a fixed random sample of the points."""
    rows = math.ceil(len(sweep.varied) / 4)
    columns = math.ceil(len(sweep.varied) / rows)
    axes = style.panels(figure, rows * len(measures), columns, 2.4)
    each = sweep.size // len(sweep.scenarios)
    shown = np.random.default_rng(0).choice(each, min(each, _MOST_SCATTERED), replace=False)
    points = sweep.points(shown)
    for group, measure, values in zip(axes.reshape(len(measures), -1), sweep.measures, measures, strict=True):
        for k, (ax, item) in enumerate(zip(group, sweep.varied, strict=False)):
            for s, name in enumerate(sweep.scenario_names):
                kwargs = {"color": style.line_style(s)["color"], "s": 9, "alpha": 0.55, "linewidths": 0}
                ax.scatter(
                    points[item.name],
                    values[s].ravel()[shown],
                    label=style.escape(name),
                    rasterized=True,
                    **kwargs,
                )
            ax.set(xlabel=style.escape(item.name), xscale="log" if item.is_log else "linear")
            ax.set_ylabel("" if k % columns else style.wrap(measure))
            ax.tick_params(labelleft=not k % columns)
            _mark_threshold(ax, measure)
            style.style_axes(ax)
        for ax in group[len(sweep.varied) :]:
            ax.remove()
    if any(sweep.scenarios):
        style.side_legend(axes[0, -1])
    return axes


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
