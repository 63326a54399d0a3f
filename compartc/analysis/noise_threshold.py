"""The threshold that white noise shifts (Gray, Greenhalgh, Hu, Mao and Pan 2011).

Near a disease-free state that the noise leaves alone, the infected states x follow

    dx = (F - V) x dt + Σ G_k x dW_k.

Where each G_k is a multiple g_k of the identity, x is the solution without noise times
exp(Σ g_k W_k - σ² t / 2), with σ² = Σ g_k². So the noise lowers the almost sure growth rate by exactly
σ² / 2. For other G_k there is no closed form.
"""

from typing import NamedTuple

import numpy as np

from compartc.analysis.exact.expander import Expander
from compartc.analysis.exact.next_generation import SymbolicNextGeneration, at_disease_free, linearise
from compartc.analysis.exact.rational_functions import Budget, NoFormula, RationalFunction
from compartc.analysis.formulas import WORK, Derivation, confirm_formula
from compartc.analysis.frozen_model import FrozenModel
from compartc.analysis.matrices import reproduction_number
from compartc.analysis.numeric.model import NumericModel
from compartc.language import expressions as ex
from compartc.model.graph import Flow, Graph, Share
from compartc.model.noise import split_white
from compartc.model.strata_expansion import without_strata

# For each white noise, its coefficient in the equation of each compartment. The noise's `sd` is included.
Diffusion = dict[str, dict[str, ex.Expr]]


class NoiseThreshold(NamedTuple):
    """A number that is above 1 exactly if a few cases almost surely grow, in spite of white noise.

    With one infected compartment it is R0 - σ² / (2 V). With several it is the spectral radius of
    F (V + σ² / 2)⁻¹. `growth_rate` is the Lyapunov exponent of the infected states, and `variance` is σ².
    """

    value: float
    formula: ex.Expr | None
    growth_rate: float
    variance: float


class NoThresholdError(Exception):
    """The threshold is not known for this model. The argument says why."""


def noise_threshold(graph: Graph, formulas: Derivation) -> NoiseThreshold:
    """Return the threshold of a graph with noise. `formulas` are those of the same model at its mean."""
    numerics = formulas.numerics
    diffusion = _diffusion(graph, numerics)
    expander = Expander(numerics.frozen, Budget(WORK), numerics.near_dfe, as_numbers=True)
    for name, value in numerics.named(numerics.dfe).items():
        expander.bind(name, expander.field.number(value), varies=name in numerics.infection.infected)
    try:
        variance = _variance(expander, diffusion)
    except (NoFormula, ZeroDivisionError):
        raise NoThresholdError("near the disease-free state, the noise is not linear in the cases") from None
    new, transfers = numerics.f_and_v
    loss = float(variance) / 2
    if len(new) == 1:
        value = numerics.r0 - loss / transfers[0, 0]
    else:
        value = reproduction_number(new, transfers + loss * np.eye(len(new)))
    growth_rate = np.linalg.eigvals(new - transfers).real.max() - loss
    formula = formulas.attempt(lambda budget: _formula(formulas, diffusion, budget))
    subject = "the threshold with noise"
    if formula and not confirm_formula(
        formulas.checks, subject, formulas.value_of(formula), value, atol=1e-12
    ):
        formula = None
    return NoiseThreshold(float(value), formula, float(growth_rate), float(variance))


def _diffusion(graph: Graph, numerics: NumericModel) -> Diffusion:
    """Return the white noise in the equations of the active compartments, if the theory applies to them."""
    read = graph.reads(*graph.rates)
    driving = [noise for name, noise in graph.noises.items() if name in read]
    if all(noise.family != "white" for noise in driving):
        raise NoThresholdError("no rate has white noise, and for other noise no formula is known")
    if other := next((noise for noise in driving if noise.family != "white"), None):
        raise NoThresholdError(f"the {other.family} noise `{other.name}` moves it too, by no known formula")
    if graph.clock.discrete or graph.has_delays:
        raise NoThresholdError("the theory is for continuous time without delays")
    scalar = without_strata(graph) if graph.axes else graph
    if scalar.compartments.keys() != numerics.graph.compartments.keys():
        raise NoThresholdError("it is not worked out for a model that is written in cumulative counts")
    if not (numerics.is_r0_confirmed and numerics.is_dfe_at_rest):
        raise NoThresholdError("it needs R0, and a disease-free state that is an equilibrium")
    active = numerics.infection.active
    terms: dict[str, dict[str, list[ex.Expr]]] = {}
    for flow in scalar.flows:
        changes = {name: change for name, change in flow.changes.items() if name in active}
        for noise, coefficient in split_white(scalar, flow.rate)[1].items():
            if changes and (unseen := scalar.reads(coefficient) & (scalar.compartments.keys() - active)):
                raise NoThresholdError(f"the noise reads `{min(unseen)}`, which the analysis leaves out")
            (sd,) = scalar.noises[noise.name].arguments
            for name, change in changes.items():
                term = ex.multiply([ex.exact(change), sd, coefficient])
                terms.setdefault(noise.name, {}).setdefault(name, []).append(term)
    return {
        noise: {name: ex.add(parts) for name, parts in by_name.items()} for noise, by_name in terms.items()
    }


def _variance(expander: Expander, diffusion: Diffusion) -> RationalFunction:
    """Return σ², for an expander at the disease-free state in which the infected states vary."""
    infected, zero = expander.frozen.infection.infected, expander.field.zero
    variance = zero
    for noise, coefficients in diffusion.items():
        for name, coefficient in coefficients.items():
            if expander(coefficient):
                raise NoThresholdError(
                    f"the disease-free state is itself noisy: `{noise}` moves `{name}` even without cases"
                )
        slopes = {name: expander.dual(coefficients.get(name, ex.ZERO)).partials for name in infected}
        common = slopes[infected[0]].get(infected[0], zero)
        if any(slopes[name] != ({name: common} if common else {}) for name in infected):
            raise NoThresholdError(
                f"`{noise}` is not one multiple of all the infected compartments, so no formula is known"
            )
        variance = variance + common * common
    return variance


def _formula(formulas: Derivation, diffusion: Diffusion, budget: Budget) -> ex.Expr:
    """Return the threshold's formula. Raise NoFormula if there is none that holds at all values."""
    r0, infection = formulas.r0_formula, formulas.infection
    if r0 is None or formulas.proviso:
        raise NoFormula
    expander = formulas.expander_at_dfe(budget)
    field = expander.field
    _, transfers = linearise(expander, infection.infected, infection.new_flows)
    try:
        loss = _variance(expander, diffusion) / field.number(2)
    except NoThresholdError:  # the theory applies only at the present values
        raise NoFormula from None
    if not loss:
        return r0
    if len(transfers) == 1:
        return ex.subtract(r0, field.formula(loss / transfers[0][0]))
    frozen = formulas.frozen
    exits = tuple(
        Flow(
            sources=(Share(place=x),), targets=(), rate=ex.multiply([field.formula(loss), x]), span=ex.NOWHERE
        )
        for x in map(ex.Name, infection.infected)
    )
    graph = frozen.graph.model_copy(update={"flows": frozen.graph.flows + exits})
    shifted = FrozenModel(graph, infection, frozen.given, frozen.time)
    at_dfe = at_disease_free(shifted, budget, formulas.dfe_formulas.values, formulas.numerics.near_dfe)
    return SymbolicNextGeneration(at_dfe).r0()[0]
