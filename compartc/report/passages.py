"""What the terminal and the report both say of strains, seasons, the branch, proofs and the outbreak."""

import contextlib
import itertools
import math
from collections.abc import Iterator

from compartc.analysis.branching import Branching
from compartc.analysis.derivation import Derivation
from compartc.analysis.exact.factored import length, polynomial_in
from compartc.analysis.exact.force import Force
from compartc.analysis.exact.statements import Display, Passage, Sentence, series
from compartc.analysis.exact.symbols import unused
from compartc.analysis.full_analysis import FullAnalysis
from compartc.analysis.invasion import invaders, invasion_formula
from compartc.analysis.numeric.cycles import Cycles
from compartc.analysis.outbreak import NoOutbreak
from compartc.analysis.r0_analysis import R0Analysis
from compartc.analysis.results import Equilibrium
from compartc.analysis.verdicts import Verdict
from compartc.language import expressions as ex
from compartc.simulate.trajectory import Vector
from compartc.spelling import as_typeset

MOST_LISTED = 8


def equality(left: str | ex.Expr, value: float) -> Sentence:
    return (
        ex.Compare((ex.Name(left) if isinstance(left, str) else left, ex.exact(float(f"{value:.7g}"))), "=="),
    )


def some_of(compartments: list[str]) -> Sentence:
    more = len(compartments) - MOST_LISTED
    return series([*map(ex.Name, compartments[:MOST_LISTED]), *[f"{more} more"] * (more > 0)])


def with_time_frozen(study: FullAnalysis) -> str:
    """For a statement about the long run of a model that changes before then."""
    changes = study.numerics.runner.program.graph.changes_in_a_run
    return f", with time frozen at t = {study.frozen.time:g}" * changes


def populations(derived: Derivation, formulas: list[ex.Expr]) -> Passage:
    """What the symbols for starting populations in these formulas are."""
    used = {name for formula in formulas for name in ex.names_in(formula)}
    return [
        (*equality(name, derived.frozen.parameters[name]), f" is {meaning}.")
        for name, meaning in derived.symbols.items()
        if isinstance(meaning, str) and name in used
    ]


def force(found: Force, taken: list[str], is_repeat: bool) -> Passage:
    """`is_repeat` says that the polynomial has been shown."""
    variable, count = ex.Name(found.variable), len(found.coefficients)
    if is_repeat:
        return [
            (
                "The force of infection is another root of the same polynomial, ",
                *equality(found.variable, found.values[found.variable]),
                ".",
            )
        ]
    used = set(map(as_typeset, taken))
    letter = next((x for x in "ABCDP" if used.isdisjoint(f"{x}{k}" for k in range(count))), "coefficient")
    symbols: list[ex.Expr] = [ex.Name(f"{letter}{k}") for k in reversed(range(count))]
    return [
        ("The force of infection" if len(found.definitions) == 1 else "Of the forces of infection",),
        *(
            Display(ex.Name(name), "=", formula, found.values[name])
            for name, formula in found.definitions.items()
        ),
        (
            *((variable, " ") if len(found.definitions) > 1 else ()),
            "is a root of ",
            polynomial_in(variable, symbols),
            ", with",
        ),
        *(Display(symbol, "=", formula) for symbol, formula in zip(symbols, found.coefficients, strict=True)),
    ]


def invasion(study: FullAnalysis, state: Vector) -> Passage:
    found: Passage = []
    for invader in invaders(study, state)[:MOST_LISTED]:
        fate = "can invade it" if invader.value > 1 else "cannot invade it"
        symbol = unused("R_inv", study.graph.names)
        found += [
            ("The infection in ", *some_of(invader.infected), f" {fate}. Its invasion number there is"),
            Display(ex.Name(symbol), "=", invasion_formula(study.printed, state, invader, 14), invader.value),
        ]
    return found


def beyond_slopes(point: Equilibrium) -> Passage:
    """What delays or a jump do to its stability."""
    if point._spectrum.kind == "jump":
        names, jumps = point._study.numerics.names, point._study.numerics.jumps
        emptied, fed = ([names[k] for k, jump in jumps.items() if sign * jump[k] > 0] for sign in (-1, 1))
        if fed:
            return [("A rate jumps here, and makes any trace of ", *some_of(fed), " grow at once.")]
        return (
            [
                (
                    "A rate jumps here, and empties ",
                    *some_of(emptied),
                    " in a finite time. The eigenvalues are those of the rest.",
                )
            ]
            if emptied
            else []
        )
    found: Passage = []
    for x in point.critical_delays:
        if x.value is None:
            found.append(
                (
                    f"No change of stability was found with the delay `{x.delay}` between "
                    f"{x.searched[0]:.3g} and {x.searched[1]:.3g}.",
                )
            )
            continue
        cycles = (", where cycles of period ", float(f"{x.period:.6g}"), " begin") if x.period else ()
        found.append(
            (
                f"Stability is lost as the delay `{x.delay}` {'rises' if x.stable_below else 'falls'} to ",
                x.value,
                *cycles,
                ".",
            )
        )
    return found


def strains(study: FullAnalysis) -> Passage:
    found: Passage = []
    # It has no index, which might contradict the numbers in the spec's own names.
    symbol = ex.Name(unused("R_alone", study.graph.names))
    for strain in study.strains[:MOST_LISTED]:
        formula, branching = study.printed.strain_formula(strain.infected, strain.r0), strain.branching
        found += [
            ("By itself, the infection in ", *some_of(strain.infected), " has the reproduction number"),
            Display(symbol, "=", formula, strain.r0),
        ]
        if branching.local and (threshold := branching.threshold):
            at = equality(threshold.parameter, threshold.value)
            found.append(("That is 1 at ", *at, f", where its bifurcation is {branching.local.direction}."))
            found += negative_branch(branching)
            found += (
                [] if threshold[:2] == (study.branching.threshold or ())[:2] else direction(study, branching)
            )
        else:
            opening = "Its bifurcation is not given" if branching.is_withheld else "It has no bifurcation"
            found.append((f"{opening}: {branching.reason}.",))
    return found


def negative_branch(branching: Branching) -> Passage:
    """Return the caution for a bifurcation from which no equilibrium that makes sense sets out."""
    if not (branching.local and branching.local.negative):
        return []
    names = some_of(branching.local.negative)
    return [
        ("But the branch that starts there is negative in ", *names, ": it holds no endemic equilibrium.")
    ]


def no_verdict(study: FullAnalysis | R0Analysis) -> str:
    """Return why the disease-free state is called neither stable nor unstable."""
    if study.numerics.has_imports:
        return "There is no disease-free equilibrium: cases arise without infection."
    return "The stability of the disease-free state is withheld."


def disease_free_name(study: FullAnalysis | R0Analysis) -> str:
    """Return what a sentence calls the disease-free state. Only one that is at rest is an equilibrium."""
    return "disease-free equilibrium" if study.numerics.is_dfe_at_rest else "disease-free state"


def direction(study: FullAnalysis, branching: Branching) -> Passage:
    if not ((formulas := branching.formulas(study.opened)) and (local := branching.local)):
        return []
    found: Passage = [
        ("With the critical value put in for ", ex.Name(branching.parameter or ""), ","),
        Display(ex.Name(unused("a", study.graph.names)), "=", formulas.a, local.a),
    ]
    within = (" with ", *series(formulas.limits)) if formulas.limits else ()
    if formulas.condition is None:
        return [*found, (f"So it is {local.direction} for all positive parameters", *within, ".")]
    left, right = formulas.condition.operands
    return [
        *found,
        ("For positive parameters", *within, ", it is backward exactly if"),
        Display(left, ">", right),
    ]


def _threshold_at(study: FullAnalysis, name: str, value: float) -> Sentence:
    """Of several strains, R0 may be that of one on which the parameter does not act."""
    if not study.has_r0:
        return ()
    here, there = study.numerics, study.numerics.with_parameter(name, value)
    moved = [x for x in here.strains if not math.isclose(here.own_r0(x), there.own_r0(x))]
    if len(here.strains) < 2 or len(moved) != 1:
        return (", where ", *equality(ex.R0, there.r0))
    members = some_of([here.infected_names[k] for k in sorted(moved[0])])
    return (", where the reproduction number of ", *members, " is ", float(f"{there.own_r0(moved[0]):.6g}"))


def branch(study: FullAnalysis) -> Passage:
    """Its special points, and the ranges in which several equilibria are stable."""
    if not (diagram := study.followed):
        return []
    name, is_stepped, found = diagram.parameter, study.graph.clock.discrete, Passage()
    for point in diagram.special:
        at = (
            " at ",
            *equality(name, point.parameter),
            *_threshold_at(study, name, point.parameter),
        )
        match point.kind:
            case "fold":
                found.append(("The endemic branch folds", *at, "."))
            case "Hopf":
                way = Cycles(study.numerics, name, point).direction
                kind = (
                    "A Neimark–Sacker point"
                    if is_stepped
                    else f"A {way} Hopf point"
                    if way
                    else "A Hopf point"
                )
                found.append(
                    (
                        f"{kind} lies",
                        *at,
                        ". Cycles of period ",
                        float(f"{point.period:.6g}"),
                        " begin there.",
                    )
                )
            case "flip":
                found.append(("A flip lies", *at, ": an oscillation over two steps begins there."))
            case "branch point":
                found.append(("Another branch crosses the endemic one", *at, "."))
            case _:
                found.append(("The endemic branch changes its stability at a corner,", *at, "."))
    for low, high in diagram.bistable:
        ends = (
            ("below ", high)
            if low == diagram.searched[0]
            else ("above ", low)
            if high == diagram.searched[1]
            else ("between ", low, " and ", high)
        )
        found.append(
            (
                "The model is bistable for ",
                ex.Name(name),
                " ",
                *ends,
                ": where it ends up depends on where it starts.",
            )
        )
    return found


def searched(study: FullAnalysis) -> Passage:
    if not (diagram := study.followed) or not diagram.is_whole:
        return []
    low, high = (float(f"{x:.3g}") for x in diagram.searched)
    what = "No other fold or Hopf point" if diagram.special else "No fold or Hopf point"
    return [(f"{what} was found for ", ex.Name(diagram.parameter), " between ", low, " and ", high, ".")]


def claim(subject: str, quality: str, found: Verdict) -> Sentence:
    if found.verdict == "proved":
        return (f"Proved: {subject} {quality} (", *found.condition, "): ", *found.reason, ".")
    opening = "It is false that" if found.verdict == "false" else "It is unknown whether"
    return (f"{opening} {subject} {quality}: ", *found.reason, ".")


def proofs(study: FullAnalysis, is_brief: bool) -> Iterator[tuple[str, Passage]]:
    """Each with a title, and unless it `is_brief` with its argument."""

    def argument(found: Verdict) -> Passage:
        return found.theorem.argument if found.theorem and not is_brief else []

    verdicts = study.verdicts
    region: Passage = [
        claim("solutions", "stay non-negative", verdicts.non_negative),
        claim("solutions", "stay bounded", verdicts.bounded),
    ]
    yield "The region of the solutions", region + argument(verdicts.bounded)
    subjects = [(f"the {disease_free_name(study)}", verdicts.disease_free)]
    for k, state in enumerate(study.endemic[:MOST_LISTED], 1):
        subjects.append(
            (
                "the endemic equilibrium" if len(study.endemic) == 1 else f"endemic equilibrium {k}",
                verdicts.endemic(state),
            )
        )
    for subject, found in subjects:
        passage: Passage = [claim(subject, "is globally stable", found)]
        if found.theorem and found.verdict != "proved":
            passage.append(("It is proved to be so where ", *found.condition, "."))
        yield f"Global stability of {subject}", passage + argument(found)


def periodic(study: FullAnalysis | R0Analysis) -> Passage:
    if not (found := study.beyond.periodic):
        return [(f"{x.message[0].upper()}{x.message[1:]}; {x.hint}.",) for x in study.beyond.doubts]
    fate = "a few cases die out" if found.value < 1 else "a few cases spread"
    return [
        (
            f"The model {'is taken to repeat' if found.doubts else 'repeats'} with the period ",
            found.period,
            ". Its threshold is the periodic ",
            ex.R0,
            ", which is ",
            found.value,
            f": {fate}.",
        ),
        *((f"Caution: {doubt.message}.",) for doubt in found.doubts),
    ]


def outbreak(study: FullAnalysis | R0Analysis) -> Passage:
    found, said = study.beyond.outbreak, Passage()
    with contextlib.suppress(NoOutbreak):
        size = found.final_size
        said.append(
            (
                "From the initial values, the outbreak infects ",
                size.cases,
                " more: the final size is ",
                size.share,
                " of ",
                *some_of(size.susceptible),
                ".",
            )
        )
    with contextlib.suppress(NoOutbreak):
        share, formula = found.herd_immunity
        said += [
            (
                "The herd-immunity threshold, for immunity given at random, is ",
                *((formula, " = ") if formula else ()),
                share,
                ".",
            )
        ] * (share > 0)
    with contextlib.suppress(NoOutbreak):
        chances = list(found.minor.from_one.items())
        each: list[Sentence] = [(chance, " in ", ex.Name(name)) for name, chance in chances[:MOST_LISTED]]
        parts = itertools.chain.from_iterable((*x, "; ") for x in each)
        if study.r0 > 1:
            said.append(
                ("By the branching process, one case dies out with the chance ", *list(parts)[:-1], ".")
            )
        if study.r0 > 1 and (chance := found.minor.probability) is not None:
            said.append(("From the initial cases, the chance of a minor outbreak is ", chance, "."))
    if said and found.is_frozen:
        said.append(
            (f"This keeps the parameters as they are at t = {study.frozen.time:g}, and applies no events.",)
        )
    return said


def formulas_in(passage: Passage, longest: int) -> list[ex.Expr]:
    """Those on lines of their own, which may be abbreviated."""
    sides = (side for x in passage if isinstance(x, Display) for side in (x.left, x.right))
    return [side for side in sides if side and length(side) <= longest]
