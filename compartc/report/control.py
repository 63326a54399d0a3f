"""What the terminal and the report both say of an optimal control."""

import math
from collections.abc import Iterator

import numpy as np

from compartc.analysis.exact.statements import Display, Passage, Sentence, names, series
from compartc.diagnostics.options import option
from compartc.language import expressions as ex
from compartc.optimize.control.solution import ControlSolution
from compartc.report.abbreviations import Abbreviations
from compartc.spelling import split_element

_MOST_OF_AN_ARRAY = 2
STRATEGY_TITLES = ("", "objective", "infections", "averted", "cost", "ACER", "ICER", "")


def no_abbreviations(solved: ControlSolution) -> Abbreviations:
    """Return abbreviations that name nothing: a difference of adjoints says more than a name would."""
    return Abbreviations(solved.dynamics.graph.model_copy(update={"lets": {}}), most=0)


def optimality_note(solved: ControlSolution) -> Passage:
    """Return how far the schedule is known to be optimal, and how much its grid matters."""
    if not solved.is_optimum:
        return [
            ("This is the best schedule that the search found. It is not shown to be an optimum.",),
            ("The numbers are those of a run of the schedule.",),
        ]
    result = solved.result
    size = solved.search.size(solved.outcome.objective)
    others = sorted({float(f"{x:.4g}") for x in result.ends if abs(x - result.ends[0]) > 1e-3 * size})
    reached = sum(abs(x - result.ends[0]) <= 1e-3 * size for x in result.ends)
    guesses: Sentence = (f"This optimum is local: {reached} of {result.guesses} first guesses led to it",)
    if others:
        guesses += (", and others to ", *series(others))
    grid = "The numbers are those of a run of the schedule."
    if not solved.dynamics.is_discrete and math.isfinite(result.change):
        grid += (
            f" The grid has {solved.intervals:,} intervals; its last refinement moved the objective by "
            f"{100 * result.change:.1g}%."
        )
    return [(*guesses, "."), (grid,)]


def _first_strata(items: list[str]) -> list[str]:
    """Return all the names of a short list, or else only the first strata of each array."""
    wholes = [split_element(x)[0] for x in items]
    is_short = len(items) <= 12
    return [x for k, x in enumerate(items) if is_short or wholes[:k].count(wholes[k]) < _MOST_OF_AN_ARRAY]


def conditions(solved: ControlSolution) -> Passage:
    """Return Pontryagin's necessary conditions for the problem, and how well the schedule meets them.

    They are the Hamiltonian, the adjoint equations with their terminal values, and the law of each control.
    """
    derived, dynamics, problem = solved.conditions, solved.dynamics, solved.problem
    hamiltonian = ex.Name(derived.name)
    adjoints = derived.adjoint_names
    shown = _first_strata(dynamics.states)
    opening = "At each time the controls minimise the Hamiltonian"
    if problem.sign < 0:
        opening += ", which is that of the objective's negative"
    passage: Passage = [
        (opening,),
        Display(hamiltonian, "=", derived.hamiltonian),
        *_multipliers(solved),
    ]
    if dynamics.is_discrete:
        passage.append(
            (
                "The adjoints follow these difference equations. In them and in ",
                hamiltonian,
                ", each adjoint is that of the next step:",
            )
        )
    else:
        passage.append(("The adjoint equations are",))
    kind = "Δ" if dynamics.is_discrete else "d"
    passage += [
        Display(ex.Derivative((ex.Name(adjoints[x]), ex.Name("t")), kind), "=", derived.adjoints[x])
        for x in shown
    ]
    ends = [x for x in shown if derived.ends[x] != ex.ZERO]
    if not ends:
        terminal = "they are all 0."
    elif len(ends) < len(shown):
        terminal = "they are 0, except for"
    else:
        terminal = "they are"
    passage.append((f"At the end, t = {problem.end:g}, {terminal}",))
    passage += [Display(ex.Name(adjoints[x]), "=", derived.ends[x]) for x in ends]
    idle = list(dict.fromkeys(split_element(x)[0] for x in dynamics.graph.compartments if x not in adjoints))
    if idle:
        passage.append(
            (
                "Nothing in the problem depends on ",
                *names(idle),
                ", so " + ("their adjoints are 0." if idle[1:] else "its adjoint is 0."),
            )
        )
    if dynamics.jumps:
        passage.append(
            (
                "Just before an event that moves people, the adjoints are those after it times the "
                "Jacobian of the move.",
            )
        )
    for summary in (x for x in dynamics.summaries if x.kind == "value"):
        passage.append(
            (f"At t = {dynamics.time_of(summary):g} they jump by the slopes of the term in ", summary, ".")
        )
    for name in _first_strata(dynamics.controls):
        passage += _control_law(solved, dynamics.controls.index(name))
    if problem.every is not None:
        passage.append(
            (
                f"As each value is kept for {problem.every:g}, these apply to the integral of ",
                hamiltonian,
                " over each such period.",
            )
        )
    if len(shown) < len(dynamics.states) or len(_first_strata(dynamics.controls)) < len(dynamics.controls):
        passage.append(("The other strata are alike; the JSON has them all.",))
    passage += _definitions(solved, passage)
    if not solved.is_optimum:
        return [*passage, ("An optimum meets these conditions. The schedule above is not shown to be one.",)]
    residual = float(f"{solved.residual:.1g}")
    return [
        *passage,
        (
            "The residual is ",
            residual,
            ": with the adjoints solved from these equations, no schedule near this one gains more than that "
            "share of the objective, to first order. One far from it may.",
        ),
    ]


def _multipliers(solved: ControlSolution) -> Iterator[Sentence]:
    """Yield a sentence on the Lagrange multiplier of each constraint, and of each peak."""
    derived, dynamics = solved.conditions, solved.dynamics
    for name, constraint, value, row in zip(
        derived.constraint_multiplier_names,
        solved.problem.constraints,
        solved.checked.multipliers,
        solved.constraints(),
        strict=True,
    ):
        worth = float(f"{value:.5g}") if row["binds"] else 0.0
        yield (
            ex.Compare((ex.Name(name), ex.exact(worth)), "==") if solved.has_adjoints else ex.Name(name),
            f" is the multiplier of `{constraint.text}`: "
            + "what the objective gains for each unit by which that is "
            + ("loosened." if constraint.sign else "raised."),
        )
    for k, name in derived.peak_names.items():
        yield (
            ex.Name(name),
            " is 0, except at the times when ",
            dynamics.summaries[k].operands[0],
            " is at its peak. Its integral is what a unit of that peak costs.",
        )


def _control_law(solved: ControlSolution, k: int) -> Passage:
    """Return the formula of control `k`, or else the condition on the Hamiltonian's derivative by it."""
    control = solved.problem.controls[k]
    derived = solved.conditions
    rule = derived.rules[control.name]
    name = ex.Name(control.name)
    slope = Display(ex.Derivative((ex.Name(derived.name), name), "∂"), "=", rule.slope)
    if formula := solved.formula(k):
        return [("The control ", name, " is"), Display(name, "=", formula)]
    if rule.is_linear:
        return [
            (
                name,
                f" enters linearly. It is {control.high:g} where its switching function is negative and "
                f"{control.low:g} where that is positive; it lies between only where that stays at 0:",
            ),
            slope,
        ]
    return [
        (
            "Where ",
            name,
            " is within its range, this is 0; at the lower end it is at least 0, and at the upper at most 0:",
        ),
        slope,
    ]


def _definitions(solved: ControlSolution, passage: Passage) -> Passage:
    """Return the definitions of the lets that `passage` uses, and of the first running totals."""
    dynamics = solved.dynamics
    read = dynamics.reads(*(x.right for x in passage if isinstance(x, Display) and x.right))
    lets = _first_strata([x for x in dynamics.definitions if x in read])
    totals = [
        (ex.Name(name), " is the running total ", tally, ".")
        for tally, name in dynamics.tallies.items()
        if name in dynamics.states
    ]
    definitions: Passage = [("In these,",)] if lets else []
    definitions += [Display(ex.Name(x), "=", dynamics.definitions[x]) for x in lets]
    return [*definitions, *totals[:4]]


def strategy_rows(solved: ControlSolution) -> list[list[str | float]]:
    """Return a row for each strategy, with the columns of `STRATEGY_TITLES`. NaN is an empty cell."""
    assert solved.strategies
    rows: list[list[str | float]] = []
    for k, row in enumerate(solved.strategies.rows):
        notes = [] if row.feasible else ["breaks a constraint"]
        if row.dominated:
            notes.append({"strongly": "dominated", "weakly": "weakly dominated"}[row.dominated])
        averted = row.averted if k else math.nan
        numbers = [row.objective, row.infections, averted, row.cost, row.acer, row.icer]
        rows.append([row.strategy, *numbers, "; ".join(notes)])
    return rows


def strategy_notes(solved: ControlSolution) -> Passage:
    """Return the notes under the table of strategies: their constants, the cost, and the ratios."""
    strategies = solved.strategies
    assert strategies

    def settings(values: list[float]) -> Sentence:
        pairs = [
            ex.Compare((ex.Name(x), ex.exact(float(f"{value:.4g}"))), "==")
            for x, value in zip(solved.dynamics.controls, values, strict=True)
        ]
        if len(pairs) > 4:
            return series([*pairs[:4], "so on"])
        return series(pairs)

    passage: Passage = [
        (
            "No control is ",
            *settings(solved.search.off.tolist()),
            ". The best constants that were found are ",
            *settings(strategies.constants.schedule.values[0].tolist()),
            ".",
        )
    ]
    if np.isnan(strategies.rows[0].infections):
        return [*passage, ("The model has no flow of new infections, so there are no ratios.",)]
    if not strategies.cost:
        return [
            *passage,
            (f"Nothing in the problem looks like a cost: {option('cost')} names one, and adds the ratios.",),
        ]
    return [
        *passage,
        (
            f"The cost is `{strategies.cost}`. ACER is the cost of each infection averted; ICER that of "
            "each further one, over the next cheaper strategy that is not dominated.",
        ),
    ]
