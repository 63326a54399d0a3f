"""Plots of a sweep over draws."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from compartc.diagnostics.quiet import ignoring_warnings
from compartc.report.plots import style
from compartc.simulate.trajectory import Vector
from compartc.uncertainty.bands import FAN
from compartc.uncertainty.comparison import DrawsSummary

_MOST_LISTED = 24
_LEVELS = (0.025, *FAN[1:-1], 0.975)


def plot_comparison(comparison: DrawsSummary, figure: Figure) -> Axes:
    """Plot each measure's quantiles, and beside them those of what is averted. Return the first axes.

    They are curves along the varied name if there is just one, or else an interval for each row.
    """
    sweep = comparison.sweep
    count = len(next(iter(comparison.values.values())))
    is_line = len(sweep.varied) == 1 and count > 2 * len(sweep.scenarios)
    height = 2.6 if is_line else 0.9 + 0.3 * min(count, _MOST_LISTED)
    axes = style.panels(
        figure,
        len(comparison.values),
        2 if comparison.is_compared else 1,
        height,
        sharey="none" if is_line else "row",
    )
    for (measure, values), row in zip(comparison.values.items(), axes, strict=True):
        for ax, title, drawn in zip(
            row, (measure, f"{measure} averted"), (values, comparison.averted(measure)), strict=False
        ):
            with ignoring_warnings():
                quantiles = np.quantile(drawn, _LEVELS, axis=1)
            draw = _draw_lines if is_line else _draw_rows
            draw(ax, comparison, quantiles, style.wrap(title, 40), is_difference=drawn is not values)
    if is_line and len(sweep.scenarios) > 1:
        figure.legend(
            *axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False
        )
    cut = f" (the first {_MOST_LISTED} rows)" if not is_line and count > _MOST_LISTED else ""
    name = sweep.outline.title or sweep.outline.name
    title = f"{name}: median, 50% and 95% of {sweep.experiment.draws:,} draws"
    style.set_figure_title(figure, title + cut)
    return axes[0, 0]


def _draw_lines(
    ax: Axes, comparison: DrawsSummary, quantiles: Vector, title: str, is_difference: bool
) -> None:
    """Draw a fan for each scenario along the varied name. `quantiles` has the shape (levels, rows)."""
    sweep = comparison.sweep
    name = sweep.varied[0].name
    x = comparison.keys[name]
    points = sweep.size // sweep.runs // len(sweep.scenarios)
    for k, label in enumerate(sweep.scenario_names):
        rows = np.flatnonzero(np.arange(len(x)) // points == k)
        rows = rows[x[rows].argsort()]
        kwargs = style.line_style(k)
        for level, alpha in enumerate((0.14, 0.24)):
            ax.fill_between(
                x[rows],
                quantiles[level, rows],
                quantiles[-1 - level, rows],
                color=kwargs["color"],
                alpha=alpha,
                lw=0,
            )
        ax.plot(x[rows], quantiles[2, rows], label=style.escape(label), **kwargs)
    if is_difference:
        ax.axhline(0, color="0.3", linewidth=0.9, linestyle=":")
    ax.set(xlabel=style.escape(name), ylabel=title)
    style.style_axes(ax)


def _draw_rows(
    ax: Axes, comparison: DrawsSummary, quantiles: Vector, title: str, is_difference: bool
) -> None:
    """Draw each row's median and intervals. `quantiles` has the shape (levels, rows)."""
    quantiles = quantiles[:, :_MOST_LISTED]
    colour = style.COLOURS[3 if is_difference else 0]
    rows = np.arange(quantiles.shape[1])
    for level, width in enumerate((1.2, 5)):
        ax.hlines(rows, quantiles[level], quantiles[-1 - level], color=colour, linewidth=width)
    ax.plot(quantiles[2], rows, "o", color="black", markersize=4)
    if is_difference:
        ax.axvline(0, color="0.3", linewidth=0.9, linestyle=":")
    labels = (
        ", ".join(
            x[k] if x.dtype.kind == "U" else f"{name} = {x[k]:.4g}" for name, x in comparison.keys.items()
        )
        for k in rows
    )
    ax.set_yticks(rows, list(map(style.escape, labels)))
    ax.set(xlabel=title, ylim=(len(rows) - 0.5, -0.5))
    style.style_axes(ax)
    style.compact_ticks(ax.xaxis)
