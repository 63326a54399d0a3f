"""Plots of a sweep over draws."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from compartc.diagnostics.quiet import ignoring_warnings
from compartc.report.plots import style
from compartc.simulate.trajectory import Vector
from compartc.uncertainty.bands import FAN
from compartc.uncertainty.comparison import Comparison

_MOST_LISTED, _LEVELS = 24, (0.025, *FAN[1:-1], 0.975)


def plot_comparison(found: Comparison, figure: Figure) -> Axes:
    """Each measure, and beside it what is averted: along the one name that is varied, or else row by row."""
    sweep, count = found.sweep, len(next(iter(found.values.values())))
    is_line = len(sweep.varied) == 1 and count > 2 * len(sweep.scenarios)
    height = 2.6 if is_line else 0.9 + 0.3 * min(count, _MOST_LISTED)
    axes = style.panels(
        figure, len(found.values), 1 + found.is_compared, height, sharey="none" if is_line else "row"
    )
    for (measure, values), row in zip(found.values.items(), axes, strict=True):
        for ax, title, drawn in zip(
            row, (measure, f"{measure} averted"), (values, found.averted(measure)), strict=False
        ):
            with ignoring_warnings():
                quantiles = np.quantile(drawn, _LEVELS, axis=1)
            (_draw_lines if is_line else _draw_rows)(
                ax, found, quantiles, style.folded(title, 40), drawn is not values
            )
    if is_line and len(sweep.scenarios) > 1:
        figure.legend(
            *axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False
        )
    cut = f" (the first {_MOST_LISTED} rows)" * (not is_line and count > _MOST_LISTED)
    title = (
        f"{sweep.outline.title or sweep.outline.name}: median, 50% and 95% of {sweep.question.draws:,} draws"
    )
    style.set_figure_title(figure, title + cut)
    return axes[0, 0]


def _draw_lines(ax: Axes, found: Comparison, quantiles: Vector, title: str, is_difference: bool) -> None:
    sweep, name = found.sweep, found.sweep.varied[0].name
    x, points = found.keys[name], sweep.size // sweep.runs // len(sweep.scenarios)
    for k, label in enumerate(sweep.scenario_names):
        own = np.flatnonzero(np.arange(len(x)) // points == k)
        own, looks = own[x[own].argsort()], style.line_style(k)
        for level, alpha in enumerate((0.14, 0.24)):
            ax.fill_between(
                x[own],
                quantiles[level, own],
                quantiles[-1 - level, own],
                color=looks["color"],
                alpha=alpha,
                lw=0,
            )
        ax.plot(x[own], quantiles[2, own], label=style.plain(label), **looks)
    if is_difference:
        ax.axhline(0, color="0.3", linewidth=0.9, linestyle=":")
    ax.set(xlabel=style.plain(name), ylabel=title)
    style.dress(ax)


def _draw_rows(ax: Axes, found: Comparison, quantiles: Vector, title: str, is_difference: bool) -> None:
    quantiles, colour = quantiles[:, :_MOST_LISTED], style.COLOURS[3 * is_difference]
    rows = np.arange(quantiles.shape[1])
    for level, width in enumerate((1.2, 5)):
        ax.hlines(rows, quantiles[level], quantiles[-1 - level], color=colour, linewidth=width)
    ax.plot(quantiles[2], rows, "o", color="black", markersize=4)
    if is_difference:
        ax.axvline(0, color="0.3", linewidth=0.9, linestyle=":")
    labels = (
        ", ".join(x[k] if x.dtype.kind == "U" else f"{name} = {x[k]:.4g}" for name, x in found.keys.items())
        for k in rows
    )
    ax.set_yticks(rows, list(map(style.plain, labels)))
    ax.set(xlabel=title, ylim=(len(rows) - 0.5, -0.5))
    style.dress(ax)
    style.abridge(ax.xaxis)
