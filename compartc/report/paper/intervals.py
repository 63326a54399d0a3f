"""The section that carries draws through to the scenarios."""

import functools

import numpy as np

from compartc.diagnostics import CompartcError, Diagnostic
from compartc.report.paper.courses import Courses
from compartc.report.paper.page import Page
from compartc.report.plots.comparison import plot_comparison
from compartc.report.plots.runs import plot_panels
from compartc.simulate.batches import Batch
from compartc.simulate.dispatch import Where, drive
from compartc.simulate.ensemble import Ensemble, OutputsJob
from compartc.simulate.options import Options
from compartc.simulate.runner import Runner
from compartc.simulate.values import members_in
from compartc.tables.parameters import Setting
from compartc.uncertainty.bands import BandMaker, Bands
from compartc.uncertainty.comparison import Comparison
from compartc.uncertainty.sweep import Question, Sweep

_MOST_MEASURES = 4


def compare_scenarios(
    page: Page, runner: Runner, settings: list[Setting], draws: int, courses: Courses, measures: list[str]
) -> list[Diagnostic]:
    """Returns its warnings."""
    page.heading("Uncertainty")
    page.say(f"The model is run for each of {draws:,} draws. A scenario acts on top of each.")
    scenario = courses.scenarios[0]
    try:
        if bands := _bands(runner, settings, scenario):
            caption = "The median, and the middle 50% and 90% of the draws."
            page.figure("bands", functools.partial(plot_panels, bands, False), caption)
    except CompartcError as failure:
        page.say("There are no bands: ", page.message(failure.diagnostics[0].message), ".")
    question = Question(
        runner, settings, measures or _usual_measures(runner, courses), Options(), None, draws
    )
    sweep = Sweep(question, [], list(dict.fromkeys([None, *courses.scenarios])))
    found = Comparison(sweep, sweep.gather(Where()))
    for measure in found.values:
        own = found.of(measure)
        averted = {
            x: own.get(x, np.nan * own["mean"])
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
                sweep.scenarios, own["median"], own["low"], own["high"], *averted.values(), strict=False
            )
        )
        against = ", and what each scenario averts of it, draw by draw" * found.is_compared
        titles = ["Scenario", "Median", "95% interval", "Averted", "95% interval", "Chance of a gain"]
        page.table(page.message(f"`{measure}`{against}."), titles, rows, "lrrrrr")
    if found.is_compared:
        page.figure("comparison", functools.partial(plot_comparison, found), "The scenarios side by side.")
    return sweep.outcomes.warnings(lambda member: f"draw {member % draws + 1}", "runs")


def _bands(runner: Runner, settings: list[Setting], scenario: str | None) -> Bands | None:
    own, values = runner.under(scenario, settings)
    if not members_in(own.outline, values):
        return None
    ensemble = Ensemble(own, values, Options(scenario), None, True, True)
    job = OutputsJob(own, ensemble.options)
    maker = BandMaker(own.outline, ensemble.options, job.times, (), True, False)

    def consume(batch: Batch) -> None:
        ensemble.note(batch)
        maker.add(batch.columns)

    drive([ensemble.part(job)], Where(), consume)
    return maker.bands()


def _usual_measures(runner: Runner, courses: Courses) -> list[str]:
    """The peak, and where the compartments end that nothing leaves."""
    graph = runner.program.graph
    left = graph.ends(-1)
    ends = [x for x in graph.compartments if x not in left] or list(graph.compartments)[:1]
    peak = [f"peak({courses.total_of(courses.infected)})"] * bool(courses.infected)
    return [*peak, *(f"final({courses.total_of([x])})" for x in ends)][:_MOST_MEASURES]
