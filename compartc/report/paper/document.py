"""Puts the sections together, and writes them as HTML or TeX."""

import base64
import contextlib
import functools
import io
import re
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import jinja2
import matplotlib

from compartc.analysis.claims import Verdict, Verifier
from compartc.analysis.depth import examine
from compartc.analysis.full_analysis import FullAnalysis
from compartc.analysis.r0_analysis import R0Analysis
from compartc.diagnostics import CompartcError, Diagnostic, error, once_each
from compartc.files import write_bytes, writing
from compartc.model.graph import Claim, Graph
from compartc.model.overrides import with_values
from compartc.model.shadows import SCHEDULE
from compartc.report import passages
from compartc.report.markup import Html, Tex
from compartc.report.paper.courses import Courses
from compartc.report.paper.fonts import brackets_font
from compartc.report.paper.model import describe_model, list_values, stated_lets
from compartc.report.paper.page import Marked, Page
from compartc.report.paper.theory import Theory
from compartc.report.plots import style
from compartc.resources import TEMPLATES
from compartc.simulate.draws import Draws
from compartc.simulate.folded import folded
from compartc.simulate.runner import Runner
from compartc.simulate.schedules import as_numbers
from compartc.simulate.undoing import scenario_warnings
from compartc.tables.parameters import Setting
from compartc.tables.writer import check_format
from compartc.version import VERSION

if TYPE_CHECKING:
    from compartc.control.solved import Solved
    from compartc.inference.posterior import Posterior


FORMATS = (".html", ".htm", ".tex")


class Basis(NamedTuple):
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


def write_report(runner: Runner, basis: Basis, time: float | None, path: Path) -> list[Diagnostic]:
    """Returns the warnings, which the report has too."""
    is_tex, scenario, over_time = (
        check_format(path, FORMATS) == ".tex",
        basis.scenario,
        basis.at_median(runner),
    )
    settings = as_numbers(runner.settable, over_time, runner.outline.start if time is None else time)
    own, values = folded(*runner.under(scenario, settings))
    graph = with_values(own.program.graph, values)
    page, examined, notes = Page(Tex() if is_tex else Html(), graph), None, list[Marked]()
    page.heading("The model")
    describe_model(page, graph)
    list_values(page, graph)
    if basis.draws:
        page.say(f"Values that are uncertain are given as the medians of {basis.draws.size:,} draws.")
    if changing := [name for x in over_time if x.name == SCHEDULE for name in x.value.columns]:
        when = page.equality("t", runner.outline.start if time is None else time)
        page.say(
            "In the runs, ",
            page.series(changing),
            " change" + "s" * (len(changing) == 1),
            " over time. All else takes the values at ",
            when,
            ".",
        )
    further = list(basis.notes)
    if basis.posterior:
        from compartc.report.paper.evidence import describe_posterior

        further = describe_posterior(page, basis.posterior) + further
    page.heading("The basic reproduction number")
    try:
        _ = (found := examine(own, values, time)).r0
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
    if basis.draws:
        from compartc.report.paper.intervals import compare_scenarios

        further += compare_scenarios(page, runner, basis.settings, basis.draws.size, courses, basis.measures)
    if basis.control:
        from compartc.report.paper.control import describe_control

        further += describe_control(page, basis.control)
    if graph.claims:
        page.heading("Claims and errata")
        _claims(page, graph, verdicts := Verifier(runner, scenario, settings).verdicts())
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
    (_write_tex if is_tex else _write_html)(page, heading, path)
    return cautions + doubts


def _analysis(page: Page, examined: FullAnalysis | R0Analysis, is_full: bool) -> Iterable[Marked]:
    theory = Theory(page, examined)
    theory.reproduction()
    sections = {"Equilibria and their stability": theory.equilibria, "Elasticities": theory.elasticities}
    sections |= {"The bifurcation": theory.bifurcation} if is_full else {}
    sections |= {"Global results": theory.proofs} if is_full and isinstance(examined, FullAnalysis) else {}
    if outbreak := passages.outbreak(examined):
        sections["An outbreak"] = lambda: theory.tell(outbreak)
    for title, write in sections.items():
        page.heading(title)
        try:
            write()
        except CompartcError as failure:
            page.say("This could not be worked out: ", page.message(failure.diagnostics[0].message), ".")
    return theory.assumptions()


def _claims(page: Page, graph: Graph, verdicts: list[Verdict]) -> None:
    failed = sum(not verdict.passed for verdict in verdicts)
    outcome = (
        f"{failed} of the {len(verdicts)} statements did not turn out as the spec says."
        if failed
        else "All turn out so."
    )
    page.say(
        "A claim should hold. An erratum is a published result that the "
        f"model's own equations should refute. {outcome}"
    )
    for kind, title in (("claim", "Claims."), ("erratum", "Errata.")):
        rows = (
            (
                _statement(page, claim),
                claim.note,
                "" if x.computed is None else page.math(page.typeset.number(x.computed, 7)),
                (x.outcome if x.passed else x.outcome.upper()) + ", with caution" * bool(x.warnings),
            )
            for claim, x in zip(graph.claims, verdicts, strict=True)
            if x.kind == kind
        )
        page.table(title, ["Statement", "Source", "Computed", "Verdict"], rows, "pprl")
    read = graph.reads(*(side for claim in graph.claims for side in (claim.left, claim.right) if side))
    read -= {x.name for x in stated_lets(graph)}
    if lets := [x for x in graph.lets.values() if x.name in read]:
        page.say("In these,")
        page.equations((page.typeset(x.reference), x.value, None) for x in lets)


def _statement(page: Page, claim: Claim) -> Marked:
    terms = page.typeset.terms(claim.left) if claim.right else [page.typeset(claim.left)]
    if claim.right:
        first, *rest = page.typeset.terms(claim.right)
        terms += [page.markup.sign("=") + first, *rest]
    parts: list[str] = [Marked(page.markup.breakable(terms))]
    parts += [" within ", page.math(claim.tolerance), "%" * claim.in_percent] if claim.tolerance else []
    parts += [f", under {claim.scenario}"] if claim.scenario else []
    return page.text(*parts, *([", at ", page.equality("t", claim.time)] if claim.time else []))


@functools.cache
def _environment() -> jinja2.Environment:
    """Blocks are marked up already, so nothing is escaped here."""
    marks = {
        "block_start_string": "((*",
        "block_end_string": "*))",
        "variable_start_string": "(((",
        "variable_end_string": ")))",
    }
    options: dict[str, Any] = marks | {
        "comment_start_string": "((=",
        "comment_end_string": "=))",
        "trim_blocks": True,
        "lstrip_blocks": True,
    }
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(TEMPLATES / "report"),
        undefined=jinja2.StrictUndefined,
        keep_trailing_newline=True,
        **options,
    )
    # In a column of prose, a formula with a fraction cannot break.
    environment.filters["fitted"] = lambda cell: re.sub(
        r"(?<!\\)\$(.*?)(?<!\\)\$", lambda x: f"\\fit{{{x[0]}}}" if "\\frac" in x[0] else x[0], cell
    )
    return environment


def _picture(figure: Any, kind: str) -> bytes:
    """The same bytes each time."""
    stream = io.BytesIO()
    with matplotlib.rc_context({"svg.hashsalt": "compartc"}), style.any_letters():
        figure.savefig(
            stream,
            format=kind,
            metadata={"Date": None, "Creator": None, "Type": None, "Format": None}
            if kind == "svg"
            else {"CreationDate": None},
        )
    return stream.getvalue()


def _html(page: Page, template: str, heading: dict[str, Marked]) -> str:
    for block in page.blocks:
        if block.kind == "figure":
            block.content["data"] = base64.b64encode(_picture(block.content["figure"], "svg")).decode()
    return (
        _environment().get_template(template).render(blocks=page.blocks, brackets=brackets_font(), **heading)
    )


def _write_html(page: Page, heading: dict[str, Marked], path: Path) -> None:
    text = _html(page, "report.html.j2", heading)
    write_bytes(path, text.encode())


def _write_tex(page: Page, heading: dict[str, Marked], path: Path) -> None:
    folder = path.with_name(re.sub(r"[^A-Za-z0-9_-]", "-", path.stem) + "-figures")
    pictures = {
        folder / f"{x.content['name']}.pdf": _picture(x.content["figure"], "pdf")
        for x in page.blocks
        if x.kind == "figure"
    }
    text = (
        _environment().get_template("report.tex.j2").render(blocks=page.blocks, folder=folder.name, **heading)
    )
    try:
        folder.mkdir(exist_ok=True)
    except OSError as cause:
        raise error(
            "E502", f"cannot make the folder `{folder}`: {cause.strerror}", "choose another place"
        ) from None
    with contextlib.ExitStack() as stack:
        for file, content in ({path: text.encode()} | pictures).items():
            stack.enter_context(writing(file)).write(content)


def model_fragment(runner: Runner) -> str:
    """For a notebook."""
    page = Page(Html(), graph := runner.program.graph)
    describe_model(page, graph)
    list_values(page, graph)
    return _html(page, "fragment.html.j2", {"title": page.text(graph.title or graph.name)})


def analysis_fragment(examined: FullAnalysis | R0Analysis) -> str:
    page = Page(Html(), graph := examined.graph)
    page.items(list(_analysis(page, examined, is_full=False)))
    return _html(page, "fragment.html.j2", {"title": page.text(graph.title or graph.name)})
