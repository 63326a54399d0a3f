"""Global stability of the disease-free state, by a linear Lyapunov function from the Perron vector.

The method is that of Shuai and van den Driessche (2013), theorems 2.1 and 2.2.
"""

import itertools
import math
from collections.abc import Iterator
from fractions import Fraction

import numpy as np

from compartc.analysis.exact.elimination import substituted
from compartc.analysis.exact.linear_algebra import RationalMatrix, rank_factors, solve_m_matrix
from compartc.analysis.exact.proofs.system import RationalSystem, TotalBound, is_m_matrix
from compartc.analysis.exact.proofs.theorem import ProofObstacle, Theorem
from compartc.analysis.exact.rational_functions import (
    FunctionField,
    RationalFunction,
    to_fraction,
    with_factors_as_generators,
)
from compartc.analysis.exact.statements import Display, Passage, series
from compartc.analysis.exact.symbols import unused
from compartc.analysis.matrices import spectral_radius
from compartc.language import expressions as ex
from compartc.model.infection.roles import pools

_MOST_REGIONS = 27


def disease_free_stability(system: RationalSystem) -> Theorem:
    """Prove that the disease-free state attracts every solution if R0 < 1.

    The infected x obey x' <= (F - V) x in a region that all solutions approach. With a left Perron vector u
    of V⁻¹ F, the function Q = u V⁻¹ x then falls.
    """
    field, infected = system.field, system.frozen.infection.infected
    dfe = system.dfe
    region = list(system.fix_settled_totals())
    new, transfers = _linearised(system, infected)
    if not (
        is_m_matrix(transfers, system.signs)
        and all(system.signs.is_nonnegative(x) for row in new for x in row)
    ):
        raise ProofObstacle("F and V are not shown to have the signs that R0 needs")
    # Find a region in which each infected compartment grows no faster than under F - V.
    regions_by_pool = [list(_regions(system, pool)) for pool in pools(system.graph, system.active)]
    for name, gains, losses in zip(infected, new, transfers, strict=True):
        linear = ((f - v) * system(ex.Name(x)) for f, v, x in zip(gains, losses, infected, strict=True))
        shortfall = sum(linear, field.zero) - system.equations[name]
        for regions in itertools.islice(itertools.product(*regions_by_pool), _MOST_REGIONS):
            bounds = [bound for of_pool in regions for bound in of_pool]
            if system.signs.within(list(map(system.simplex, bounds))).is_nonnegative(shortfall):
                region += [bound for bound in bounds if bound not in region]
                break
        else:
            excess = field.formula(-shortfall)
            raise ProofObstacle(
                "the equation of ",
                ex.Name(name),
                " exceeds its linear part by ",
                excess,
                ", which may be positive",
            )
    # Once infection has gone, the others must tend to the disease-free state.
    empty = {system.generator_of[name]: dfe[system.generator_of[name]] for name in infected}
    system.require_convergence(
        {x: substituted(rate, empty) for x, rate in system.equations.items() if x not in infected}
    )

    at_present_values = [
        [field.number(to_fraction((v - f).at(field.values))) for f, v in zip(*rows, strict=True)]
        for rows in zip(new, transfers, strict=True)
    ]
    applies = is_m_matrix(at_present_values, system.signs)  # V - F is an M-matrix exactly if R0 < 1
    function = _lyapunov_function(field, infected, new, transfers)
    argument = _argument(system, region, function)
    return Theorem(
        ("a linear Lyapunov function falls until no infection is left",),
        argument,
        system.parameter_conditions,
        function and function[0],
        applies,
    )


def _linearised(system: RationalSystem, infected: list[str]) -> tuple[RationalMatrix, RationalMatrix]:
    """Return F and V at the disease-free state."""
    field = system.field
    gains = dict.fromkeys(infected, system.field.zero)
    for flow in (system.graph.flows[k] for k in system.frozen.infection.new_flows):
        for name in flow.ends(1):
            if name in gains:
                gains[name] += field.number(flow.changes[name]) * system(flow.rate)
    new, transfers = (
        [
            [substituted(rate.derivative(system.generator_of[name]), system.dfe) for name in infected]
            for rate in rates
        ]
        for rates in (gains.values(), [gains[name] - system.equations[name] for name in infected])
    )
    return new, transfers


def _regions(system: RationalSystem, pool: list[str]) -> Iterator[list[TotalBound]]:
    """Yield the sets of bounds to try for a pool.

    They are: none; the bound on its total; and that no compartment is fuller than at the disease-free state.
    """
    yield []
    totals = [bound for bound in system.totals if bound.members == pool]
    if totals:
        yield totals
    filled = [name for name in pool if system.dfe[system.generator_of[name]]]
    if not filled:
        return
    others = {i: system.dfe[i] for name, i in system.generator_of.items() if name not in filled}
    ceilings = {name: substituted(system.equations[name], others) for name in filled}
    is_open = sum(ceilings.values(), system.field.zero)  # else each total has a rest of its own
    if is_open and all(system.signs.is_nonnegative(ceilings[x] - system.equations[x]) for x in filled):
        try:
            system.require_convergence(ceilings)
        except ProofObstacle:
            return
        yield [TotalBound([name], system.dfe[system.generator_of[name]]) for name in filled]


def _lyapunov_function(
    field: FunctionField, infected: list[str], new: RationalMatrix, transfers: RationalMatrix
) -> tuple[ex.Expr, ex.Expr] | None:
    """Return a linear Lyapunov function Q and an upper bound on Q', or None if none is found."""
    count = len(infected)
    named, entries = with_factors_as_generators(field, [entry for row in new + transfers for entry in row])
    rows = [entries[i : i + count] for i in range(0, len(entries), count)]
    infection_rates, entry_shares = rank_factors(named, rows[:count])
    if not infection_rates:
        return None
    # For each compartment and source: the infections that a case there has still to cause.
    infections_to_come = solve_m_matrix(_transposed(rows[count:]), _transposed(infection_rates))
    next_generation = [
        [_dot(row, column) for column in _transposed(entry_shares)] for row in _transposed(infections_to_come)
    ]
    perron = _perron_vector(named, next_generation)
    if not perron:
        return None
    weights, radius = perron

    def linear_form(matrix: RationalMatrix) -> ex.Expr:
        coefficients = (named.formula(_dot(row, weights)) for row in matrix)
        terms = (
            (coefficient, ex.Name(name))
            for coefficient, name in zip(coefficients, infected, strict=True)
            if coefficient != ex.ZERO
        )
        return ex.add(
            [x if coefficient == ex.ONE else ex.multiply([coefficient, x]) for coefficient, x in terms]
        )

    return linear_form(infections_to_come), ex.multiply(
        [ex.subtract(radius, ex.ONE), linear_form(_transposed(infection_rates))]
    )


def _perron_vector(
    field: FunctionField, matrix: RationalMatrix
) -> tuple[list[RationalFunction], ex.Expr] | None:
    """Return a positive u and a number r such that u × matrix <= r u, or None.

    Where it can be, r is the symbol R0. Otherwise u and r are numbers, and None means that no r below 1 was
    found.
    """
    count = len(matrix)
    if not any(matrix[i][j] for i in range(count) for j in range(count) if i != j):
        return [field.one] * count, ex.R0
    numbers = np.array([list(map(float, row)) for row in matrix])
    radius = spectral_radius(numbers)
    if count == 2 and matrix[0][1] and matrix[1][0]:
        return [matrix[1][0], field.generator(ex.R0, radius) - matrix[0][0]], ex.R0
    if radius >= 1:
        return None
    # Just above the radius, this is the Perron vector, and it is positive even if the matrix is reducible.
    vector = np.linalg.solve((radius + (1 - radius) / 100) * np.eye(count) - numbers.T, np.ones(count))
    weights = [field.number(float(f"{x:.6g}")) for x in vector / vector.max()]
    ratios = (
        _dot(weights, column) / weight for column, weight in zip(_transposed(matrix), weights, strict=True)
    )
    growth = Fraction(math.ceil(max(to_fraction(x.at(field.values)) for x in ratios) * 10**6), 10**6)
    return (weights, ex.Number(growth)) if growth < 1 else None


def _transposed(matrix: RationalMatrix) -> RationalMatrix:
    return list(map(list, zip(*matrix, strict=True)))


def _dot(left: list[RationalFunction], right: list[RationalFunction]) -> RationalFunction:
    return sum((a * b for a, b in zip(left, right, strict=True)), left[0].field.zero)


def _argument(
    system: RationalSystem, region: list[TotalBound], function: tuple[ex.Expr, ex.Expr] | None
) -> Passage:
    """Return the proof in words. `function` is Q with the bound on Q', if there is one."""
    below = ex.Compare((ex.R0, ex.ONE), "<")
    argument: Passage = [
        (
            "The non-negative states with ",
            *series(map(system.stated, region)),
            " form an invariant set, which every solution approaches.",
        )
        if region
        else ("The non-negative states form an invariant set.",),
        (
            "There, each infected compartment grows no faster than it does under the linear equations, of "
            "matrix F − V.",
        ),
    ]
    if function:
        symbol = unused("Q", system.graph.names)
        caveat = "" if ex.R0 in ex.walk(function[1]) else ", at these values,"
        argument += [
            (f"The left Perron vector of the next-generation matrix{caveat} gives",),
            Display(ex.Name(symbol), "=", function[0]),
            Display(ex.Name(f"{symbol}'"), "<=", function[1]),
        ]
    return [
        *argument,
        (
            "So infection dies out if ",
            below,
            ". Without it the other equations are linear and come to rest at the disease-free state. By "
            "LaSalle's invariance principle, that attracts every solution.",
        ),
    ]
