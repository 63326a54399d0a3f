"""The section on the bifurcation at R0 = 1, with its diagram."""

import functools

from matplotlib.figure import Figure

from compartc.analysis.model_analysis import AnalysisPart, ModelAnalysis
from compartc.report import passages
from compartc.report.paper.analysis_writer import AnalysisWriter
from compartc.report.plots import style
from compartc.report.plots.bifurcation import plot_diagram
from compartc.report.typeset import Typesetter


def describe_bifurcation(writer: AnalysisWriter) -> None:
    """Add the direction of the bifurcation at R0 = 1, the branch's special points, and the diagram."""
    page, analysis = writer.page, writer.analysis
    if reason := analysis.absent.get(AnalysisPart.BIFURCATION):
        page.say("It is not given: ", page.message(reason.message), ".")
        return
    bifurcation = analysis.bifurcation
    r0_is_one = page.equality("R0", 1)
    normal_form, name = bifurcation.normal_form, bifurcation.parameter
    if not (normal_form and name and bifurcation.threshold):
        opening = "There is no bifurcation at " if bifurcation.threshold else "No bifurcation was found at "
        if bifurcation.is_withheld:
            opening = "Nothing is said of the bifurcation at "
        page.say(opening, r0_is_one, ": ", page.message(bifurcation.reason), ".")
        if not (name and analysis.endemic):
            return
    else:
        subject = "that infection is" if bifurcation.threshold.strain else "infection is"
        meaning = {
            "forward": f" Near it, {subject} endemic only above the threshold.",
            "backward": " Endemic states exist below the threshold, so reaching it may not end an epidemic.",
        }.get("" if normal_form.negative else normal_form.direction, "")
        coefficients = page.equality("a", normal_form.a), " and ", page.equality("b", normal_form.b)
        at_threshold: list[str] = [r0_is_one]
        if strain := list(bifurcation.threshold.strain):
            at_threshold = ["the infection in ", page.names(strain), " has the reproduction number 1"]
        page.say(
            "At ",
            page.equality(name, bifurcation.threshold.value),
            ", ",
            *at_threshold,
            ". The coefficients of Castillo-Chavez and Song (2004) are ",
            *coefficients,
            f", so the bifurcation is {normal_form.direction}.{meaning}",
        )
        writer.add_passage(passages.negative_branch(bifurcation))
        if writer.has_formulas:
            writer.add_passage(passages.bifurcation_direction(analysis, bifurcation))
    writer.add_passage([*passages.special_points(analysis), *passages.searched_range(analysis)])
    page.figure(
        "bifurcation",
        functools.partial(_draw_bifurcation, page.for_plots, analysis),
        "Equilibria as ",
        page.name(name or ""),
        " varies.",
    )


def _draw_bifurcation(typeset: Typesetter, analysis: ModelAnalysis, figure: Figure) -> None:
    ax = plot_diagram(analysis, style.panels(figure, 1, 1, 3.0)[0, 0])
    ax.set_title("", loc="left")
    ax.set_ylabel("infected at equilibrium")
    ax.set_xlabel(
        f"${typeset.name(analysis.bifurcation.parameter or '')}$", math_fontfamily="stix", fontsize=13
    )
