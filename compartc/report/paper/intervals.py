"""The section that carries draws through to the scenarios."""

import functools

import numpy as np

from compartc.diagnostics import CompartcError, Diagnostic
from compartc.report.paper.page import Page
from compartc.report.paper.trajectories import ScenarioRuns
from compartc.report.plots.comparison import plot_comparison
from compartc.report.plots.runs import plot_panels
from compartc.simulate.dispatch import Workers, run_tasks
from compartc.simulate.ensemble import Ensemble, OutputsJob
from compartc.simulate.layers.stack import Stack
from compartc.simulate.options import RunOptions
from compartc.simulate.runner import Runner
from compartc.simulate.tasks import TaskResult
from compartc.simulate.values import members_in
from compartc.uncertainty.bands import BandMaker, Bands
from compartc.uncertainty.comparison import DrawsSummary
from compartc.uncertainty.sweep import Experiment, SweepPlan

_MOST_MEASURES = 4


def compare_scenarios(page: Page, stack: Stack, runs: ScenarioRuns, measures: list[str]) -> list[Diagnostic]:
    """Add the section that compares the scenarios over the stack's draws, and return its warnings."""
    experiment = Experiment(stack, measures or _usual_measures(stack.runner.at_mean, runs), RunOptions())
    draws = experiment.draws
    page.heading("Uncertainty")
    page.say(f"The model is run for each of {draws:,} draws. A scenario acts on top of each.")
    scenario = runs.scenarios[0]
    try:
        if bands := _bands(stack, scenario):
            caption = "The median, and the middle 50% and 90% of the draws."
            page.figure("bands", functools.partial(plot_panels, bands, False), caption)
    except CompartcError as failure:
        page.say("There are no bands: ", page.message(failure.diagnostics[0].message), ".")
    sweep = SweepPlan(experiment, [], list(dict.fromkeys([None, *runs.scenarios])))
    compared = DrawsSummary(sweep, sweep.gather(Workers()))
    for measure in compared.values:
        summary = compared.of(measure)
        averted = {
            x: summary.get(x, np.nan * summary["mean"])
            for x in ("averted", "averted_low", "averted_high", "probability")
        }
        rows = (
            [
                name or "as stated",
                page.rough(middle),
                page.interval(low, high),
                page.rough(gain),
                page.interval(*ends),
                page.rough(share),
            ]
            for name, middle, low, high, gain, *ends, share in zip(
                sweep.scenarios,
                summary["median"],
                summary["low"],
                summary["high"],
                *averted.values(),
                strict=False,
            )
        )
        against = ", and what each scenario averts of it, draw by draw" if compared.is_compared else ""
        titles = ["Scenario", "Median", "95% interval", "Averted", "95% interval", "Chance of a gain"]
        page.table(page.message(f"`{measure}`{against}."), titles, rows, "lrrrrr")
    if compared.is_compared:
        page.figure("comparison", functools.partial(plot_comparison, compared), "The scenarios side by side.")
    return sweep.outcomes.warnings(lambda member: f"draw {member % draws + 1}", "runs")


def _bands(stack: Stack, scenario: str | None) -> Bands | None:
    """Return the quantile bands over the draws under one scenario, or None if no value varies."""
    runner, values = stack.resolve(scenario)
    if not members_in(runner.outline, values):
        return None
    ensemble = Ensemble(runner, values, RunOptions(scenario), None, True, True)
    job = OutputsJob(runner, ensemble.options)
    maker = BandMaker(runner.outline, ensemble.options, job.times, (), True, False)

    def consume(batch: TaskResult) -> None:
        ensemble.record(batch)
        maker.add(batch.columns)

    run_tasks([ensemble.workload(job)], Workers(), consume)
    return maker.bands()


def _usual_measures(runner: Runner, runs: ScenarioRuns) -> list[str]:
    """Return the default measures: the peak, and the final value of each compartment without outflow."""
    graph = runner.program.graph
    left = graph.ends(-1)
    ends = [x for x in graph.compartments if x not in left] or list(graph.compartments)[:1]
    peak = [f"peak({runs.total_of(runs.infected)})"] if runs.infected else []
    return [*peak, *(f"final({runs.total_of([x])})" for x in ends)][:_MOST_MEASURES]
