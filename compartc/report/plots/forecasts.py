"""The plot of a forecast: its fans, those of past forecasts, and their scores."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from compartc.codegen.outline import Outline
from compartc.inference.bayes.posterior import ChainPosterior
from compartc.inference.forecasting.forecast import ForecastResult
from compartc.inference.forecasting.past_scores import FEW_SERIES, PastScores
from compartc.inference.forecasting.predictive import SeriesForecast
from compartc.inference.forecasting.scores import at_level
from compartc.report.plots import style
from compartc.report.plots.fits import draw_expected_final
from compartc.report.plots.inference import convergence_note, height_of_curve, plot_curve
from compartc.report.plots.multiples import SmallMultiples, height_of_multiples
from compartc.simulate.times import dates_or_times
from compartc.simulate.trajectory import Vector
from compartc.spelling import counted

_BLUE, _ORANGE, _GREEN = style.COLOURS[0], style.COLOURS[2], style.COLOURS[3]
# A small panel looks back so many times as far as the forecast looks ahead, and at least so many rows.
_LOOK_BACK, _RECENT_ROWS = 3, 12
_MOST_TOTALS = 3


def plot_forecast(outlook: ForecastResult, figure: Figure) -> Axes:
    """Plot each series with its forecast, and below any backtest and varying rate. Return the first axes.

    Many series get a small panel each, below their total.
    """
    posterior, outline, backtest = outlook.posterior, outlook.outline, outlook.backtest
    count = len(posterior.series)
    curve = posterior.varying if isinstance(posterior, ChainPosterior) else None
    heights = {}
    if count <= FEW_SERIES:
        heights["series"] = 0.7 + 2.6 * count * (2 if backtest else 1)
    else:
        if outlook.totals:
            heights["totals"] = 0.6 + 2.0 * len(outlook.totals[:_MOST_TOTALS])
        heights["multiples"] = height_of_multiples(count)
    if curve:
        heights["curve"] = height_of_curve(curve)
    if backtest and max(len(backtest.scores.by_horizon), len(backtest.scores.by_series)) > 1:
        heights["scores"] = 2.3
    parts = dict(zip(heights, style.stacked(figure, list(heights.values())), strict=True))

    title = (outline.title or outline.name) + convergence_note(posterior)
    if "series" in parts:
        first = _plot_series(outlook, parts["series"])
        style.set_title(first, title)
    elif "totals" in parts:
        first = _plot_totals(outlook, parts["totals"])
        style.set_title(first, title)
        _plot_multiples(outlook, parts["multiples"], "Recent data and the forecast of each series")
    else:
        first = _plot_multiples(outlook, parts["multiples"], title)
    if curve:
        plot_curve(outline, curve, parts["curve"], outlook.varying_ahead)
        if "series" in parts or "totals" in parts:
            parts["curve"].axes[0].set_xlim(first.get_xlim())
    if backtest and "scores" in parts:
        _plot_scores(backtest.scores, parts["scores"])
    return first


def _plot_series(outlook: ForecastResult, figure: SubFigure) -> Axes:
    """Plot each series with its fit and forecast, above any past forecasts. Return the first axes."""
    posterior, outline, backtest = outlook.posterior, outlook.outline, outlook.backtest
    rows = 2 if backtest else 1
    axes = style.panels(figure, rows * len(posterior.series), 1, 0, sharex=True).reshape(-1, rows)
    for item, (fitted, _, _), panels in zip(
        posterior.series, posterior.prediction.bands(), axes, strict=True
    ):
        panels[0].plot(dates_or_times(outline, item.t), fitted, color="0.5", linewidth=1.2, label="fit")
        ahead = [x for x in outlook.predicted if x.name == item.name]
        _draw_forecast(panels[0], outline, item.t, item.values, ahead)
        draw_expected_final(panels[0], outline, item, 4)
        if backtest:
            past = [x.predicted for x in backtest.found if x.predicted.name == item.name]
            for k, forecast in enumerate(past):
                _draw_fan(panels[1], outline, forecast, _ORANGE, "" if k else "past forecast")
            _draw_forecast(panels[1], outline, item.t, item.values, [])
        for ax in panels:
            ax.set_ylabel(style.wrap(item.name))
            style.style_axes(ax, bool(outline.first_day))
    for ax in axes[0]:
        style.side_legend(ax)
    axes[-1, -1].set_xlabel("date" if outline.first_day else "time")
    return axes[0, 0]


def _plot_totals(outlook: ForecastResult, figure: SubFigure) -> Axes:
    """Plot the sum over each observation's strata, with its forecast. Return the first axes."""
    totals = outlook.totals[:_MOST_TOTALS]
    axes = style.panels(figure, len(totals), 1, 0, sharex=True)[:, 0]
    for ax, total in zip(axes, totals, strict=True):
        _draw_forecast(ax, outlook.outline, total.t, total.values, [total.forecast])
        ax.set_ylabel(style.wrap(total.name))
        style.style_axes(ax, bool(outlook.outline.first_day))
    style.side_legend(axes[0])
    return axes[0]


def _plot_multiples(outlook: ForecastResult, figure: SubFigure, title: str) -> Axes:
    """Plot the recent data and the forecast of each series in a small panel. Return the first axes."""
    series = outlook.posterior.series
    rows = np.unique(np.concatenate([item.t for item in series]))
    since = min(outlook.origin - _LOOK_BACK * outlook.ahead, rows[-_RECENT_ROWS:][0])
    multiples = SmallMultiples(figure, series)
    for k, ax in multiples.axes.items():
        recent = series[k].rows(series[k].t >= since)
        ahead = [x for x in outlook.predicted if x.name == recent.name]
        _draw_forecast(ax, outlook.outline, recent.t, recent.values, ahead, dot_size=2)
        draw_expected_final(ax, outlook.outline, recent, 2)
    multiples.finish(title, bool(outlook.outline.first_day))
    return multiples.first


def _plot_scores(scores: PastScores, figure: SubFigure) -> None:
    """Plot a backtest's relative WIS and coverage by horizon, and the relative WIS of any many series."""
    is_many = len(scores.by_series) > FEW_SERIES
    axes = style.panels(figure, 1, 3 if is_many else 2, 0)[0]
    horizons, at_each = list(scores.by_horizon), scores.by_horizon.values()
    axes[0].plot(horizons, [x["relative_wis"] for x in at_each], "o-", color=_ORANGE, markersize=3)
    axes[0].set_title("WIS over the baseline's", loc="left", fontsize=9)
    for percent, colour in ((90, _BLUE), (50, _GREEN)):
        covered = [x[f"coverage_{percent}"] for x in at_each]
        axes[1].plot(horizons, covered, "o-", color=colour, markersize=3, label=f"{percent}%")
        axes[1].axhline(percent / 100, color=colour, linewidth=0.9, linestyle=":")
    axes[1].set_title("Data within the intervals", loc="left", fontsize=9)
    axes[1].set_ylim(-0.03, 1.03)
    axes[1].yaxis.set_major_formatter(PercentFormatter(1))
    axes[1].legend(frameon=False, fontsize=8, ncols=2, columnspacing=1, handlelength=1)
    if is_many:
        ratios = sorted(x["relative_wis"] for x in scores.by_series.values())
        axes[2].plot(np.arange(len(ratios)) + 1, ratios, "o", color=_ORANGE, markersize=2.5)
        axes[2].set_title("WIS over the baseline's", loc="left", fontsize=9)
    for ax in axes[::2]:
        ax.axhline(1, color="0.3", linewidth=0.9, linestyle=":")
        ax.set_ylim(0, 1.05 * ax.get_ylim()[1])
    for ax, label in zip(axes, ("horizon, in rows", "horizon, in rows", "series, best first"), strict=False):
        ax.set_xlabel(label, fontsize=9)
        ax.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
        ax.tick_params(labelsize=8)
        style.style_axes(ax)
    overall = scores.overall
    title = (
        f"Backtest from {counted(overall['origins'], 'past date')}: "
        f"relative WIS {overall['relative_wis']:.2f}, and 90% intervals covered {overall['coverage_90']:.0%}"
    )
    figure.suptitle(title, x=0.02, horizontalalignment="left", fontsize=10)


def _draw_forecast(
    ax: Axes, outline: Outline, t: Vector, values: Vector, ahead: list[SeriesForecast], dot_size: float = 4
) -> None:
    """Draw the fans `ahead`, and the data."""
    for forecast in ahead:
        _draw_fan(ax, outline, forecast, _BLUE, "forecast")
    size = dot_size if len(t) < 60 else dot_size / 2
    ax.plot(dates_or_times(outline, t), values, "o", color="black", markersize=size, label="data")
    # One wild fan would flatten the data.
    top = max([values.max(initial=0), *(at_level(x.quantiles, 0.5).max() for x in ahead)])
    if ax.get_ylim()[1] > 2.5 * top > 0:
        ax.set_ylim(values.min(initial=0) - 0.05 * top, 2.5 * top)


def _draw_fan(ax: Axes, outline: Outline, forecast: SeriesForecast, colour: str, label: str) -> None:
    """Draw a forecast's median and its 50% and 90% intervals. Without a label, it stays out of the legend."""
    t = dates_or_times(outline, forecast.t)
    for share, alpha in ((0.9, 0.18), (0.5, 0.35)):
        low, high = (at_level(forecast.quantiles, (1 + sign * share) / 2) for sign in (-1, 1))
        kwargs: dict[str, Any] = {"color": colour, "alpha": alpha, "label": f"{share:.0%}" if label else ""}
        if len(t) > 1:
            ax.fill_between(t, low, high, linewidth=0, **kwargs)
        else:
            ax.vlines(t, low, high, linewidth=8, **kwargs)
    ax.plot(
        t,
        at_level(forecast.quantiles, 0.5),
        color=colour,
        linewidth=1.6,
        marker="_" if len(t) == 1 else "",
        label=label,
    )
