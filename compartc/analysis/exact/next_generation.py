"""F, V, the next-generation matrix and R0 as formulas (van den Driessche and Watmough 2002)."""

import contextlib
import functools
import itertools
import random
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import NamedTuple

import flint
import numpy as np

from compartc.analysis.exact.expander import Dual, Expander, State
from compartc.analysis.exact.factored import (
    FactoredFormula,
    factored_product,
    factored_sum,
    length,
    plain_sum,
)
from compartc.analysis.exact.linear_algebra import FormulaMatrix, RationalMatrix, rank_factors, solve_m_matrix
from compartc.analysis.exact.rational_functions import (
    Budget,
    NoFormula,
    RationalFunction,
    with_factors_as_generators,
)
from compartc.analysis.frozen_model import FrozenModel
from compartc.analysis.matrices import irreducible_blocks
from compartc.language import expressions as ex

_MOST_INFECTED = 60
_LONGEST_FORMULA = 1_500


class Subsystem(NamedTuple):
    """A route of transmission or a strain: its compartments, and its own reproduction number."""

    compartments: list[str]
    formula: ex.Expr


def at_disease_free(
    frozen: FrozenModel, budget: Budget, dfe: dict[str, ex.Expr], state: Callable[[], State]
) -> Expander:
    """Return an expander bound to the disease-free state.

    A compartment without a formula in `dfe` stands as `dfe(X)`, unless it is known to be empty.
    """
    expander = Expander(frozen, budget, state)
    for name in frozen.infection.active:
        is_empty = name in frozen.infection.returned and name not in dfe
        formula = ex.ZERO if is_empty else dfe.get(name, ex.Summary((), "dfe", name))
        expander.bind(name, expander(formula))
    return expander


def linearise(
    expander: Expander, infected: list[str], new_flows: Sequence[int]
) -> tuple[RationalMatrix, RationalMatrix]:
    """Return F and V: the Jacobians of new infections and of net outflows, where `infected` are 0.

    `new_flows` are the indices of the flows that count as new infections.
    """
    for name in infected:
        expander.bind(name, expander.field.zero, varies=True)
    new: dict[str, list[tuple[RationalFunction, Dual]]] = {name: [] for name in infected}
    transfers: dict[str, list[tuple[RationalFunction, Dual]]] = {name: [] for name in infected}
    for k, flow in enumerate(expander.graph.flows):
        for name, change in flow.changes.items():
            if name in new and change > 0 and k in new_flows:
                new[name].append((expander.field.number(change), expander.dual(flow.rate)))
            elif name in new:
                transfers[name].append((expander.field.number(-change), expander.dual(flow.rate)))
    partials = [
        expander.combine(terms, expander.field.zero).partials
        for terms in (*new.values(), *transfers.values())
    ]
    rows = [[row.get(name, expander.field.zero) for name in infected] for row in partials]
    return rows[: len(new)], rows[len(new) :]


class SymbolicNextGeneration:
    """The next-generation method in symbols, for an expander at the disease-free state."""

    def __init__(
        self, expander: Expander, infected: Sequence[str] = (), new_flows: Sequence[int] = ()
    ) -> None:
        """Linearise, by default in all the infected compartments and with the model's own new infections."""
        infection = expander.frozen.infection
        self._expander = expander
        self.infected = list(infected or infection.infected)
        count = len(self.infected)
        if count > _MOST_INFECTED:
            raise NoFormula
        new, transfers = linearise(expander, self.infected, new_flows or infection.new_flows)
        _require_assumptions(
            *(np.array([list(map(float, row)) for row in matrix]) for matrix in (new, transfers))
        )
        self._field, entries = with_factors_as_generators(
            expander.field, [entry for row in new + transfers for entry in row]
        )
        rows = [entries[i : i + count] for i in range(0, len(entries), count)]
        self._new = rows[:count]
        self._transfers = rows[count:]

    def matrices(self) -> tuple[FormulaMatrix, FormulaMatrix]:
        """Return F and V."""
        new, transfers = (
            [list(map(self._field.formula, row)) for row in m] for m in (self._new, self._transfers)
        )
        return new, transfers

    def next_generation(self) -> FormulaMatrix:
        """Return the next-generation matrix, F V⁻¹."""
        field = self._field
        count = len(self.infected)
        inverse = solve_m_matrix(
            self._transfers, [[field.number(float(i == j)) for j in range(count)] for i in range(count)]
        )
        return [
            [factored_sum(self._contributions(row, inverse, j).values()).formula() for j in range(count)]
            for row in self._new
        ]

    def r0(self) -> tuple[ex.Expr, list[Subsystem]]:
        """Return the formula of R0, and its routes of transmission or else its competing strains.

        The list is empty unless there are several. With F = C R, the matrix R V⁻¹ C has the same spectral
        radius as F V⁻¹, and only a row for each kind of new infection. It is the next-generation matrix with
        small domain of Diekmann, Heesterbeek and Roberts (2010).
        """
        infection_rates, entry_shares = rank_factors(self._field, self._new)  # R and C
        sojourn_times = solve_m_matrix(self._transfers, entry_shares)  # V⁻¹ C
        kinds = range(len(infection_rates))
        # Each entry of R V⁻¹ C, as a term for each compartment that contributes to it.
        terms = [[self._contributions(row, sojourn_times, j) for j in kinds] for row in infection_rates]
        small = [[factored_sum(entry.values()) for entry in row] for row in terms]
        blocks = [
            block
            for block in irreducible_blocks([entry.coefficient for entry in row] for row in small)
            if len(block) > 1 or small[block[0]][block[0]].coefficient
        ]
        parts = []
        for block in blocks:
            has_rank_two = functools.partial(self._has_rank_two, infection_rates, sojourn_times, block)
            radius = _spectral_radius([[small[i][j] for j in block] for i in block], has_rank_two)
            names = [x for x in self.infected if any(x in terms[i][j] for i in block for j in block)]
            parts.append(Subsystem(names, radius))
        distinct = tuple(dict.fromkeys(part.formula for part in parts)) or (ex.ZERO,)
        formula = ex.Call(distinct, "max") if len(distinct) > 1 else distinct[0]
        if length(formula) > _LONGEST_FORMULA:
            raise NoFormula
        if len(blocks) == 1 and len(blocks[0]) == 1:  # one kind of new infection: R0 is a sum over routes
            (kind,) = blocks[0]
            parts = [Subsystem([name], route.formula()) for name, route in terms[kind][kind].items()]
        return formula, parts if len(parts) > 1 else []

    def _contributions(
        self, row: list[RationalFunction], times: RationalMatrix, column: int
    ) -> dict[str, FactoredFormula]:
        """Return each compartment's rate of infecting times the time spent in it, if not 0.

        `row` holds the rates, and that column of `times` the times.
        """
        terms = {
            name: rate * spent[column] for name, rate, spent in zip(self.infected, row, times, strict=True)
        }
        return {name: self._simplified(self._field.factored(term)) for name, term in terms.items() if term}

    def _simplified(self, term: FactoredFormula) -> FactoredFormula:
        """Return a term with differences multiplied out where that is shorter.

        For example, (g + m) * (r + m) - g * r is m * (g + r + m).
        """
        factors = [FactoredFormula(term.coefficient)]
        for base, power in term.powers:
            shortest = base
            if isinstance(base, ex.Sum) and isinstance(base.operands[-1], ex.Minus) and 4 < length(base) < 80:
                with contextlib.suppress(NoFormula):
                    shortest = min(base, self._expander.field.formula(self._expander(base)), key=_complexity)
            factors.append(FactoredFormula.of(shortest).raised(power))
        return factored_product(factors)

    def _has_rank_two(self, sources: RationalMatrix, times: RationalMatrix, block: list[int]) -> bool:
        """Return whether a block of sources × times has rank 2 or less, at a random point."""
        generator = random.Random(0)
        values = [flint.fmpq(generator.randrange(1, 10**9)) for _ in self._field.values]
        left = flint.fmpq_mat([[entry.at(values) for entry in sources[i]] for i in block])
        return bool(
            (left * flint.fmpq_mat([[row[j].at(values) for j in block] for row in times])).rank() <= 2
        )


def _complexity(formula: ex.Expr) -> int:
    """Return a formula's length, with a penalty for each minus sign."""
    return length(formula) + 4 * sum(isinstance(node, ex.Minus) for node in ex.walk(formula))


def _require_assumptions(new: np.ndarray, transfers: np.ndarray) -> None:
    """Raise NoFormula unless F is non-negative and V is a non-singular M-matrix.

    The numerical analysis tells the user what is wrong.
    """
    between = transfers - np.diag(transfers.diagonal())
    rates = np.linalg.eigvals(transfers)
    if new.min() < 0 or between.max() > 0 or rates.real.min() <= 1e-13 * np.abs(rates).max():
        raise NoFormula


def _spectral_radius(matrix: list[list[FactoredFormula]], has_rank_two: Callable[[], bool]) -> ex.Expr:
    """Return a formula for the spectral radius of an irreducible, non-negative matrix.

    There is one if the matrix is a single cycle, or has a rank of at most two.
    """
    count = len(matrix)
    entries = [entry for row in matrix for entry in row if entry.coefficient]
    if len(entries) == count:  # one cycle, such as host to vector to host
        around = factored_product(entries).formula()
        if count < 3:
            return around if count == 1 else ex.Call((around,), "sqrt")
        return ex.Power((around, ex.multiply([ex.ONE], [ex.exact(count)])))
    if count > 2 and not has_rank_two():
        raise NoFormula
    pairs = list(itertools.combinations(range(count), 2))
    loops = [factored_product([matrix[i][j], matrix[j][i]]) for i, j in pairs]
    diagonal = [matrix[i][i].formula() for i in range(count) if matrix[i][i].coefficient]
    if not diagonal:
        return ex.Call((factored_sum(loops).formula(),), "sqrt")
    if count == 2:
        spread = ex.add([diagonal[0], *(ex.Minus((term,)) for term in diagonal[1:])])
    else:
        spread = plain_sum(diagonal)
        loops += [
            factored_product([FactoredFormula(Fraction(-1)), matrix[i][i], matrix[j][j]]) for i, j in pairs
        ]
    discriminant = plain_sum(
        [
            ex.Power((spread, ex.exact(2))),
            factored_product([FactoredFormula(Fraction(4)), factored_sum(loops)]).formula(),
        ]
    )
    return ex.multiply([plain_sum([*diagonal, ex.Call((discriminant,), "sqrt")])], [ex.exact(2)])
