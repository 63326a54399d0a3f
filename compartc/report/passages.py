"""What the terminal and the report both say of strains, seasons, the branch, proofs and the outbreak.

A `Sentence` is a tuple of words, formulas and numbers. A `Passage` is a list of sentences and displayed
formulas, which each view sets in its own way. An empty passage means that there is nothing to say.
"""

import contextlib
import itertools
import math
from collections.abc import Iterator

from compartc.analysis.bifurcation import ThresholdBifurcation
from compartc.analysis.equilibrium import EquilibriumAnalysis
from compartc.analysis.exact.factored import length, polynomial_in
from compartc.analysis.exact.force_of_infection import ForceOfInfection
from compartc.analysis.exact.statements import Display, Passage, Sentence, series
from compartc.analysis.exact.symbols import unused
from compartc.analysis.formulas import Derivation
from compartc.analysis.global_stability import ProofResult
from compartc.analysis.invasion import invaders, invasion_formula
from compartc.analysis.model_analysis import ModelAnalysis
from compartc.analysis.numeric.limit_cycles import LimitCycleBranch
from compartc.analysis.outbreak import NoOutbreak
from compartc.language import expressions as ex
from compartc.simulate.trajectory import Vector
from compartc.spelling import as_typeset

MOST_LISTED = 8


def equality(left: str | ex.Expr, value: float) -> Sentence:
    """Return `left = value` as part of a sentence, to seven significant digits."""
    if isinstance(left, str):
        left = ex.Name(left)
    rounded = ex.exact(float(f"{value:.7g}"))
    return (ex.Compare((left, rounded), "=="),)


def first_few(compartments: list[str]) -> Sentence:
    """Return the first few compartments as "a, b and c", with a count of any others."""
    more = len(compartments) - MOST_LISTED
    listed = [ex.Name(name) for name in compartments[:MOST_LISTED]]
    return series([*listed, f"{more} more"] if more > 0 else listed)


def with_time_frozen(analysis: ModelAnalysis) -> str:
    """Return the proviso for a statement about the long run, or "" if the model never changes."""
    changes = analysis.numerics.runner.program.graph.changes_in_a_run
    return f", with time frozen at t = {analysis.frozen.time:g}" if changes else ""


def noise_threshold(analysis: ModelAnalysis) -> Passage:
    """Return the threshold that white noise shifts, or why it is not known. It is empty without noise."""
    threshold = analysis.noise_threshold
    if threshold is None:
        return []
    if isinstance(threshold, str):
        return [(f"It is not known: {threshold}.",)]
    symbol = ex.Name(unused("R_noise", analysis.as_written.program.graph.names))
    return [
        Display(symbol, "=", threshold.formula, threshold.value),
        (
            "A few cases almost surely grow if it is above 1, and decline if it is below. ",
            "Their growth rate is ",
            threshold.growth_rate,
            ", of which the white noise gives ",
            -threshold.variance / 2 + 0.0,
            ".",
        ),
    ]


def population_symbols(derived: Derivation, formulas: list[ex.Expr]) -> Passage:
    """Return a sentence that defines each symbol for a starting population in these formulas."""
    used = {name for formula in formulas for name in ex.names_in(formula)}
    return [
        (*equality(name, derived.frozen.parameters[name]), f" is {meaning}.")
        for name, meaning in derived.symbols.items()
        if isinstance(meaning, str) and name in used
    ]


def force_of_infection(force: ForceOfInfection, taken: list[str], is_repeat: bool) -> Passage:
    """Return the force of infection at an endemic equilibrium, and the polynomial of which it is a root.

    The coefficients get names that are not `taken`. `is_repeat` says that the polynomial has been shown
    already.
    """
    variable = ex.Name(force.variable)
    count = len(force.coefficients)
    if is_repeat:
        return [
            (
                "The force of infection is another root of the same polynomial, ",
                *equality(force.variable, force.values[force.variable]),
                ".",
            )
        ]
    used = set(map(as_typeset, taken))
    letter = next((x for x in "ABCDP" if used.isdisjoint(f"{x}{k}" for k in range(count))), "coefficient")
    symbols: list[ex.Expr] = [ex.Name(f"{letter}{k}") for k in reversed(range(count))]
    return [
        ("The force of infection" if len(force.definitions) == 1 else "Of the forces of infection",),
        *(
            Display(ex.Name(name), "=", formula, force.values[name])
            for name, formula in force.definitions.items()
        ),
        (
            *((variable, " ") if len(force.definitions) > 1 else ()),
            "is a root of ",
            polynomial_in(variable, symbols),
            ", with",
        ),
        *(Display(symbol, "=", formula) for symbol, formula in zip(symbols, force.coefficients, strict=True)),
    ]


def invasion_numbers(analysis: ModelAnalysis, state: Vector) -> Passage:
    """Return the invasion number of each infection that is absent from the equilibrium `state`."""
    passage: Passage = []
    for invader in invaders(analysis.formulas, state)[:MOST_LISTED]:
        fate = "can invade it" if invader.value > 1 else "cannot invade it"
        symbol = unused("R_inv", analysis.graph.names)
        passage += [
            ("The infection in ", *first_few(invader.infected), f" {fate}. Its invasion number there is"),
            Display(
                ex.Name(symbol),
                "=",
                invasion_formula(analysis.printed_formulas, state, invader, 14),
                invader.value,
            ),
        ]
    return passage


def delays_and_jumps(point: EquilibriumAnalysis) -> Passage:
    """Return what delays, or a jump in a rate, do to the stability of an equilibrium."""
    if point.spectrum.kind == "jump":
        names, jumps = point.analysis.numerics.names, point.analysis.numerics.jumps
        emptied, fed = ([names[k] for k, jump in jumps.items() if sign * jump[k] > 0] for sign in (-1, 1))
        if fed:
            return [("A rate jumps here, and makes any trace of ", *first_few(fed), " grow at once.")]
        if emptied:
            ending = " in a finite time. The eigenvalues are those of the rest."
            return [("A rate jumps here, and empties ", *first_few(emptied), ending)]
        return []
    passage: Passage = []
    for x in point.critical_delays:
        if x.value is None:
            passage.append(
                (
                    f"No change of stability was found with the delay `{x.delay}` between "
                    f"{x.searched[0]:.3g} and {x.searched[1]:.3g}.",
                )
            )
            continue
        cycles = (", where cycles of period ", float(f"{x.period:.6g}"), " begin") if x.period else ()
        passage.append(
            (
                f"Stability is lost as the delay `{x.delay}` {'rises' if x.stable_below else 'falls'} to ",
                x.value,
                *cycles,
                ".",
            )
        )
    return passage


def strains(analysis: ModelAnalysis) -> Passage:
    """Return the reproduction number and the bifurcation of each infection by itself."""
    passage: Passage = []
    # It has no index, which might contradict the numbers in the spec's own names.
    symbol = ex.Name(unused("R_alone", analysis.graph.names))
    for strain in analysis.strains[:MOST_LISTED]:
        formula = analysis.printed_formulas.strain_formula(strain.infected, strain.r0)
        bifurcation = strain.bifurcation
        passage += [
            ("By itself, the infection in ", *first_few(strain.infected), " has the reproduction number"),
            Display(symbol, "=", formula, strain.r0),
        ]
        if bifurcation.normal_form and (threshold := bifurcation.threshold):
            at = equality(threshold.parameter, threshold.value)
            passage.append(
                ("That is 1 at ", *at, f", where its bifurcation is {bifurcation.normal_form.direction}.")
            )
            passage += negative_branch(bifurcation)
            # The whole model's bifurcation has a section of its own.
            if threshold[:2] != (analysis.bifurcation.threshold or ())[:2]:
                passage += bifurcation_direction(analysis, bifurcation)
        else:
            opening = "Its bifurcation is not given" if bifurcation.is_withheld else "It has no bifurcation"
            passage.append((f"{opening}: {bifurcation.reason}.",))
    return passage


def negative_branch(bifurcation: ThresholdBifurcation) -> Passage:
    """Return the caution for a bifurcation from which no equilibrium that makes sense sets out."""
    if not (bifurcation.normal_form and bifurcation.normal_form.negative):
        return []
    names = first_few(bifurcation.normal_form.negative)
    return [
        ("But the branch that starts there is negative in ", *names, ": it holds no endemic equilibrium.")
    ]


def why_no_stability(analysis: ModelAnalysis) -> str:
    """Return why the disease-free state is called neither stable nor unstable."""
    if analysis.numerics.has_imports:
        return "There is no disease-free equilibrium: cases arise without infection."
    return "The stability of the disease-free state is withheld."


def disease_free_name(analysis: ModelAnalysis) -> str:
    """Return what a sentence calls the disease-free state. Only one that is at rest is an equilibrium."""
    return "disease-free equilibrium" if analysis.numerics.is_dfe_at_rest else "disease-free state"


def bifurcation_direction(analysis: ModelAnalysis, bifurcation: ThresholdBifurcation) -> Passage:
    """Return the formula of Castillo-Chavez and Song's coefficient a, and when it is positive."""
    formulas = bifurcation.formulas(analysis.expanded_formulas)
    if not formulas:
        return []
    normal_form = bifurcation.normal_form
    if not normal_form:
        return []
    passage: Passage = [
        ("With the critical value put in for ", ex.Name(bifurcation.parameter or ""), ","),
        Display(ex.Name(unused("a", analysis.graph.names)), "=", formulas.a, normal_form.a),
    ]
    within = (" with ", *series(formulas.parameter_conditions)) if formulas.parameter_conditions else ()
    if formulas.condition is None:
        return [*passage, (f"So it is {normal_form.direction} for all positive parameters", *within, ".")]
    left, right = formulas.condition.operands
    return [
        *passage,
        ("For positive parameters", *within, ", it is backward exactly if"),
        Display(left, ">", right),
    ]


def _threshold_at(analysis: ModelAnalysis, name: str, value: float) -> Sentence:
    """Return a clause that gives the reproduction number where the parameter `name` is `value`.

    Of several strains, R0 may be that of one on which the parameter does not act. So if the parameter moves
    just one strain's number, that one is given.
    """
    if not analysis.has_r0:
        return ()
    here = analysis.numerics
    there = analysis.numerics.with_parameter(name, value)
    moved = [x for x in here.strains if not math.isclose(here.strain_r0(x), there.strain_r0(x))]
    if len(here.strains) < 2 or len(moved) != 1:
        return (", where ", *equality(ex.R0, there.r0))
    members = first_few([here.infected_names[k] for k in sorted(moved[0])])
    return (
        ", where the reproduction number of ",
        *members,
        " is ",
        float(f"{there.strain_r0(moved[0]):.6g}"),
    )


def special_points(analysis: ModelAnalysis) -> Passage:
    """Return the endemic branch's special points, and the ranges in which several equilibria are stable."""
    diagram = analysis.searched_diagram
    if not diagram:
        return []
    name = diagram.parameter
    passage: Passage = []
    for point in diagram.special_points:
        at = (
            " at ",
            *equality(name, point.parameter),
            *_threshold_at(analysis, name, point.parameter),
        )
        match point.kind:
            case "fold":
                passage.append(("The endemic branch folds", *at, "."))
            case "Hopf":
                criticality = LimitCycleBranch(analysis.numerics, name, point).direction
                if analysis.graph.clock.discrete:
                    kind = "A Neimark–Sacker point"
                else:
                    kind = f"A {criticality} Hopf point" if criticality else "A Hopf point"
                passage.append(
                    (
                        f"{kind} lies",
                        *at,
                        ". Cycles of period ",
                        float(f"{point.period:.6g}"),
                        " begin there.",
                    )
                )
            case "flip":
                passage.append(("A flip lies", *at, ": an oscillation over two steps begins there."))
            case "branch point":
                passage.append(("Another branch crosses the endemic one", *at, "."))
            case _:
                passage.append(("The endemic branch changes its stability at a corner,", *at, "."))
    for low, high in diagram.bistable:
        ends: Sentence
        if low == diagram.searched[0]:
            ends = ("below ", high)
        elif high == diagram.searched[1]:
            ends = ("above ", low)
        else:
            ends = ("between ", low, " and ", high)
        passage.append(
            (
                "The model is bistable for ",
                ex.Name(name),
                " ",
                *ends,
                ": where it ends up depends on where it starts.",
            )
        )
    return passage


def searched_range(analysis: ModelAnalysis) -> Passage:
    """Return the range that was searched for folds and Hopf points, if the whole branch was followed."""
    diagram = analysis.searched_diagram
    if not diagram or not diagram.has_all_branches:
        return []
    low, high = (float(f"{x:.3g}") for x in diagram.searched)
    what = "No other fold or Hopf point" if diagram.special_points else "No fold or Hopf point"
    return [(f"{what} was found for ", ex.Name(diagram.parameter), " between ", low, " and ", high, ".")]


def proof_sentence(subject: str, quality: str, result: ProofResult) -> Sentence:
    """Return a sentence that says whether "`subject` `quality`" is proved, false or unknown, and why."""
    if result.verdict == "proved":
        return (f"Proved: {subject} {quality} (", *result.condition, "): ", *result.reason, ".")
    opening = "It is false that" if result.verdict == "false" else "It is unknown whether"
    return (f"{opening} {subject} {quality}: ", *result.reason, ".")


def proofs(analysis: ModelAnalysis, is_brief: bool) -> Iterator[tuple[str, Passage]]:
    """Yield the title and the passage of each global result, with its argument unless `is_brief`."""

    def argument(result: ProofResult) -> Passage:
        return result.theorem.argument if result.theorem and not is_brief else []

    verdicts = analysis.proofs
    region: Passage = [
        proof_sentence("solutions", "stay non-negative", verdicts.non_negative),
        proof_sentence("solutions", "stay bounded", verdicts.bounded),
    ]
    yield "The region of the solutions", region + argument(verdicts.bounded)
    subjects = [(f"the {disease_free_name(analysis)}", verdicts.disease_free)]
    for k, state in enumerate(analysis.endemic[:MOST_LISTED], 1):
        subjects.append(
            (
                "the endemic equilibrium" if len(analysis.endemic) == 1 else f"endemic equilibrium {k}",
                verdicts.endemic(state),
            )
        )
    for subject, result in subjects:
        passage: Passage = [proof_sentence(subject, "is globally stable", result)]
        if result.theorem and result.verdict != "proved":
            passage.append(("It is proved to be so where ", *result.condition, "."))
        yield f"Global stability of {subject}", passage + argument(result)


def periodic_r0(analysis: ModelAnalysis) -> Passage:
    """Return the periodic R0 with its cautions, or else the reasons why there is none."""
    threshold = analysis.periodic
    if not threshold:
        return [(f"{x.message[0].upper()}{x.message[1:]}; {x.hint}.",) for x in analysis.periodic_warnings]
    fate = "a few cases die out" if threshold.value < 1 else "a few cases spread"
    return [
        (
            f"The model {'is taken to repeat' if threshold.warnings else 'repeats'} with the period ",
            threshold.period,
            ". Its threshold is the periodic ",
            ex.R0,
            ", which is ",
            threshold.value,
            f": {fate}.",
        ),
        *((f"Caution: {warning.message}.",) for warning in threshold.warnings),
    ]


def outbreak(analysis: ModelAnalysis) -> Passage:
    """Return those that apply of the final size, the herd-immunity threshold and the chance of extinction."""
    results = analysis.outbreak
    passage: Passage = []
    with contextlib.suppress(NoOutbreak):
        size = results.final_size
        passage.append(
            (
                "From the initial values, the outbreak infects ",
                size.cases,
                " more: the final size is ",
                size.share,
                " of ",
                *first_few(size.susceptible),
                ".",
            )
        )
    with contextlib.suppress(NoOutbreak):
        share, formula = results.herd_immunity
        if share > 0:
            value = (formula, " = ", share) if formula else (share,)
            passage.append(("The herd-immunity threshold, for immunity given at random, is ", *value, "."))
    with contextlib.suppress(NoOutbreak):
        chances = list(results.minor.from_one.items())
        each: list[Sentence] = [(chance, " in ", ex.Name(name)) for name, chance in chances[:MOST_LISTED]]
        parts = itertools.chain.from_iterable((*x, "; ") for x in each)
        if analysis.r0 > 1:
            passage.append(
                ("By the branching process, one case dies out with the chance ", *list(parts)[:-1], ".")
            )
        if analysis.r0 > 1 and (chance := results.minor.probability) is not None:
            passage.append(("From the initial cases, the chance of a minor outbreak is ", chance, "."))
    if passage and results.is_frozen:
        time = analysis.frozen.time
        passage.append((f"This keeps the parameters as they are at t = {time:g}, and applies no events.",))
    return passage


def formulas_in(passage: Passage, longest: int) -> list[ex.Expr]:
    """Return the sides of a passage's displayed formulas, up to the length `longest`, for abbreviation."""
    sides = (side for x in passage if isinstance(x, Display) for side in (x.left, x.right))
    return [side for side in sides if side and length(side) <= longest]
