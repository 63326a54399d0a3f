"""Plots of a posterior, of a rate over time, and of a forecast."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import MaxNLocator

from compartc.codegen.outline import Outline
from compartc.inference.bayes.draws import PosteriorDraws
from compartc.inference.bayes.laplace import LaplacePosterior
from compartc.inference.bayes.posterior import ChainPosterior
from compartc.inference.forecasting.predictive import Forecaster
from compartc.report.plots import style
from compartc.report.plots.fits import MOST_SERIES, plot_fit
from compartc.report.plots.multiples import height_of_multiples
from compartc.simulate.times import dates_or_times
from compartc.spelling import split_element

_MOST_PAIRED = 6
_MOST_DOTS = 1500
_BLUE, _ORANGE = style.COLOURS[0], style.COLOURS[2]


def _height_of_fit(drawn: PosteriorDraws) -> float:
    """Return the height in inches that `plot_fit` needs."""
    count = len(drawn.series)
    return height_of_multiples(count) if count > MOST_SERIES else 0.6 + 3.0 * count


def convergence_note(posterior: Forecaster) -> str:
    """Return what follows a plot's title if its numbers are in doubt, or only approximate."""
    if not posterior.has_converged:
        return " (not converged)"
    return " (approximate)" if posterior.problem.uses_kalman else ""


def plot_smoothed(fit: LaplacePosterior, figure: Figure) -> Axes:
    """Plot the fit, above the varying parameter's curve. Return the first axes."""
    above, below = style.stacked(figure, [_height_of_fit(fit), height_of_curve(fit.columns)])
    first = plot_fit(fit, above)
    plot_curve(fit.outline, fit.columns, below)
    return first


def plot_posterior(posterior: ChainPosterior, figure: Figure) -> Axes:
    """Plot the fit, any varying parameter's curve, and the pairs plot. Return the first axes."""
    paired = 1.0 + 1.3 * max(len(_paired(posterior)), 1.5)
    heights = [_height_of_fit(posterior)]
    if posterior.varying:
        heights.append(height_of_curve(posterior.varying))
    parts = style.stacked(figure, [*heights, paired])
    first = plot_fit(posterior, parts[0], convergence_note(posterior))
    if posterior.varying:
        plot_curve(posterior.outline, posterior.varying, parts[1])
    plot_pairs(posterior, parts[-1])
    return first


def _banded(curve: Mapping[str, Any]) -> list[str]:
    """Return each column `x` of `curve` that has an interval, in `x_low` and `x_high`."""
    return [x for x in curve if f"{x}_low" in curve]


def height_of_curve(curve: Mapping[str, Any]) -> float:
    """Return the height in inches that `plot_curve` needs."""
    return 0.6 + 1.6 * max(len(_banded(curve)), 2)


def plot_curve(
    outline: Outline,
    curve: Mapping[str, Any],
    figure: Figure | SubFigure,
    ahead: Mapping[str, Any] | None = None,
) -> None:
    """Plot the varying parameters and Rt with their bands, and `ahead`, their future from its origin on."""
    names = _banded(curve)
    axes = style.panels(figure, len(names), 1, 1.8, sharex=True)[:, 0]
    t = dates_or_times(outline, curve["t"])
    for ax, name in zip(axes, names, strict=True):
        ax.fill_between(
            t, curve[f"{name}_low"], curve[f"{name}_high"], color=_BLUE, alpha=0.2, lw=0, label="95%"
        )
        ax.plot(t, curve[name], label="estimate", **style.line_style(0))
        if ahead and name in ahead:
            later = dates_or_times(outline, ahead["t"])
            ax.fill_between(later, ahead[f"{name}_low"], ahead[f"{name}_high"], color=_BLUE, alpha=0.2, lw=0)
            ax.plot(later, ahead[name], color=_BLUE, linestyle="--", label="forecast")
            ax.axvline(later[0], color="0.4", linewidth=0.9, label="last data")
        if split_element(name)[0] not in outline.parameters:  # it is Rt
            ax.axhline(1, color="0.3", linewidth=0.9, linestyle=":")
        ax.set_ylabel(style.escape(name))
        style.style_axes(ax, bool(outline.first_day))
    style.side_legend(axes[0])
    axes[-1].set_xlabel("date" if outline.first_day else "time")
    figure.align_ylabels()


def _paired(posterior: ChainPosterior) -> list[int]:
    """Return the columns for the pairs plot: the first constants, and the sd of the first walks."""
    steps = [posterior.names.index(x.step_title) for x in posterior.knots[: _MOST_PAIRED // 2]]
    return [*range(min(posterior.space.fixed, _MOST_PAIRED - len(steps))), *steps]


def plot_pairs(posterior: ChainPosterior, figure: Figure | SubFigure) -> None:
    """Draw a pairs plot: each marginal posterior with its prior, and below those, scatter plots."""
    shown = _paired(posterior)
    space = posterior.space
    axes = style.panels(figure, len(shown), len(shown), 1.3 if len(shown) > 1 else 2.2, sharex="col")
    for i, j in np.ndindex(axes.shape):
        ax = axes[i, j]
        x = posterior.values[:, shown[j]]
        if j > i:
            ax.remove()
            continue
        if i == j:
            _, edges, _ = ax.hist(x, 30, density=True, color=_BLUE, alpha=0.6, label="posterior")
            if shown[j] < space.fixed and (belief := space.beliefs[shown[j]]).is_proper:
                ax.stairs(
                    np.diff(belief.cdf(edges)) / np.diff(edges),
                    edges,
                    color=_ORANGE,
                    label="prior",
                    baseline=None,
                )
            ax.set_yticks([])
        else:
            ax.plot(
                x[:_MOST_DOTS],
                posterior.values[:_MOST_DOTS, shown[i]],
                ".",
                color=_BLUE,
                ms=2,
                alpha=0.35,
                rasterized=True,
            )
            ax.yaxis.set_major_locator(MaxNLocator(3))
        ax.xaxis.set_major_locator(MaxNLocator(3))
        ax.spines[["top", "right"]].set_visible(False)
        ax.tick_params(labelsize=8, labelleft=j == 0)
        ax.set_xlabel(style.wrap(posterior.names[shown[j]], 18) if i == len(shown) - 1 else "", fontsize=9)
        ax.set_ylabel(style.wrap(posterior.names[shown[i]], 18) if j == 0 and i > 0 else "", fontsize=9)
    labelled = max((ax.get_legend_handles_labels() for ax in axes.diagonal()), key=lambda x: len(x[1]))
    more = space.fixed > sum(k < space.fixed for k in shown)
    figure.legend(
        *labelled, loc="upper right", frameon=False, title=f"the first {len(shown)}" if more else ""
    )
