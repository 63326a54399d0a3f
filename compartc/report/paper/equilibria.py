"""The sections on equilibria, and on their local and global stability."""

from compartc.analysis.results import Equilibrium
from compartc.language import expressions as ex
from compartc.report import passages
from compartc.report.paper.theory import LARGEST_MATRIX, MOST_LISTED, Theory


def proofs(theory: Theory) -> None:
    for title, passage in passages.proofs(theory.study, not theory.has_formulas) if theory.study else ():
        theory.page.heading(title, 2)
        theory.tell(passage)


def _stability(theory: Theory, point: Equilibrium, subject: str) -> None:
    page, verdict = theory.page, "stable" if point.stable else "unstable"
    if point.stable is None:
        page.say(passages.no_verdict(theory.examined))
        return
    if not theory.study:
        page.say(
            f"{subject} is {verdict} to infection, since ",
            theory.r0,
            f" is {'below' if point.stable else 'not below'} 1.",
        )
        return
    markup, is_discrete = page.markup, theory.study.graph.clock.discrete
    roots = [
        page.math(
            page.typeset.number(z.real, 7 if is_discrete else 4),
            *([markup.sign("±"), page.typeset.number(z.imag, 4), markup.letter("i")] if z.imag else []),
        )
        for z in point.eigenvalues
        if z.imag >= 0
    ]
    is_single = len(point.eigenvalues) == 1
    which = f"The {'leading ' * (len(roots) > MOST_LISTED)}eigenvalue{'s' * (not is_single)}"
    neutral = (
        f" A further {point._spectrum.neutral} at {int(is_discrete)} only shift a conserved total."
        * bool(point._spectrum.neutral)
    )
    which += f" of {'one step' if is_discrete else 'the Jacobian'}"
    which = "The leading roots of the characteristic equation" if point._spectrum.kind == "delayed" else which
    found = (f" {which} there {'is' if is_single else 'are'} ", page.series(roots[:MOST_LISTED]), ".")
    page.say(
        f"{subject} is locally {verdict}.",
        *found * bool(roots),
        neutral.replace("1 at 0 only shift", "one at 0 only shifts"),
    )
    theory.tell(passages.beyond_slopes(point))


def equilibria(theory: Theory) -> None:
    page, study, dfe = theory.page, theory.study, Equilibrium(theory.examined, is_printed=True)
    _stability(theory, dfe, f"The {passages.disease_free_name(theory.examined)}")
    if not study:
        return
    has_jacobian = dfe.stable is not None and not dfe._spectrum.kind
    if theory.has_formulas and len(dfe.values) <= LARGEST_MATRIX and has_jacobian:
        page.say("Over ", page.names(list(dfe.values)), ", that Jacobian is")
        theory.matrices({"J": dfe.jacobian})
    for bound in study.printed.bounds if theory.has_formulas else ():
        total = page.math(ex.add(list(map(ex.Name, bound.compartments))))
        page.say(
            "In the long run, ",
            total,
            " is at most ",
            page.math(bound.value)
            if ex.is_literal(bound.formula)
            else page.math(bound.formula, page.markup.sign("="), bound.value),
            passages.with_time_frozen(study),
            ".",
        )
    count = {0: "no non-negative endemic equilibrium", 1: "one non-negative endemic equilibrium"}.get(
        len(study.endemic)
    )
    count = count or f"{len(study.endemic)} non-negative endemic equilibria"
    page.say(
        f"At these values, the model has {'exactly ' * bool(study.endemic)}{count}."
        if study.is_endemic_complete
        else f"A numerical search found {count}; there may be others."
    )
    for k, state in enumerate(study.endemic[:MOST_LISTED], 1):
        point = Equilibrium(study, state, is_printed=True)
        page.heading("The endemic equilibrium" if len(study.endemic) == 1 else f"Endemic equilibrium {k}", 2)
        theory.state(point, page.markup.sign("*", is_prefix=True))
        _stability(theory, point, "It")
        theory.tell(passages.invasion(study, state))
