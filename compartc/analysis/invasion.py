"""Invasion numbers: the reproduction number of a strain at an equilibrium that lacks it.

Each is the spectral radius of F V⁻¹ over the absent compartments, linearised at that equilibrium (van den
Driessche and Watmough 2002, section 4.4).
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from compartc.analysis.exact.expander import Expander
from compartc.analysis.exact.factored import length
from compartc.analysis.exact.next_generation import SymbolicNextGeneration, linearise
from compartc.analysis.exact.rational_functions import Budget
from compartc.analysis.formulas import SMALL_SHARE, Derivation, confirm_formula
from compartc.analysis.matrices import irreducible_blocks, reproduction_number
from compartc.analysis.numeric.growth_rates import agrees_with_growth, contrast_clauses, growth_rate
from compartc.language import expressions as ex
from compartc.model.evaluate import evaluate
from compartc.runtime.r0.next_generation import TRACE
from compartc.simulate.trajectory import Vector


class Invader(NamedTuple):
    """A strain that an equilibrium lacks, with its invasion number as `value`.

    `new_flows` holds the indices of the flows that count as new infections.
    """

    infected: list[str]
    value: float
    new_flows: list[int]


def invaders(derivation: Derivation, state: Vector) -> list[Invader]:
    """Return the strains that the equilibrium `state` lacks, with their checked invasion numbers."""
    named = derivation.numerics.named(state)
    infected = derivation.infection.infected
    absent = [name for name in infected if not named[name]]
    if not absent or not derivation.numerics.is_r0_confirmed:
        return []
    # Catching the invader makes a new case of it, whatever else one has. Catching the resident does not.
    new_flows = [
        k
        for k, flow in enumerate(derivation.graph.flows)
        if set(absent).isdisjoint(flow.ends(-1))
        and (k in derivation.infection.new_flows or not set(infected).isdisjoint(flow.ends(-1)))
    ]

    def f_and_v(budget: Budget) -> list[Vector]:
        expander = _expander(
            derivation, budget, named, {x: ex.exact(v) for x, v in named.items()}, as_numbers=True
        )
        return [
            np.array([list(map(float, row)) for row in x]) for x in linearise(expander, absent, new_flows)
        ]

    matrices = derivation.attempt(f_and_v, "an invasion number")
    candidates = [Invader(*x, new_flows) for x in _spectral_radii(absent, *matrices)] if matrices else []
    return [invader for invader in candidates if _confirm(derivation, state, invader)]


def _confirm(derivation: Derivation, state: Vector, invader: Invader) -> bool:
    """Return whether a few cases of the invader grow exactly if its number is above 1."""
    numerics = derivation.numerics
    rate = growth_rate(numerics, state, map(numerics.names.index, invader.infected))
    side, fate = contrast_clauses(invader.value, rate)
    result = f"the invasion number of `{invader.infected[0]}`"
    return derivation.checks.confirm(
        agrees_with_growth(invader.value, rate), result, f"it comes out as {side}", fate
    )


def _spectral_radii(names: list[str], new: Vector, transfers: Vector) -> Iterator[tuple[list[str], float]]:
    """Yield each coupled group of compartments, and the spectral radius of its F V⁻¹.

    `new` is F and `transfers` is V. Groups that break the next-generation method's assumptions are skipped.
    """
    for members in irreducible_blocks((new != 0) | (transfers != 0)):
        own, leaving = (matrix[np.ix_(members, members)] for matrix in (new, transfers))
        if own.any() and own.min() >= 0 and np.linalg.eigvals(leaving).real.min() > 0:
            yield [names[k] for k in members], reproduction_number(own, leaving)


def _expander(
    derivation: Derivation,
    budget: Budget,
    named: dict[str, float],
    formulas: dict[str, ex.Expr],
    as_numbers: bool = False,
) -> Expander:
    """Return an expander at an equilibrium. A compartment without a formula stands as `endemic(X)`."""
    expander = Expander(
        derivation.frozen, budget, lambda: {x: v or TRACE for x, v in named.items()}, as_numbers
    )
    for name, value in named.items():
        symbol = ex.Summary((), "endemic", name)
        formula = formulas.get(name) if value else ex.ZERO
        expander.bind(name, expander(formula) if formula else expander.field.generator(symbol, value))
    return expander


def invasion_formula(
    derivation: Derivation, state: Vector, invader: Invader, longest: int = 200
) -> ex.Expr | None:
    """Return the formula of an invasion number, or None.

    It is in the parameters if its length is at most `longest`, and otherwise in the equilibrium's
    compartments.
    """
    named = derivation.numerics.named(state)
    solved = derivation.endemic_formulas(state)

    def derive(formulas: dict[str, ex.Expr]) -> ex.Expr | None:
        """Return the checked formula, with these formulas in the place of the compartments, or None."""

        def r0_formula(budget: Budget) -> ex.Expr:
            expander = _expander(derivation, budget, named, formulas)
            return SymbolicNextGeneration(expander, invader.infected, invader.new_flows).r0()[0]

        formula = derivation.attempt(r0_formula, share=SMALL_SHARE)
        values = derivation.frozen.point.values
        value = evaluate(formula, values.__getitem__, lambda x: named[x.subject or ""]) if formula else np.nan
        subject = f"the invasion number of `{invader.infected[0]}`"
        return formula if confirm_formula(derivation.checks, subject, value, invader.value, 1e-6) else None

    in_parameters = derive(solved.values) if solved.values and not solved.root else None
    if in_parameters and length(in_parameters) <= longest:
        return in_parameters
    return derive({}) or in_parameters
