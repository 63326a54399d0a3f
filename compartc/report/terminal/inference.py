"""Posteriors, forecasts and comparisons over draws, as a person reads them on a terminal."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from rich.console import Console
from rich.text import Text

from compartc.diagnostics import printable
from compartc.inference.observations.version_notes import version_of
from compartc.report.terminal.fits_and_optima import estimate_label, note_arrays
from compartc.report.terminal.tables import new_table, series_named, show_heading
from compartc.simulate.times import dates_of

if TYPE_CHECKING:
    from compartc.codegen.outline import Outline
    from compartc.inference.bayes.draws import PosteriorDraws
    from compartc.inference.bayes.laplace import LaplacePosterior
    from compartc.inference.bayes.posterior import ChainPosterior
    from compartc.inference.forecasting.predictive import Forecaster
    from compartc.uncertainty.comparison import DrawsSummary

_MOST_TIMES = 10
_MOST_ROWS = 40


def rough(value: float) -> str:
    """Return a Monte Carlo estimate to about four digits, as chance decides the rest; or "" for NaN."""
    if np.isnan(value):
        return ""
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e12 else f"{value + 0.0:.4g}"


def time_in_words(outline: Outline, t: float) -> str:
    """Return a time as a date if the model has dates, or else as `t = …`."""
    dates = dates_of(outline, np.array([t]))
    return f"t = {t:g}" if dates is None else str(dates[0])


def _name(text: str) -> Text:
    return Text(printable(text), style="bold")


def posterior_heading(drawn: PosteriorDraws | Forecaster, what: str) -> Console:
    """Print the model's title and what data it was fitted to, and return the console."""
    series = series_named({item.name: item.header for item in drawn.series}, version_of(drawn.series))
    note = f"{what} from {drawn.prediction.size:,} values of {series}"
    return show_heading(drawn.outline, note, drawn.problem.options.scenario)


def sampled_rows(count: int, most: int = _MOST_TIMES) -> Any:
    """Return the indices of evenly spaced rows, which end with the last: up to `most`, and `_MOST_TIMES`."""
    stride = max(math.ceil(count / min(most, _MOST_TIMES)), 1)
    return np.arange(count - 1, -1, -stride)[::-1]


def _show_curve(console: Console, outline: Outline, curve: Mapping[str, Any]) -> None:
    """Print, at a few times, each column `x` of `curve` that has an interval in `x_low` and `x_high`."""
    names = [x for x in curve if f"{x}_low" in curve]
    # More than two side by side would not fit a terminal.
    for first in range(0, len(names), 2):
        pair = names[first : first + 2]
        table = new_table("", *(x for name in pair for x in (printable(name), "95% from", "to")))
        for k in sampled_rows(len(curve["t"])):
            cells = (rough(curve[name + end][k]) for name in pair for end in ("", "_low", "_high"))
            table.add_row(time_in_words(outline, curve["t"][k]), *cells)
        console.print("", table, sep="")


def show_smoothed(fit: LaplacePosterior) -> None:
    """Print the posterior mode of a fit with a varying parameter, with approximate intervals."""
    console = posterior_heading(fit, "Posterior mode")
    table = new_table("", "estimate", "95% from", "to")
    for (name, ends), value in zip(
        fit.intervals.items(), (*fit.estimates.values(), *fit.of_walks.values()), strict=True
    ):
        table.add_row(_name(estimate_label(fit.outline, name)), *map(rough, (value, *ends)))
    for name, numbers in fit.weekdays.items():
        if name not in fit.intervals:
            table.add_row(_name(name), *map(rough, numbers))
    console.print(table)
    note_arrays(console, fit.outline, fit.problem.unknowns.names)
    for title, prior in fit.level_priors.items():
        console.print(Text(printable(f"The prior puts {title} {prior}."), style="dim"))
    _show_curve(console, fit.outline, fit.columns)
    console.print(
        "\nIntervals are from the normal approximation. `sample` gives those of the full posterior.",
        style="dim",
    )


def show_posterior(posterior: ChainPosterior) -> None:
    """Print each unknown's posterior summary, and whether the chains have converged."""
    console = posterior_heading(posterior, "Posterior")
    knots = {title for x in posterior.knots for title in x.titles}
    table = new_table(
        "", "mean", "sd", "2.5%", "median", "97.5%", "ESS", "R-hat", "prior", text_columns=(0, 8)
    )
    priors = posterior.priors
    for name, x in posterior.summary.items():
        if name not in knots:
            cells = map(
                rough, (x["mean"], x["sd"], *(x["quantiles"][level] for level in ("0.025", "0.5", "0.975")))
            )
            rhat = "" if np.isnan(x["rhat"]) else f"{x['rhat']:.3f}"
            title = estimate_label(posterior.outline, name)
            if name == "R0" and knots and name not in priors:
                title += " at the start"
            table.add_row(_name(title), *cells, rough(np.rint(x["ess"])), rhat, priors.get(name, ""))
    console.print(table)
    note_arrays(console, posterior.outline, posterior.problem.names)
    if posterior.varying:
        _show_curve(console, posterior.outline, posterior.varying)
    console.print(f"\n{posterior.verdict}. {len(posterior.values):,} draws, seed {posterior.problem.seed}.")
    note_filter(console, posterior)


def note_filter(console: Console, posterior: Forecaster) -> None:
    if posterior.filter_note:
        console.print(posterior.filter_note, style="dim")


def show_comparison(comparison: DrawsSummary) -> None:
    """Print a table for each measure: its median and 95% interval over draws, and what is averted."""
    sweep, keys = comparison.sweep, comparison.keys
    runs = f", {sweep.runs:,} runs a row, seed {sweep.seed}" if sweep.options.jumps else ""
    runs += sweep.options.step_note(sweep.outline)
    console = show_heading(sweep.outline, f"{sweep.experiment.draws:,} draws{runs}")
    for k, measure in enumerate(comparison.values):
        summary = comparison.of(measure)
        averted = ["averted", "95% from", "to", "P(> 0)"] if comparison.is_compared else []
        texts = tuple(i for i, x in enumerate(keys.values()) if x.dtype.kind == "U")
        table = new_table(
            *map(printable, keys), printable(measure), "95% from", "to", *averted, text_columns=texts
        )
        count = len(summary["median"])
        for row in range(min(count, _MOST_ROWS)):
            cells = [printable(x[row]) if x.dtype.kind == "U" else f"{x[row]:g}" for x in keys.values()]
            cells += [rough(x[row]) for title, x in summary.items() if title not in ("measure", "mean")]
            table.add_row(*map(Text, cells))
        if k > 0:
            console.print()
        console.print(table)
    note = "Values are medians."
    if count > _MOST_ROWS:
        note = f"{count - _MOST_ROWS:,} more rows. -o FILE or a pipe takes them all. {note}"
    if comparison.is_compared:
        against = "the default" if len(sweep.scenarios) > 1 else "the first row"
        note += f" Averted is against {against}, draw by draw."
    console.print(f"\n{note}", style="dim")
