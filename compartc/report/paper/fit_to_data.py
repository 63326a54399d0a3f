"""The section on the data: the fit, its residuals and the posterior."""

import functools

import numpy as np

from compartc.diagnostics import Diagnostic
from compartc.inference.bayes.deterministic import McmcPosterior
from compartc.report.paper.page import Page
from compartc.report.plots.fits import plot_fit
from compartc.report.plots.inference import plot_curve, plot_pairs


def describe_posterior(page: Page, posterior: McmcPosterior) -> list[Diagnostic]:
    """Add the section on the fit to the data, and return the posterior's warnings."""
    likelihood = posterior.likelihood
    knots = posterior.knots
    summary = posterior.summary
    curve = posterior.varying
    page.heading("The fit to the data")
    if failure := posterior.failure():
        page.say("Caution: ", page.message(failure.message), ".")
    families = (
        "normal errors of one unknown size" if likelihood.is_squares else "the spec's observation model"
    )
    kinds = (
        []
        if likelihood.is_squares
        else [" (", page.series(list(dict.fromkeys(x.family for x in likelihood.series))), ")"]
    )
    page.say(
        f"The model is fitted to {likelihood.size:,} values of ",
        page.series(list(dict.fromkeys(x.header for x in likelihood.series))),
        f", with {families}",
        *kinds,
        f". The posterior is drawn by {len(posterior.chains)} independent Markov "
        f"chains, with the seed {posterior.problem.seed}.",
    )
    caption = "The data, the best fit, and the range of 95% of new data; beneath each, the residuals."
    page.figure("fit", functools.partial(plot_fit, posterior), caption)
    priors = posterior.priors
    best = dict(zip(posterior.names, posterior.best.tolist(), strict=False))
    rows = (
        [
            page.name(name) if name in (*page.symbols, *posterior.outline.slices, "R0") else name,
            priors.get(name, ""),
            *(page.rough(x) for x in (best.get(name, np.nan), statistics["quantiles"]["0.5"])),
            page.interval(statistics["quantiles"]["0.025"], statistics["quantiles"]["0.975"]),
            "" if np.isnan(statistics["ess"]) else f"{statistics['ess']:,.0f}",
            "" if np.isnan(statistics["rhat"]) else f"{statistics['rhat']:.3f}",
        ]
        for name, statistics in summary.items()
        if not any(name in x.titles for x in knots)
    )
    titles = ["", "Prior", "Best fit", "Median", "95% interval", "ESS", "R-hat"]
    page.table(
        "The posterior, with the effective sample size and R-hat of each value.", titles, rows, "lprrrrr"
    )
    page.figure(
        "posterior", functools.partial(plot_pairs, posterior), "The posterior of each value, and of each two."
    )
    if knots and curve:
        caption = (
            f"The median and 95% interval over time, with a knot every {knots[0].every:g}. "
            "What varies follows a first-order autoregression with Student's t innovations."
        )
        page.figure("varying", functools.partial(plot_curve, posterior.outline, curve), caption)
    return posterior.warnings()
