"""Checks each reproduction number against the growth of a few cases in the model's own equations.

R0 comes from the split into F and V, and from a model without delays. The growth comes from the Jacobian of
the equations as they are written, so the two agree only where the theory of R0 applies.

`numerics.infected` holds the positions of the infected states. `numerics.seeded` is a mask over those: it
leaves out the states of groups with no population, in which no case can arise.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from compartc.analysis.exact.symbols import unused
from compartc.analysis.matrices import irreducible_blocks, spectral_radius
from compartc.analysis.numeric.characteristic_roots import characteristic_roots, jacobians_by_lag
from compartc.diagnostics import CompartcError, Diagnostic
from compartc.language import expressions as ex
from compartc.model.delays import map_delayed_formulas
from compartc.model.graph import Graph, Parameter
from compartc.model.infection.constant_folding import ConstantFolder
from compartc.model.mean_stays import with_past_rates
from compartc.runtime.r0.next_generation import TRACE
from compartc.simulate.trajectory import Vector
from compartc.spelling import listed

if TYPE_CHECKING:
    from compartc.analysis.numeric.model import NumericModel

R0_RESULT = "R0"
# A reproduction number this close to 1, or a growth rate this small among the rates, is on neither side.
_MARGIN, _ROUNDING = 1e-6, 1e-7
# The most infected states for which the Jacobian is formed. Sums over strata can make it dense.
_LARGEST_JACOBIAN = 1000
_MOST_ITERATIONS = 200


def growth_rate(numerics: NumericModel, state: Vector, among: Iterable[int]) -> float:
    """Return the leading growth rate of some states, with all that they act on and that acts back on them.

    It is 0 within rounding, and NaN where a delay is too long for it to be worked out.
    """
    clock = numerics.graph.clock
    wanted = set(among)
    by_lag = jacobians_by_lag(numerics, state) if numerics.has_delays else {0.0: numerics.jacobian(state)}
    groups = irreducible_blocks(np.any(list(by_lag.values()), axis=0))
    members = [k for group in groups if not wanted.isdisjoint(group) for k in group]
    block = {lag: matrix[np.ix_(members, members)] for lag, matrix in by_lag.items()}
    sizes = np.sum([np.abs(matrix) for matrix in block.values()], axis=0)
    if not members or not np.isfinite(sizes).all():
        return math.nan
    try:
        roots = characteristic_roots(numerics, block)
    except CompartcError:
        return math.nan
    if numerics.has_delays:
        # A stay of fixed length has x' = f(t) - f(t - tau), so its row of the characteristic matrix has
        # the factor 1 - exp(-root tau). Each such row adds a root at 0 that says nothing about growth.
        # They are the rows whose slopes cancel when summed over the lags.
        is_fixed_stay = (np.abs(sum(block.values())) <= 1e-13 * sizes).all(axis=1) & sizes.any(axis=1)
        roots = roots[np.argsort(np.abs(roots))[is_fixed_stay.sum() :]]
    with np.errstate(divide="ignore"):
        rates = np.log(np.abs(1 + clock.step * roots)) / clock.step if clock.discrete else roots.real
    leading = float(rates.max(initial=-np.inf))
    return leading if abs(leading) > _ROUNDING * spectral_radius(sizes) else 0.0


def agrees_with_growth(number: float, growth: float) -> bool:
    """Return whether a reproduction number and a growth rate leave each other uncontradicted."""
    return not ((number < 1 - _MARGIN and growth > 0) or (number > 1 + _MARGIN and growth < 0))


def contrast_clauses(number: float, growth: float) -> tuple[str, str]:
    """Return the two clauses of a warning. A growth that is infinite stands for its sign alone."""
    side = f"{number:.6g}, {'below' if number < 1 else 'above'} 1"
    fate = "a few cases grow" if growth > 0 else "a few cases die out"
    return side, f"{fate} (the growth rate is {growth:.6g})" if math.isfinite(growth) else fate


def confirm_r0(numerics: NumericModel) -> bool:
    """Return whether R0, and that of each strain, lies on the side of 1 that the growth rate does."""
    r0 = numerics.r0
    if numerics.has_imports:  # no state is free of infection, and W301 says that R0 is no threshold
        return True
    if numerics.is_large:
        return _confirm(numerics, "it", r0, _sign_of_growth(numerics))
    infected = numerics.infected
    if not _confirm(numerics, "it", r0, growth_rate(numerics, numerics.dfe, infected[numerics.seeded])):
        return False
    if len(numerics.strains) <= 1:
        return True
    for strain in numerics.strains:
        subject = f"that of {listed([numerics.infected_names[k] for k in strain[:3]])}"
        growth = growth_rate(numerics, numerics.dfe, infected[strain])
        if not _confirm(numerics, subject, numerics.strain_r0(strain), growth):
            return False
    return True


def _confirm(numerics: NumericModel, subject: str, number: float, growth: float) -> bool:
    """Return whether a reproduction number agrees with the growth rate. If not, withhold R0."""
    if agrees_with_growth(number, growth):
        return True
    if numerics.has_delays:
        hint = (
            "a delayed flow may take more from an infected compartment than is still in it: check its factor"
        )
    elif numerics.graph.clock.discrete:
        hint = "one step may take more from an infected compartment than is in it: shorten the step"
    else:
        hint = "check which compartments are `infected`, and which flows are `new`"
    side, fate = contrast_clauses(number, growth)
    claim = f"{subject} comes out as {side}"
    return numerics.checks.confirm(False, R0_RESULT, claim, fate, hint, "W316")


def unstable_without_infection(numerics: NumericModel) -> list[Diagnostic]:
    """Return W303 where delays make the uninfected unstable by themselves.

    `numerics.assumption_warnings` has the same warning, but only for equations without delays.
    """
    if numerics.is_large or not numerics.has_delays:
        return []
    healthy = np.setdiff1d(np.arange(len(numerics.names)), numerics.infected)
    if numerics.has_imports or not growth_rate(numerics, numerics.dfe, healthy) > 0:
        return []
    message = "the disease-free state is unstable even without infection"
    return [Diagnostic("W303", message, "R0 below 1 does not make it stable")]


def _delayed_exits(graph: Graph, infected: Iterable[str]) -> set[int]:
    """Return the delayed flows that leave an infected compartment. Other delays cannot move a threshold."""
    names = set(infected)
    return {
        k
        for k, flow in enumerate(graph.flows)
        if names.intersection(flow.ends(-1)) and graph.delays(flow.rate)
    }


def _sign_of_growth(numerics: NumericModel) -> float:
    """Return inf or -inf where a large model is proved to grow or to decline, and else NaN."""
    new, transfers = numerics.f_and_v
    clock = numerics.graph.clock
    count = len(numerics.infected)
    fastest_exit = float(transfers.diagonal().max())
    if count > _LARGEST_JACOBIAN:
        arrivals = cast(Callable[[Vector], Vector], new)  # F of a sparse model is a function
        return _collatz_wielandt(lambda x: arrivals(x) - transfers @ x, numerics.seeded, fastest_exit)
    state = np.array(numerics.dfe)
    # TRACE is tiny but positive, so that a condition such as `I > 0` holds, as it does with a few cases.
    state[numerics.infected[numerics.seeded]] = TRACE
    jacobian = numerics.jacobian_among(state, numerics.infected)
    if clock.discrete and clock.step * fastest_exit > 1 and numerics.seeded.all():  # a step overshoots
        dense = jacobian.toarray() if hasattr(jacobian, "toarray") else jacobian
        if spectral_radius(np.eye(count) + clock.step * dense) > 1 + _MARGIN:
            return math.inf
    # `jacobian` ignores delays. The test with delays can prove growth but never decline, and growth
    # contradicts only an R0 below 1.
    if numerics.has_delays and numerics.r0 < 1 and _grows_with_delays(numerics, state, fastest_exit):
        return math.inf
    return _collatz_wielandt(jacobian.__matmul__, numerics.seeded, fastest_exit)


@np.errstate(all="ignore")
def _collatz_wielandt(apply: Callable[[Vector], Vector], seeded: Any, fastest: float) -> float:
    """Return inf, -inf or NaN for the sign of the leading eigenvalue of a Metzler matrix J.

    It is negative if J x < 0 for a positive x, and positive if J x > 0 wherever a non-negative x is not 0.
    Euler's steps bring x towards the eigenvector. Unlike an eigenvalue solver, this cannot be misled. These
    are the bounds of Collatz and Wielandt (Berman and Plemmons 1979, chapter 2).
    `apply` multiplies by J, `seeded` masks the states that count, and `fastest` is the largest exit rate.
    """
    x = seeded.astype(float)
    for _ in range(_MOST_ITERATIONS):
        change = np.where(seeded, apply(x), 0.0)
        if (change < 0)[seeded].all():
            return -math.inf
        is_rising = change > 0
        if is_rising.any() and (apply(x * is_rising) > 0)[is_rising].all():
            return math.inf
        x = x + change / (2 * fastest)
        if not (x[seeded] > 0).all():
            break
        x /= x.max()
    return math.nan


def _grows_with_delays(numerics: NumericModel, state: Vector, fastest: float) -> bool:
    """Return whether, for some rate r > 0, cases that have grown at r so far now grow faster still."""
    graph, clock = numerics.runner.program.graph, numerics.graph.clock
    # Where the spec counts cumulative cases, the analysis works in differences of its compartments, so
    # `state` does not fit the equations as written.
    has_other_states = bool(numerics.kernels.differences)
    if has_other_states or not _delayed_exits(graph, numerics.infection.infected):
        return False
    name = unused("growth", graph.names)
    runner = numerics.runner.derived(
        "discounted", lambda: _with_discounted_past(with_past_rates(graph), numerics.infection.infected, name)
    )
    module = runner.program.compiled("numpy").module
    y = np.zeros(len(module.STATES))
    # `state` leaves out the compartments that no rate reads. The compiled equations need them, as zeros.
    all_states = numerics.full_state(state)[: len(y)]
    y[: len(all_states)] = all_states
    is_infected = numerics.mask_of(numerics.infection.infected, graph.compartments)  # a mask over `y`
    infected = np.flatnonzero(is_infected)
    for rate in fastest * 0.5 ** np.arange(-1, 12):
        p = module.parameters(**numerics.parameters, **{name: rate})
        matrix = module.jacobian(numerics.frozen.time, y, p)[np.ix_(infected, infected)]
        needed = math.expm1(rate * clock.step) / clock.step if clock.discrete else rate

        def excess(x: Vector, matrix: Any = matrix, needed: float = needed) -> Vector:
            return matrix @ x - needed * x

        if _collatz_wielandt(excess, numerics.seeded, fastest + needed) > 0:
            return True
    return False


def _with_discounted_past(graph: Graph, infected: list[str], rate: str) -> Graph:
    """Return the model without delays in which the cases of a time tau ago are exp(-rate tau) of today's."""
    uninfected = ConstantFolder(graph, infected)

    def discount(formula: ex.Expr) -> ex.Expr:
        """Replace each delayed value that grows with the cases by exp(-rate × delay) of today's."""
        if not ex.is_delay(formula):
            return ex.map_operands(formula, discount)
        value, length = formula.operands[:2]
        # Only what is 0 without infection grows with the cases. The rest, such as a delayed S, is constant.
        grows_with_cases = uninfected.is_zero(value)
        if not grows_with_cases:
            return discount(value)
        exponent = ex.Minus((ex.multiply([ex.Name(rate), length]),))
        return ex.multiply([ex.Call((exponent,), "exp"), discount(value)])

    parameters = graph.parameters | {rate: Parameter(name=rate, default=ex.ONE)}
    return map_delayed_formulas(graph, discount).model_copy(
        update={"parameters": parameters, "order": (*graph.order, rate)}
    )
