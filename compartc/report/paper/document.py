"""Puts the sections of a report together."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from compartc.analysis.claims import Verifier
from compartc.analysis.depth import examine
from compartc.analysis.freezing import frozen_settings
from compartc.analysis.full_analysis import FullAnalysis
from compartc.analysis.r0_analysis import R0Analysis
from compartc.diagnostics import CompartcError, Diagnostic, once_each
from compartc.model.overrides import with_values
from compartc.model.shadows import SCHEDULE
from compartc.report import passages
from compartc.report.markup import Html, Tex
from compartc.report.paper.claims import describe_claims
from compartc.report.paper.courses import Courses
from compartc.report.paper.equilibria import equilibria, proofs
from compartc.report.paper.model import describe_model, list_values
from compartc.report.paper.page import Marked, Page
from compartc.report.paper.rendering import as_html, write_html, write_tex
from compartc.report.paper.reproduction import reproduction
from compartc.report.paper.responses import bifurcation, elasticities
from compartc.report.paper.theory import Theory
from compartc.simulate.draws import Draws
from compartc.simulate.folded import folded
from compartc.simulate.runner import Runner
from compartc.simulate.undoing import scenario_warnings
from compartc.tables.parameters import Setting
from compartc.tables.writer import check_format
from compartc.version import VERSION

if TYPE_CHECKING:
    from compartc.inference.bayes.posterior import Posterior
    from compartc.optimize.control.solved import Solved


FORMATS = (".html", ".htm", ".tex")


class Sources(NamedTuple):
    """The values that a report is made from. With `draws`, the settings hold them all."""

    settings: list[Setting]
    scenario: str | None
    notes: list[Diagnostic]
    draws: Draws | None
    measures: list[str]
    posterior: "Posterior | None"
    control: "Solved | None"

    def at_median(self, runner: Runner) -> list[Setting]:
        if not self.draws:
            return self.settings
        middle = {x.name: x for x in self.draws.at_median(runner)}
        return [middle[x.name] if x.origin == self.draws.origin else x for x in self.settings]


def write_report(
    runner: Runner, sources: Sources, time: float | None, period: float | None, path: Path
) -> list[Diagnostic]:
    """Returns the warnings, which the report has too."""
    is_tex = check_format(path, FORMATS) == ".tex"
    scenario = sources.scenario
    over_time = sources.at_median(runner)
    moment = runner.outline.start if time is None else time
    settings, unseen, _ = frozen_settings(runner, scenario, over_time, moment)
    own, values = folded(*runner.under(scenario, settings))
    graph = with_values(own.program.graph, values)
    page, examined, notes = Page(Tex() if is_tex else Html(), graph), None, list[Marked]()
    page.heading("The model")
    describe_model(page, graph)
    list_values(page, graph)
    if sources.draws:
        page.say(f"Values that are uncertain are given as the medians of {sources.draws.size:,} draws.")
    if changing := [name for x in over_time if x.name == SCHEDULE for name in x.value.columns]:
        when = page.equality("t", moment)
        page.say(
            "In the runs, ",
            page.series(changing),
            " change" + "s" * (len(changing) == 1),
            " over time. All else takes the values at ",
            when,
            ".",
        )
    further = list(sources.notes)
    if sources.posterior:
        from compartc.report.paper.evidence import describe_posterior

        further = describe_posterior(page, sources.posterior) + further
    page.heading("The basic reproduction number")
    try:
        _ = (found := examine(own, values, time, None, period, unseen)).r0
        found.beyond.check_period()
        examined = found
    except CompartcError as failure:
        if (fault := failure.diagnostics[0]).code == "E505":
            raise
        page.say("It is not derived: ", page.message(f"{fault.message}; {fault.hint}".rstrip("; ")), ".")
    if examined:
        notes += _analysis(page, examined, is_full=True)
    courses = Courses(page, runner, over_time, scenario, examined)
    page.heading("Trajectories")
    courses.trajectories()
    page.heading("Phase portraits")
    courses.portraits()
    doubts = courses.warnings
    if sources.draws:
        from compartc.report.paper.intervals import compare_scenarios

        further += compare_scenarios(
            page, runner, sources.settings, sources.draws.size, courses, sources.measures
        )
    if sources.control:
        from compartc.report.paper.control import describe_control

        further += describe_control(page, sources.control)
    if graph.claims:
        page.heading("Claims and errata")
        describe_claims(page, graph, verdicts := Verifier(runner, scenario, settings).verdicts())
        doubts = once_each([*doubts, *(doubt for verdict in verdicts for doubt in verdict.warnings)])
        notes += [page.message(f"For a claim, {x.message}.") for x in doubts[len(courses.warnings) :]]
    shown = [*courses.scenarios, *(claim.scenario for claim in graph.claims if claim.scenario)]
    cautions = once_each(further) + scenario_warnings(runner, over_time, shown)
    notes += [page.message(f"Note that {x.message}.") for x in cautions]
    notes += [*courses.notes, *(page.message(f"In the spec, {x.message}.") for x in runner.outline.warnings)]
    if notes:
        page.heading("Assumptions and cautions")
        page.items(notes)
    heading = {
        "title": page.text(graph.title or graph.name),
        "byline": page.text(
            f"From {graph.source.name.rpartition('/')[2]}"
            + f", under the scenario {scenario}" * bool(scenario)
            + f". Written by compartc {VERSION}."
        ),
    }
    (write_tex if is_tex else write_html)(page, heading, path)
    return cautions + doubts


def _analysis(page: Page, examined: FullAnalysis | R0Analysis, is_full: bool) -> Iterable[Marked]:
    theory = Theory(page, examined)
    reproduction(theory)
    sections: dict[str, Callable[[Theory], None]] = {
        "Equilibria and their stability": equilibria,
        "Elasticities": elasticities,
    }
    sections |= {"The bifurcation": bifurcation} if is_full else {}
    sections |= {"Global results": proofs} if is_full and isinstance(examined, FullAnalysis) else {}
    if outbreak := passages.outbreak(examined):
        sections["An outbreak"] = lambda _: theory.tell(outbreak)
    for title, write in sections.items():
        page.heading(title)
        try:
            write(theory)
        except CompartcError as failure:
            page.say("This could not be worked out: ", page.message(failure.diagnostics[0].message), ".")
    return theory.assumptions()


def model_fragment(runner: Runner) -> str:
    """For a notebook."""
    page = Page(Html(), graph := runner.program.graph)
    describe_model(page, graph)
    list_values(page, graph)
    return as_html(page, "fragment.html.j2", {"title": page.text(graph.title or graph.name)})


def analysis_fragment(examined: FullAnalysis | R0Analysis) -> str:
    page = Page(Html(), graph := examined.graph)
    page.items(list(_analysis(page, examined, is_full=False)))
    return as_html(page, "fragment.html.j2", {"title": page.text(graph.title or graph.name)})
