"""The plot of a filter: predictions against the data, the hidden states, and how well it went."""

from collections import Counter
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from compartc.inference.filtering.filtered import FilterResult
from compartc.inference.filtering.states_table import StatesTable
from compartc.report.plots import style
from compartc.report.plots.fits import plot_many_fits
from compartc.report.plots.multiples import height_of_multiples
from compartc.simulate.times import dates_or_times
from compartc.simulate.trajectory import Vector
from compartc.spelling import split_element

_MOST_SERIES, _MOST_STATES, _STATES_IN_A_ROW = 4, 9, 3
_BLUE, _GREEN = style.COLOURS[0], style.COLOURS[3]


def plot_filtered(filtered: StatesTable, figure: Figure) -> Axes:
    """Plot the series, the hidden states and the filter's diagnostics. Return the first axes."""
    outline = filtered.outline
    is_dated = bool(outline.first_day)
    count = len(filtered.series)
    shown_states = _states_to_show(filtered.names)
    columns = min(len(shown_states), _STATES_IN_A_ROW)
    rows = -(-len(shown_states) // columns)
    height = height_of_multiples(count) if count > _MOST_SERIES else 0.6 + 2.0 * count
    top, middle, bottom = style.stacked(figure, [height, 0.5 + 1.5 * rows, 2.0])
    first = _plot_predictions(filtered, top)

    t, states = dates_or_times(outline, filtered.t), filtered.states
    panels = style.panels(middle, rows, columns, 0).ravel()
    for ax, k in zip(panels, shown_states, strict=False):
        _draw_band(ax, t, states[:, k], _GREEN, "")
        _style_small(ax, filtered.names[k], is_dated)
    for ax in panels[len(shown_states) :]:
        ax.remove()
    shown = ""
    if len(shown_states) < len(filtered.names):
        shown = f" ({len(shown_states)} of {len(filtered.names):,} columns)"
    what = "Hidden states" if isinstance(filtered, FilterResult) else "Hidden states given all data"
    middle.suptitle(f"{what}, with 95% bands{shown}", x=0.02, horizontalalignment="left", fontsize=10)

    left, *others = style.panels(bottom, 1, 2 if isinstance(filtered, FilterResult) else 1, 0)[0]
    is_observed = filtered.is_observed
    left.plot(t[is_observed], filtered.shares_by_time[is_observed], ".-", color="0.3", linewidth=0.8, ms=3)
    _style_small(left, "share of the log-likelihood", is_dated)
    if isinstance(filtered, FilterResult):
        (right,) = others
        right.plot(t[is_observed], filtered.effective[is_observed], ".-", color="0.3", linewidth=0.8, ms=3)
        right.set_ylim(0, 1.05 * filtered.particles)
        _style_small(right, f"effective particles, of {filtered.particles:,}", is_dated)
    return first


def _plot_predictions(filtered: StatesTable, figure: SubFigure) -> Axes:
    """Plot each series with its predictions from earlier rows. Return the first axes."""
    outline, series = filtered.outline, filtered.series
    title = f"{outline.title or outline.name}: log-likelihood {filtered.log_likelihood:.6g}"
    title += filtered.precision_note
    bands = np.split(filtered.predicted, np.cumsum([len(item.t) for item in series])[:-1])
    if len(series) > _MOST_SERIES:
        at_times = [(item.t, band.T) for item, band in zip(series, bands, strict=True)]
        return plot_many_fits(figure, outline, series, at_times, "predicted from earlier rows", title)
    axes = style.panels(figure, len(series), 1, 0, sharex=True)[:, 0]
    for ax, item, band in zip(axes, series, bands, strict=True):
        t = dates_or_times(outline, item.t)
        _draw_band(ax, t, band, _BLUE, "predicted from\nearlier rows")
        ax.plot(t, item.values, "o", color="black", markersize=4 if len(t) < 60 else 1.5, label="data")
        ax.set_ylabel(style.wrap(item.name))
        style.style_axes(ax, bool(outline.first_day))
    style.side_legend(axes[0])
    style.set_title(axes[0], title)
    return axes[0]


def _states_to_show(names: list[str]) -> list[int]:
    """Return the positions of a few columns: the first stratum of every array, before the second of any."""
    n_before: Counter[str] = Counter()
    ranks = []
    for name in names:
        whole = split_element(name)[0]
        ranks.append(n_before[whole])
        n_before[whole] += 1
    return sorted(np.argsort(ranks, kind="stable")[:_MOST_STATES].tolist())


def _draw_band(ax: Axes, t: Any, bands: Vector, colour: str, label: str) -> None:
    """Draw a mean and its band, which are the three columns of `bands`."""
    mean, low, high = bands.T
    ax.fill_between(t, low, high, color=colour, alpha=0.22, linewidth=0, label="95%" if label else "")
    ax.plot(t, mean, color=colour, linewidth=1.4 if len(t) < 200 else 0.7, label=label)


def _style_small(ax: Axes, title: str, is_dated: bool) -> None:
    style.style_axes(ax, is_dated, most_ticks=5)
    style.compact_ticks(ax.yaxis)
    ax.tick_params(labelsize=8)
    ax.xaxis.get_offset_text().set_visible(False)
    ax.set_title(style.wrap(title, 34, 1), loc="left", fontsize=9)
