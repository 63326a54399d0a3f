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

from compartc.analysis.exact.expand import Dual, Expander, State
from compartc.analysis.exact.factored import FactoredFormula, length, plain_sum, product, total
from compartc.analysis.exact.field import Budget, NoFormula, Rational, with_sums_named
from compartc.analysis.exact.linear_algebra import FormulaMatrix, RationalMatrix, rank_factors, solve_m_matrix
from compartc.analysis.frozen_model import FrozenModel
from compartc.analysis.matrices import coupled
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
    expand = Expander(frozen, budget, state)
    for name in frozen.infection.active:
        is_empty = name in frozen.infection.returned and name not in dfe
        formula = ex.ZERO if is_empty else dfe.get(name, ex.Summary((), "dfe", name))
        expand.bind(name, expand(formula))
    return expand


def linearise(
    expand: Expander, infected: list[str], new_flows: Sequence[int]
) -> tuple[RationalMatrix, RationalMatrix]:
    """Return F and V: the Jacobians of new infections and of net outflows, where `infected` are 0.

    `new_flows` are the indices of the flows that count as new infections.
    """
    for name in infected:
        expand.bind(name, expand.field.zero, varies=True)
    new: dict[str, list[tuple[Rational, Dual]]] = {name: [] for name in infected}
    transfers: dict[str, list[tuple[Rational, Dual]]] = {name: [] for name in infected}
    for k, flow in enumerate(expand.graph.flows):
        for name, change in flow.changes.items():
            if name in new and change > 0 and k in new_flows:
                new[name].append((expand.field.number(change), expand.dual(flow.rate)))
            elif name in new:
                transfers[name].append((expand.field.number(-change), expand.dual(flow.rate)))
    slopes = [
        expand.combine(terms, expand.field.zero).slopes for terms in (*new.values(), *transfers.values())
    ]
    rows = [[row.get(name, expand.field.zero) for name in infected] for row in slopes]
    return rows[: len(new)], rows[len(new) :]


class SymbolicNextGeneration:
    """The next-generation method in symbols, for an expander at the disease-free state."""

    def __init__(self, expand: Expander, infected: Sequence[str] = (), new_flows: Sequence[int] = ()) -> None:
        """The defaults are all infected compartments, and the model's own new infections."""
        infection = expand.frozen.infection
        self._expand, self.infected = expand, list(infected or infection.infected)
        count = len(self.infected)
        if count > _MOST_INFECTED:
            raise NoFormula
        new, transfers = linearise(expand, self.infected, new_flows or infection.new_flows)
        _require_assumptions(
            *(np.array([list(map(float, row)) for row in matrix]) for matrix in (new, transfers))
        )
        self._field, entries = with_sums_named(
            expand.field, [entry for row in new + transfers for entry in row]
        )
        rows = [entries[i : i + count] for i in range(0, len(entries), count)]
        self._new, self._transfers = rows[:count], rows[count:]

    def matrices(self) -> tuple[FormulaMatrix, FormulaMatrix]:
        """Return F and V."""
        new, transfers = (
            [list(map(self._field.formula, row)) for row in m] for m in (self._new, self._transfers)
        )
        return new, transfers

    def next_generation(self) -> FormulaMatrix:
        """Return the next-generation matrix, F V⁻¹."""
        field, count = self._field, len(self.infected)
        inverse = solve_m_matrix(
            self._transfers, [[field.number(float(i == j)) for j in range(count)] for i in range(count)]
        )
        return [
            [total(self._routes(row, inverse, j).values()).formula() for j in range(count)]
            for row in self._new
        ]

    def r0(self) -> tuple[ex.Expr, list[Subsystem]]:
        """Return the formula of R0, and its routes of transmission or else its competing strains.

        The list is empty unless there are several.
        """
        sources, entries = rank_factors(self._field, self._new)
        times = solve_m_matrix(self._transfers, entries)
        routes = [[self._routes(row, times, j) for j in range(len(sources))] for row in sources]
        small = [[total(entry.values()) for entry in row] for row in routes]
        parts = []
        for block in coupled([entry.scale for entry in row] for row in small):
            if len(block) > 1 or small[block[0]][block[0]].scale:
                is_low = functools.partial(self._has_rank_two, sources, times, block)
                names = [x for x in self.infected if any(x in routes[i][j] for i in block for j in block)]
                parts.append(
                    Subsystem(names, _spectral_radius([[small[i][j] for j in block] for i in block], is_low))
                )
                last = block
        distinct = tuple(dict.fromkeys(part.formula for part in parts)) or (ex.ZERO,)
        formula = ex.Call(distinct, "max") if len(distinct) > 1 else distinct[0]
        if length(formula) > _LONGEST_FORMULA:
            raise NoFormula
        if len(parts) == 1 and len(last) == 1:
            parts = [Subsystem([name], route.formula()) for name, route in routes[last[0]][last[0]].items()]
        return formula, parts if len(parts) > 1 else []

    def _routes(self, row: list[Rational], times: RationalMatrix, column: int) -> dict[str, FactoredFormula]:
        """Return each compartment's rate of infecting times the time spent in it, if not 0.

        `row` holds the rates, and that column of `times` the times.
        """
        terms = {
            name: rate * spent[column] for name, rate, spent in zip(self.infected, row, times, strict=True)
        }
        return {name: self._tidied(self._field.factored(term)) for name, term in terms.items() if term}

    def _tidied(self, term: FactoredFormula) -> FactoredFormula:
        """Return a term with differences multiplied out where that is shorter.

        For example, (g + m) * (r + m) - g * r is m * (g + r + m).
        """
        factors = [FactoredFormula(term.scale)]
        for base, power in term.powers:
            shortest = base
            if isinstance(base, ex.Sum) and isinstance(base.operands[-1], ex.Minus) and 4 < length(base) < 80:
                with contextlib.suppress(NoFormula):
                    shortest = min(base, self._expand.field.formula(self._expand(base)), key=_awkwardness)
            factors.append(FactoredFormula.of(shortest).raised(power))
        return product(factors)

    def _has_rank_two(self, sources: RationalMatrix, times: RationalMatrix, block: list[int]) -> bool:
        """Return whether a block of sources × times has rank 2 or less, at a random point."""
        generator = random.Random(0)
        values = [flint.fmpq(generator.randrange(1, 10**9)) for _ in self._field.values]
        left = flint.fmpq_mat([[entry.at(values) for entry in sources[i]] for i in block])
        return bool(
            (left * flint.fmpq_mat([[row[j].at(values) for j in block] for row in times])).rank() <= 2
        )


def _awkwardness(formula: ex.Expr) -> int:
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
    entries = [entry for row in matrix for entry in row if entry.scale]
    if len(entries) == count:  # one cycle, such as host to vector to host
        around = product(entries).formula()
        if count < 3:
            return around if count == 1 else ex.Call((around,), "sqrt")
        return ex.Power((around, ex.multiply([ex.ONE], [ex.exact(count)])))
    if count > 2 and not has_rank_two():
        raise NoFormula
    pairs = list(itertools.combinations(range(count), 2))
    loops = [product([matrix[i][j], matrix[j][i]]) for i, j in pairs]
    diagonal = [matrix[i][i].formula() for i in range(count) if matrix[i][i].scale]
    if not diagonal:
        return ex.Call((total(loops).formula(),), "sqrt")
    if count == 2:
        spread = ex.add([diagonal[0], *(ex.Minus((term,)) for term in diagonal[1:])])
    else:
        spread = plain_sum(diagonal)
        loops += [product([FactoredFormula(Fraction(-1)), matrix[i][i], matrix[j][j]]) for i, j in pairs]
    discriminant = plain_sum(
        [ex.Power((spread, ex.exact(2))), product([FactoredFormula(Fraction(4)), total(loops)]).formula()]
    )
    return ex.multiply([plain_sum([*diagonal, ex.Call((discriminant,), "sqrt")])], [ex.exact(2)])
