"""The sections on equilibria, and on their local and global stability."""

from compartc.analysis.equilibrium import EquilibriumAnalysis
from compartc.analysis.model_analysis import AnalysisPart
from compartc.language import expressions as ex
from compartc.report import passages
from compartc.report.paper.analysis_writer import LARGEST_MATRIX, MOST_LISTED, AnalysisWriter


def describe_proofs(writer: AnalysisWriter) -> None:
    """Add a subsection for each global result."""
    for title, passage in passages.proofs(writer.analysis, not writer.has_formulas):
        writer.page.heading(title, 2)
        writer.add_passage(passage)


def _stability(writer: AnalysisWriter, point: EquilibriumAnalysis, subject: str) -> None:
    """Add the local stability of an equilibrium, with its eigenvalues. `subject` opens the sentence."""
    page = writer.page
    verdict = "stable" if point.is_stable else "unstable"
    if point.is_stable is None:
        page.say(passages.why_no_stability(writer.analysis))
        return
    if not writer.analysis.has(AnalysisPart.EIGENVALUES):
        page.say(
            f"{subject} is {verdict} to infection, since ",
            writer.r0,
            f" is {'below' if point.is_stable else 'not below'} 1.",
        )
        return
    markup = page.markup
    is_discrete = writer.analysis.graph.clock.discrete
    roots = [
        page.math(
            page.typeset.number(z.real, 7 if is_discrete else 4),
            *([markup.sign("±"), page.typeset.number(z.imag, 4), markup.letter("i")] if z.imag else []),
        )
        for z in point.spectrum.eigenvalues.tolist()
        if z.imag >= 0
    ]
    is_single = len(point.spectrum.eigenvalues) == 1
    if point.spectrum.kind == "delayed":
        which = "The leading roots of the characteristic equation"
    else:
        leading = "leading " if len(roots) > MOST_LISTED else ""
        noun = "eigenvalue" if is_single else "eigenvalues"
        which = f"The {leading}{noun} of {'one step' if is_discrete else 'the Jacobian'}"
    parts = [f"{subject} is locally {verdict}."]
    if roots:
        parts += [f" {which} there {'is' if is_single else 'are'} ", page.series(roots[:MOST_LISTED]), "."]
    if point.spectrum.n_neutral:
        neutral = f" A further {point.spectrum.n_neutral} at {int(is_discrete)} only shift a conserved total."
        parts.append(neutral.replace("1 at 0 only shift", "one at 0 only shifts"))
    page.say(*parts)
    writer.add_passage(passages.delays_and_jumps(point))


def describe_equilibria(writer: AnalysisWriter) -> None:
    """Add the disease-free state's stability, the bounds on totals, and each endemic equilibrium."""
    page, analysis = writer.page, writer.analysis
    dfe = EquilibriumAnalysis(analysis, writer.formulas)
    _stability(writer, dfe, f"The {passages.disease_free_name(writer.analysis)}")
    if not analysis.has(AnalysisPart.ENDEMIC):
        return
    has_jacobian = dfe.is_stable is not None and dfe.has_jacobian
    if writer.has_formulas and len(dfe.values) <= LARGEST_MATRIX and has_jacobian:
        page.say("Over ", page.names(list(dfe.values)), ", that Jacobian is")
        writer.add_matrices({"J": dfe.jacobian})
    for bound in writer.formulas.bounds if writer.has_formulas else ():
        total = page.math(ex.add(list(map(ex.Name, bound.compartments))))
        page.say(
            "In the long run, ",
            total,
            " is at most ",
            page.math(bound.value)
            if ex.is_literal(bound.formula)
            else page.math(bound.formula, page.markup.sign("="), bound.value),
            passages.with_time_frozen(analysis),
            ".",
        )
    if not analysis.endemic:
        count = "no non-negative endemic equilibrium"
    elif len(analysis.endemic) == 1:
        count = "one non-negative endemic equilibrium"
    else:
        count = f"{len(analysis.endemic)} non-negative endemic equilibria"
    page.say(
        f"At these values, the model has {'exactly ' if analysis.endemic else ''}{count}."
        if analysis.is_endemic_complete
        else f"A numerical search found {count}; there may be others."
    )
    for k, state in enumerate(analysis.endemic[:MOST_LISTED], 1):
        point = EquilibriumAnalysis(analysis, writer.formulas, state)
        page.heading(
            "The endemic equilibrium" if len(analysis.endemic) == 1 else f"Endemic equilibrium {k}", 2
        )
        writer.add_state(point, page.markup.sign("*", is_prefix=True))
        _stability(writer, point, "It")
        writer.add_passage(passages.invasion_numbers(analysis, state))
