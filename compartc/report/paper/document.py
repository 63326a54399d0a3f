"""Puts the sections of a report together."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from compartc.analysis.claims.verifier import Verifier
from compartc.analysis.model_analysis import AnalysisPart, ModelAnalysis
from compartc.analysis.time_dependence import freeze_schedules
from compartc.diagnostics import CompartcError, Diagnostic, once_each
from compartc.model.capabilities import Operation, require
from compartc.model.overrides import with_values
from compartc.report import passages
from compartc.report.markup import Html, Tex
from compartc.report.paper.analysis_writer import AnalysisWriter
from compartc.report.paper.bifurcation import describe_bifurcation
from compartc.report.paper.claims import describe_claims
from compartc.report.paper.elasticities import describe_elasticities
from compartc.report.paper.equilibria import describe_equilibria, describe_proofs
from compartc.report.paper.model import describe_model, list_values
from compartc.report.paper.page import Page, SafeString
from compartc.report.paper.rendering import as_html, write_html, write_tex
from compartc.report.paper.reproduction import describe_r0
from compartc.report.paper.trajectories import ScenarioRuns
from compartc.simulate.hidden_defaults import inline_hidden_defaults
from compartc.simulate.layers.stack import Stack
from compartc.simulate.runner import Runner
from compartc.simulate.schedules import columns_of
from compartc.tables.writer import check_format
from compartc.version import VERSION

if TYPE_CHECKING:
    from compartc.inference.bayes.deterministic import McmcPosterior
    from compartc.optimize.control.solution import ControlSolution


FORMATS = (".html", ".htm", ".tex")


class ReportInputs(NamedTuple):
    """The values that a report is made from."""

    stack: Stack
    scenario: str | None
    measures: list[str]
    posterior: "McmcPosterior | None"
    control: "ControlSolution | None"


def write_report(
    sources: ReportInputs, time: float | None, period: float | None, path: Path
) -> list[Diagnostic]:
    """Write the report as HTML or TeX, by the suffix of `path`. Return the warnings that it shows.

    The analysis takes the model as it is at `time`, or at the start if that is None. `period` is for the
    periodic R0.
    """
    runner, draws = sources.stack.runner, sources.stack.draws
    require(Operation.REPORT, runner.outline.features)
    is_tex = check_format(path, FORMATS) == ".tex"
    scenario = sources.scenario
    over_time = sources.stack.at_median()
    moment = runner.outline.start if time is None else time
    frozen, neglected, _ = freeze_schedules(over_time, scenario, moment)
    scenario_runner, values = inline_hidden_defaults(*frozen.resolve(scenario))
    graph = with_values(scenario_runner.program.graph, values)
    page = Page(Tex() if is_tex else Html(), graph)
    notes: list[SafeString] = []
    page.heading("The model")
    describe_model(page, graph)
    list_values(page, graph)
    if draws:
        page.say(f"Values that are uncertain are given as the medians of {draws.size:,} draws.")
    if changing := columns_of(over_time.schedules):
        when = page.equality("t", moment)
        page.say(
            "In the runs, ",
            page.series(changing),
            " changes" if len(changing) == 1 else " change",
            " over time. All else takes the values at ",
            when,
            ".",
        )
    further: list[Diagnostic] = []
    if sources.posterior:
        from compartc.report.paper.fit_to_data import describe_posterior

        further = describe_posterior(page, sources.posterior)
    page.heading("The basic reproduction number")
    analysis: ModelAnalysis | None
    try:
        analysis = ModelAnalysis(scenario_runner, values, time, period=period, neglected=neglected)
        _ = analysis.r0  # it is computed lazily, and may fail
        analysis.validate()
    except CompartcError as failure:
        analysis = None
        fault = failure.diagnostics[0]
        if fault.code == "E505":
            raise
        page.say("It is not derived: ", page.message(f"{fault.message}; {fault.hint}".rstrip("; ")), ".")
    if analysis:
        notes += _describe_analysis(page, analysis, is_full=True)
    runs = ScenarioRuns(page, over_time.at_mean(), scenario, analysis)
    page.heading("Trajectories")
    if runner.outline.noises:
        page.say(
            "From here on, each noise is at its mean. These runs are not the mean of the stochastic ones."
        )
    runs.trajectories()
    page.heading("Phase portraits")
    runs.portraits()
    caveats = runs.warnings
    if draws:
        from compartc.report.paper.intervals import compare_scenarios

        further += compare_scenarios(page, sources.stack.at_mean(), runs, sources.measures)
    if sources.control:
        from compartc.report.paper.control import describe_control

        further += describe_control(page, sources.control)
    if graph.claims:
        page.heading("Claims and errata")
        verdicts = Verifier(frozen, scenario, over_time).verdicts()
        describe_claims(page, graph, verdicts)
        caveats = once_each([*caveats, *(warning for verdict in verdicts for warning in verdict.warnings)])
        caveats = [x for x in caveats if x.code != "W318"]  # it is among the cautions
        notes += [page.message(f"For a claim, {x.message}.") for x in caveats[len(runs.warnings) :]]
    shown = [*runs.scenarios, *(claim.scenario for claim in graph.claims if claim.scenario)]
    cautions = once_each(further + sources.stack.at_mean().warnings(shown))
    notes += [page.message(f"Note that {x.message}.") for x in cautions]
    notes += [*runs.notes, *(page.message(f"In the spec, {x.message}.") for x in runner.outline.warnings)]
    if notes:
        page.heading("Assumptions and cautions")
        page.items(notes)
    origin = graph.source.name.rpartition("/")[2]
    if scenario:
        origin += f", under the scenario {scenario}"
    heading = {
        "title": page.text(graph.title or graph.name),
        "byline": page.text(f"From {origin}. Written by compartc {VERSION}."),
    }
    (write_tex if is_tex else write_html)(page, heading, path)
    return cautions + caveats


def _describe_analysis(page: Page, analysis: ModelAnalysis, is_full: bool) -> Iterable[SafeString]:
    """Add the sections of the analysis, and return the assumptions that they rest on.

    Only with `is_full` are the bifurcation and the global results among them.
    """
    writer = AnalysisWriter(page, analysis)
    describe_r0(writer)
    sections: dict[str, Callable[[AnalysisWriter], None]] = {
        "Equilibria and their stability": describe_equilibria,
        "Elasticities": describe_elasticities,
    }
    if is_full:
        sections["The bifurcation"] = describe_bifurcation
        if analysis.has(AnalysisPart.PROOFS):
            sections["Global results"] = describe_proofs
    if outbreak := passages.outbreak(analysis):
        sections["An outbreak"] = lambda _: writer.add_passage(outbreak)
    for title, write in sections.items():
        page.heading(title)
        try:
            write(writer)
        except CompartcError as failure:
            page.say("This could not be worked out: ", page.message(failure.diagnostics[0].message), ".")
    return writer.assumptions()


def model_fragment(runner: Runner) -> str:
    """Return the HTML that shows a model in a notebook."""
    graph = runner.program.graph
    page = Page(Html(), graph)
    describe_model(page, graph)
    list_values(page, graph)
    return as_html(page, "fragment.html.j2", {"title": page.text(graph.title or graph.name)})


def analysis_fragment(analysis: ModelAnalysis) -> str:
    """Return the HTML that shows an analysis in a notebook."""
    graph = analysis.graph
    page = Page(Html(), graph)
    page.items(list(_describe_analysis(page, analysis, is_full=False)))
    return as_html(page, "fragment.html.j2", {"title": page.text(graph.title or graph.name)})
