"""What the terminal and the report both say of an optimal control."""

import math
from collections.abc import Iterator

import numpy as np

from compartc.analysis.exact.statements import Display, Passage, Sentence, names, series
from compartc.language import expressions as ex
from compartc.optimize.control.solved import Solved
from compartc.report.abbreviations import Abbreviations
from compartc.spelling import split_element

_MOST_OF_AN_ARRAY = 2
STRATEGY_TITLES = ("", "objective", "infections", "averted", "cost", "ACER", "ICER", "")


def plainly(found: Solved) -> Abbreviations:
    """With no new names: a difference of adjoints says more than one would."""
    return Abbreviations(found.dynamics.graph.model_copy(update={"lets": {}}), most=0)


def locality(found: Solved) -> Passage:
    if not found.is_optimum:
        return [
            ("This is the best schedule that the search found. It is not shown to be an optimum.",),
            ("The numbers are those of a run of the schedule.",),
        ]
    plan, size = found.plan, found.search.size(found.outcome.objective)
    others = sorted({float(f"{x:.4g}") for x in plan.ends if abs(x - plan.ends[0]) > 1e-3 * size})
    reached = sum(abs(x - plan.ends[0]) <= 1e-3 * size for x in plan.ends)
    guesses: Sentence = (f"This optimum is local: {reached} of {plan.guesses} first guesses led to it",)
    guesses += (", and others to ", *series(others)) if others else ()
    grid = "The numbers are those of a run of the schedule."
    if not found.dynamics.is_discrete and math.isfinite(plan.change):
        grid += (
            f" The grid has {found.intervals:,} intervals; its last refinement moved the objective by "
            f"{100 * plan.change:.1g}%."
        )
    return [(*guesses, "."), (grid,)]


def _few(items: list[str]) -> list[str]:
    """The first strata of each array."""
    wholes = [split_element(x)[0] for x in items]
    is_short = len(items) <= 12
    return [x for k, x in enumerate(items) if is_short or wholes[:k].count(wholes[k]) < _MOST_OF_AN_ARRAY]


def conditions(found: Solved) -> Passage:
    derived, dynamics, problem = found.conditions, found.dynamics, found.problem
    hamiltonian, adjoints, shown = ex.Name(derived.name), derived.adjoint_names, _few(dynamics.states)
    said: Passage = [
        (
            "At each time the controls minimise the Hamiltonian"
            + ", which is that of the objective's negative" * (problem.sign < 0),
        ),
        Display(hamiltonian, "=", derived.hamiltonian),
        *_multipliers(found),
    ]
    if dynamics.is_discrete:
        said.append(
            (
                "The adjoints follow these difference equations. In them and in ",
                hamiltonian,
                ", each adjoint is that of the next step:",
            )
        )
    else:
        said.append(("The adjoint equations are",))
    kind = "Δ" if dynamics.is_discrete else "d"
    said += [
        Display(ex.Derivative((ex.Name(adjoints[x]), ex.Name("t")), kind), "=", derived.adjoints[x])
        for x in shown
    ]
    ends = [x for x in shown if derived.ends[x] != ex.ZERO]
    said.append(
        (
            f"At the end, t = {problem.end:g}, "
            + (
                "they are 0, except for"
                if 0 < len(ends) < len(shown)
                else "they are"
                if ends
                else "they are all 0."
            ),
        )
    )
    said += [Display(ex.Name(adjoints[x]), "=", derived.ends[x]) for x in ends]
    if idle := list(
        dict.fromkeys(split_element(x)[0] for x in dynamics.graph.compartments if x not in adjoints)
    ):
        said.append(
            (
                "Nothing in the problem depends on ",
                *names(idle),
                ", so " + ("their adjoints are 0." if idle[1:] else "its adjoint is 0."),
            )
        )
    if dynamics.jumps:
        said.append(
            (
                "Just before an event that moves people, the adjoints are those after it times the "
                "Jacobian of the move.",
            )
        )
    for summary in (x for x in dynamics.summaries if x.kind == "value"):
        said.append(
            (f"At t = {dynamics.time_of(summary):g} they jump by the slopes of the term in ", summary, ".")
        )
    for name in _few(dynamics.controls):
        said += _rule(found, dynamics.controls.index(name))
    if problem.every is not None:
        said.append(
            (
                f"As each value is kept for {problem.every:g}, these apply to the integral of ",
                hamiltonian,
                " over each such period.",
            )
        )
    if len(shown) < len(dynamics.states) or len(_few(dynamics.controls)) < len(dynamics.controls):
        said.append(("The other strata are alike; the JSON has them all.",))
    said += _definitions(found, said)
    if not found.is_optimum:
        return [*said, ("An optimum meets these conditions. The schedule above is not shown to be one.",)]
    residual = float(f"{found.residual:.1g}")
    return [
        *said,
        (
            "The residual is ",
            residual,
            ": with the adjoints solved from these equations, no schedule near this one gains more than that "
            "share of the objective, to first order. One far from it may.",
        ),
    ]


def _multipliers(found: Solved) -> Iterator[Sentence]:
    derived, dynamics = found.conditions, found.dynamics
    for name, limit, value, row in zip(
        derived.limit_names, found.problem.limits, found.checked.multipliers, found.constraints(), strict=True
    ):
        worth = float(f"{value:.5g}") if row["binds"] else 0.0
        yield (
            ex.Compare((ex.Name(name), ex.exact(worth)), "==") if found.has_adjoints else ex.Name(name),
            f" is the multiplier of `{limit.text}`: what the objective gains for each unit by which that is "
            + ("loosened." if limit.sign else "raised."),
        )
    for k, name in derived.peak_names.items():
        yield (
            ex.Name(name),
            " is 0, except at the times when ",
            dynamics.summaries[k].operands[0],
            " is at its peak. Its integral is what a unit of that peak costs.",
        )


def _rule(found: Solved, k: int) -> Passage:
    control, derived = found.problem.controls[k], found.conditions
    rule, name = derived.rules[control.name], ex.Name(control.name)
    slope = Display(ex.Derivative((ex.Name(derived.name), name), "∂"), "=", rule.slope)
    if formula := found.formula(k):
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


def _definitions(found: Solved, said: Passage) -> Passage:
    dynamics = found.dynamics
    read = dynamics.reads(*(x.right for x in said if isinstance(x, Display) and x.right))
    lets = _few([x for x in dynamics.definitions if x in read])
    totals = [
        (ex.Name(name), " is the running total ", tally, ".")
        for tally, name in dynamics.tallies.items()
        if name in dynamics.states
    ]
    return [
        *[("In these,",)] * bool(lets),
        *(Display(ex.Name(x), "=", dynamics.definitions[x]) for x in lets),
        *totals[:4],
    ]


def strategy_rows(found: Solved) -> list[list[str | float]]:
    """NaN stands for an empty cell."""
    assert found.strategies
    return [
        [
            x.strategy,
            x.objective,
            x.infections,
            x.averted if k else math.nan,
            x.cost,
            x.acer,
            x.icer,
            "; ".join(
                filter(
                    None,
                    [
                        "" if x.feasible else "breaks a constraint",
                        {"strongly": "dominated", "weakly": "weakly dominated", None: ""}[x.dominated],
                    ],
                )
            ),
        ]
        for k, x in enumerate(found.strategies.rows)
    ]


def strategy_notes(found: Solved) -> Passage:
    strategies = found.strategies
    assert strategies

    def settings(values: list[float]) -> Sentence:
        pairs = [
            ex.Compare((ex.Name(x), ex.exact(float(f"{value:.4g}"))), "==")
            for x, value in zip(found.dynamics.controls, values, strict=True)
        ]
        return series([*pairs[:4], *["so on"] * (len(pairs) > 4)])

    said: Passage = [
        (
            "No control is ",
            *settings(found.search.off.tolist()),
            ". The best constants that were found are ",
            *settings(strategies.constants.schedule.values[0].tolist()),
            ".",
        )
    ]
    if np.isnan(strategies.rows[0].infections):
        return [*said, ("The model has no flow of new infections, so there are no ratios.",)]
    if not strategies.cost:
        return [
            *said,
            ("Nothing in the problem looks like a cost: `--cost` names one, and adds the ratios.",),
        ]
    return [
        *said,
        (
            f"The cost is `{strategies.cost}`. ACER is the cost of each infection averted; ICER that of "
            "each further one, over the next cheaper strategy that is not dominated.",
        ),
    ]
