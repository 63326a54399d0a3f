"""Plots of a fit, and of estimates over time."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.figure import Figure, SubFigure
from matplotlib.patches import Patch

from compartc.codegen.outline import Outline
from compartc.inference.direct.decision import DecisionGrid, find_decision
from compartc.inference.direct.one_step import OneStepEstimates
from compartc.inference.filtering.filter_fit import FilterFit
from compartc.inference.fitting.fit import FitResult
from compartc.inference.fitting.prediction import Prediction
from compartc.inference.observations.series import ObservedSeries
from compartc.report.plots import style
from compartc.report.plots.multiples import SmallMultiples
from compartc.simulate.times import dates_or_times
from compartc.simulate.trajectory import Vector

if TYPE_CHECKING:
    from compartc.inference.bayes.draws import PosteriorDraws

MOST_SERIES = 8
_POINTS = 200  # on a smooth curve


def plot_fit(
    fit: "FitResult | FilterFit | PosteriorDraws", figure: Figure | SubFigure, note: str = ""
) -> Axes:
    """Plot each series with its fit and 95% predictive band, above its residuals. Return the first axes.

    Many series get a small panel each, without residuals. `note` follows the title.
    """
    outline, prediction = fit.outline, fit.prediction
    series = prediction.series
    dated = bool(outline.first_day)
    title = (outline.title or outline.name) + note
    times, bands = [x.t for x in series], prediction.bands()
    if isinstance(prediction, Prediction):  # only a deterministic model has fitted values between the rows
        for k, item in enumerate(series):
            if item.began is None and not (item.columns or outline.discrete) and len(item.t) < _POINTS:
                times[k] = np.linspace(item.t[0], item.t[-1], _POINTS)
        bands = prediction.bands(times)
    line_label = "from earlier data" if isinstance(fit, FilterFit) else "fit"
    if len(series) > MOST_SERIES:
        return plot_many_fits(
            figure, outline, series, list(zip(times, bands, strict=True)), line_label, title
        )

    height = 1.9 if len(series) > 1 else 2.3
    axes = style.panels(figure, 2 * len(series), 1, height, sharex=True, height_ratios=[3, 1] * len(series))
    for item, t, band, (above, below) in zip(series, times, bands, axes.reshape(-1, 2), strict=True):
        _draw_band(above, dates_or_times(outline, t), band, line_label, 1.8)
        dots: dict[str, Any] = {"color": "black", "markersize": 4 if len(item.t) < 60 else 2.5}
        above.plot(dates_or_times(outline, item.t), item.values, "o", label="data", **dots)
        draw_expected_final(above, outline, item, dots["markersize"])
        below.axhline(0, color=style.COLOURS[0], linewidth=1)
        below.plot(
            dates_or_times(outline, item.t),
            prediction.table["residual"][prediction.table["series"] == item.name],
            "o",
            **dots,
        )
        for ax, label in ((above, style.wrap(item.name)), (below, "residual")):
            ax.set_ylabel(label)
            style.style_axes(ax, dated)
    style.side_legend(axes[0, 0])
    axes[-1, 0].set_xlabel("date" if dated else "time")
    style.set_title(axes[0, 0], title)
    figure.align_ylabels()
    return axes[0, 0]


def plot_many_fits(
    figure: Figure | SubFigure,
    outline: Outline,
    series: Sequence[ObservedSeries],
    bands: Sequence[tuple[Vector, Any]],
    line_label: str,
    title: str,
) -> Axes:
    """Plot each series and its band in a small panel. Return the first axes.

    `bands` has for each series some times, and the fitted values and the band's two ends at those.
    """
    multiples = SmallMultiples(figure, series)
    for k, ax in multiples.axes.items():
        item, (t, band) = series[k], bands[k]
        _draw_band(ax, dates_or_times(outline, t), band, line_label, 0.8)
        size = 2 if len(item.t) < 30 else 0.7
        ax.plot(dates_or_times(outline, item.t), item.values, "o", color="black", ms=size, label="data")
    multiples.finish(title, bool(outline.first_day))
    return multiples.first


def draw_expected_final(ax: Axes, outline: Outline, item: ObservedSeries, size: float) -> None:
    """Draw a ring at the expected final value of each row that is incomplete, as its dot would mislead."""
    if item.completeness is None or not (rows := np.abs(item.completeness - 1) > 0.02).any():
        return
    t, final = dates_or_times(outline, item.t[rows]), (item.values / item.completeness)[rows]
    ax.plot(t, final, "o", color="black", fillstyle="none", ms=size + 1, mew=0.7, label="once revised")


def _draw_band(ax: Axes, t: Any, band: Any, label: str, width: float) -> None:
    """Draw the fitted values and the band for new data, which are the three rows of `band`."""
    fitted, low, high = band
    ax.fill_between(t, low, high, color=style.COLOURS[0], alpha=0.2, linewidth=0, label="95% of new data")
    ax.plot(t, fitted, color=style.COLOURS[0], linewidth=width, label=label)


def plot_estimates(estimated: OneStepEstimates, figure: Figure) -> Axes:
    """Plot each estimate and output over time. Return the first axes.

    If the model makes a decision from two of them, the path through their plane comes first.
    """
    columns = estimated.columns
    decision = find_decision(estimated)
    dated = "date" in columns
    time_label = "date" if dated else "time"
    names = [*estimated.names, *(name for name in estimated.outline.outputs if name in columns)][:MOST_SERIES]
    rows = math.ceil(len(names) / 2)
    figure.set_size_inches(style.WIDTH, 1.6 * rows + (4.9 if decision else 1.2))
    figure.set_layout_engine("constrained")
    heights = [1.6] * rows
    if decision:
        heights.insert(0, 4.0)
    first_row = 1 if decision else 0
    grid = figure.add_gridspec(len(heights), min(len(names), 2), height_ratios=heights)
    axes = []
    if decision:
        axes.append(figure.add_subplot(grid[0, :]))
        _draw_plane(axes[0], estimated, decision)
    for k, name in enumerate(names):
        ax = figure.add_subplot(grid[first_row + k // 2, k % 2])
        axes.append(ax)
        is_level = bool(decision and name == decision.name)
        kwargs: dict[str, Any] = style.line_style(0) | {
            "drawstyle": "steps-post" if is_level else "default",
            "marker": "o" if len(columns["t"]) < 15 else "",
        }
        ax.plot(columns["date" if dated else "t"], columns[name], **kwargs)
        ax.set(ylabel=style.escape(name), xlabel=time_label if k >= len(names) - 2 else "")
        if decision and is_level:
            ax.set_yticks(np.unique(decision.levels))
        else:  # from 0, or a steady estimate would be drawn as its rounding errors
            ax.update_datalim([(ax.dataLim.x0, 0)])
            ax.margins(y=0.12)
        style.style_axes(ax, dated, most_ticks=6)
    style.set_figure_title(figure, estimated.outline.title or estimated.outline.name)
    return axes[0]


def _draw_plane(ax: Axes, estimated: OneStepEstimates, decision: DecisionGrid) -> None:
    """Draw the region of each level of the decision, and the path of the estimates through them."""
    levels, ranks = np.unique(decision.levels, return_inverse=True)
    colours = colormaps["YlOrBr"](np.linspace(0.08, 0.55, len(levels)))
    norm = BoundaryNorm(np.arange(len(levels) + 1) - 0.5, len(levels))
    x, y = (estimated.columns[x] for x in decision.axes)
    ax.pcolormesh(
        *decision.grid,
        ranks.reshape(decision.levels.shape).T,
        cmap=ListedColormap(colours),
        norm=norm,
        rasterized=True,
    )
    path = ax.plot(x, y, "o-", color="black", markersize=3, linewidth=1, label="path")
    known = np.flatnonzero(np.isfinite(x + y))
    days = estimated.columns.get("date", estimated.columns["t"])
    for k in {*known[:1], *known[-1:]}:
        label = str(days[k]) if "date" in estimated.columns else f"t = {days[k]:g}"
        ax.plot(
            x[k],
            y[k],
            "o",
            color="black",
            markerfacecolor="white" if k == known[0] else "black",
            markersize=7,
        )
        ax.annotate(label, (x[k], y[k]), xytext=(8, 5), textcoords="offset points", fontsize=9)
    regions = [
        Patch(color=colour, label=style.escape(f"{decision.name} {x:g}"))
        for x, colour in zip(levels, colours, strict=True)
    ]
    ax.legend(handles=[*regions[::-1], *path], loc="upper left", framealpha=0.9)
    ax.set(xlabel=style.escape(decision.axes[0]), ylabel=style.escape(decision.axes[1]))
