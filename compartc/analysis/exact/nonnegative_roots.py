"""Every non-negative solution of polynomial equations with numbers for coefficients.

Each step splits the problem into cases that cover it, so a search that ends is a proof.

The steps are factoring, the elimination of an unknown that occurs linearly, and resultants (Cox, Little and
O'Shea 2015, Ideals, Varieties, and Algorithms, chapter 3).
"""

from fractions import Fraction
from typing import NamedTuple

import flint

from compartc.analysis.exact.elimination import Pivot, coefficients_in, eliminate, factors, pivots
from compartc.analysis.exact.rational_functions import (
    ExactNumber,
    FunctionField,
    NoFormula,
    Polynomial,
    depends_on,
    to_fraction,
)

_MOST_CASES = 3_000
_LARGEST_RESULTANT = 150  # the product of the two degrees
_LARGEST_COEFFICIENT_BITS = 30_000
_BITS = 320
_NEGLIGIBLE = 1e-50


class _Case(NamedTuple):
    """A branch of the search: `equations` are 0, and none of `nonzero` is."""

    equations: list[Polynomial]
    unknowns: list[int]
    nonzero: list[Polynomial]
    # At least one of these must not be zero.
    wanted: list[Polynomial]
    # Each eliminated unknown, with the equations that give it once later ones are known.
    steps: list[tuple[int, list[Polynomial]]]


class NonNegativeRoots:
    """The non-negative solutions in which one of the unknowns `wanted` is positive, and no `nonzero` is 0.

    `solutions` lists the values of `unknowns` at each isolated one. `is_complete` is false if others may form
    a continuum.
    """

    def __init__(
        self,
        field: FunctionField,
        equations: list[Polynomial],
        nonzero: list[Polynomial],
        unknowns: list[int],
        wanted: list[int],
    ) -> None:
        self.field = field
        self.is_complete = True
        self.solutions: list[list[float]] = []
        nonzero_factors = [factor for polynomial in nonzero for factor in factors(field, polynomial)]
        pending = [_Case(equations, unknowns, nonzero_factors, [field.ring.gen(i) for i in wanted], [])]
        for _ in range(_MOST_CASES):
            if not pending:
                return
            case = pending.pop()
            if not any(case.wanted):
                continue
            if any(case.equations):
                pending += self._split(case)
            elif case.unknowns:
                self.is_complete = False
            else:
                for values in self._back_substitute(case):
                    is_root = all(field.vanishes(equation, values, _NEGLIGIBLE) for equation in equations)
                    if (
                        is_root
                        and any(values[i] for i in wanted)
                        and all(factor(*values) for factor in nonzero)
                    ):
                        self._keep([float(to_fraction(values[i])) for i in unknowns])
        raise NoFormula

    def _keep(self, solution: list[float]) -> None:
        if solution not in self.solutions:
            self.solutions.append(solution)

    def _possible_factors(self, polynomial: Polynomial, case: _Case) -> list[Polynomial]:
        """Return the factors that can be zero when no unknown is negative."""
        if any(
            coefficient.height_bits() > _LARGEST_COEFFICIENT_BITS for coefficient in polynomial.coeffs()[:5]
        ):
            raise NoFormula
        return [
            factor
            for factor in factors(self.field, polynomial)
            if factor not in case.nonzero
            and (not _has_one_sign(factor) or all(self._unknowns_that_can_vanish(factor, case)))
        ]

    def _unknowns_that_can_vanish(self, polynomial: Polynomial, case: _Case) -> list[list[Polynomial]]:
        """Return, for each term, its unknowns that can be zero."""
        terms = (
            [self.field.ring.gen(i) for i in case.unknowns if powers[i]] for powers in polynomial.monoms()
        )
        return [[unknown for unknown in term if unknown not in case.nonzero] for term in terms]

    def _split(self, case: _Case) -> list[_Case]:
        """Return simpler cases that between them hold all the solutions of this one."""
        factor_lists = [self._possible_factors(equation, case) for equation in filter(None, case.equations)]
        if not all(factor_lists):
            return []
        # Keep only the factors that can be 0, each once.
        equations: list[Polynomial] = []
        for factor_list in factor_lists:
            reduced = factor_list[0]
            for factor in factor_list[1:]:
                reduced *= factor
            if reduced not in equations:
                equations.append(reduced)
        case = case._replace(equations=equations)
        # A product is 0 where one of its factors is. An equation x = 0 is simpler still, and goes first.
        shortest_product = min(
            (factor_list for factor_list in factor_lists if len(factor_list) > 1), key=len, default=None
        )
        if shortest_product and not any(
            len(equation) == 1 == equation.total_degree() for equation in equations
        ):
            return _disjoint_cases(case, shortest_product)
        # Terms of one sign add up to 0 only if each is 0, so each has an unknown that is 0.
        for equation in equations:
            if (
                len(equation) > 1
                and _has_one_sign(equation)
                and not any(len(other) == 1 for other in equations)
            ):
                return _disjoint_cases(case, min(self._unknowns_that_can_vanish(equation, case), key=len))
        # Eliminate an unknown that occurs linearly. If its coefficient can be 0, that is a case of its own.
        candidates = pivots(equations, case.unknowns, [])
        for pivot in candidates[:12]:
            if not self._possible_factors(pivot.coefficient, case):
                return self._eliminate(case, pivot)
        if candidates:
            pivot = candidates[0]
            degenerate = [
                pivot.coefficient,
                pivot.remainder,
                *(equation for equation in equations if equation != pivot.equation),
            ]
            regular = case._replace(nonzero=case.nonzero + factors(self.field, pivot.coefficient))
            return [case._replace(equations=degenerate), *self._eliminate(regular, pivot)]
        return [self._by_resultants(case)]

    def _eliminate(self, case: _Case, pivot: Pivot) -> list[_Case]:
        """Return the case with the pivot's unknown eliminated, or no case if that is contradictory."""
        equations, nonzero, wanted = (
            [eliminate(self.field, polynomial, pivot) for polynomial in group]
            for group in (case.equations, case.nonzero, case.wanted)
        )
        if not all(nonzero):
            return []
        nonzero = [factor for polynomial in nonzero for factor in factors(self.field, polynomial)]
        unknowns = [unknown for unknown in case.unknowns if unknown != pivot.unknown]
        return [_Case(equations, unknowns, nonzero, wanted, [*case.steps, (pivot.unknown, [pivot.equation])])]

    def _by_resultants(self, case: _Case) -> _Case:
        """Return the case with an unknown eliminated by resultants.

        These can add spurious solutions, which the final check removes.
        """
        present = [x for x in case.unknowns if any(depends_on(equation, [x]) for equation in case.equations)]
        unknown = min(
            present, key=lambda x: sum(max(equation.degrees()[x], 0) for equation in case.equations)
        )
        involved = sorted((e for e in case.equations if depends_on(e, [unknown])), key=len)
        first, *others = involved
        equations = [equation for equation in case.equations if equation not in involved]
        for other in others:
            spread = sum(depends_on(first + other * 3, [x]) for x in present)
            if first.total_degree() * other.total_degree() * 3 ** max(spread - 2, 0) > _LARGEST_RESULTANT:
                raise NoFormula
            equations.append(first.resultant(other, unknown))
        nonzero = [factor for factor in case.nonzero if not depends_on(factor, [unknown])]
        wanted = (
            [self.field.one.numerator] if any(depends_on(p, [unknown]) for p in case.wanted) else case.wanted
        )
        unknowns = [x for x in case.unknowns if x != unknown]
        return _Case(equations, unknowns, nonzero, wanted, [*case.steps, (unknown, involved)])

    def _back_substitute(self, case: _Case) -> list[list[ExactNumber]]:
        """Return all generators' values at each solution of a finished case, by back-substitution."""
        partial = [list(self.field.values)]
        for unknown, equations in reversed(case.steps):
            partial = [
                [*values[:unknown], root, *values[unknown + 1 :]]
                for values in partial
                for root in self._roots(equations, unknown, values)
            ]
        return partial

    def _roots(
        self, equations: list[Polynomial], unknown: int, values: list[ExactNumber]
    ) -> list[ExactNumber]:
        """Return the non-negative roots in `unknown` of the first equation not trivial at `values`."""
        for equation in equations:
            parts = coefficients_in(equation, unknown)
            coefficients = [
                0 if self.field.vanishes(part, values, _NEGLIGIBLE) else part(*values) for part in parts
            ]
            if any(coefficients):
                return _non_negative_roots(flint.fmpq_poly(coefficients))
        # A vanishing pivot belongs to another case. After a resultant, it is a continuum.
        self.is_complete &= equations[0].degrees()[unknown] == 1
        return []


def _disjoint_cases(case: _Case, options: list[Polynomial]) -> list[_Case]:
    """Return disjoint cases, one for each option: it is zero, and the options before it are not."""
    return [
        case._replace(
            equations=[option, *(e for e in case.equations if e % option)], nonzero=case.nonzero + options[:i]
        )
        for i, option in enumerate(options)
    ]


def _has_one_sign(polynomial: Polynomial) -> bool:
    return len({coefficient > 0 for coefficient in polynomial.coeffs()}) == 1


def _non_negative_roots(polynomial: Polynomial) -> list[ExactNumber]:
    """Return the real roots >= 0. FLINT isolates them, and Newton's method adds digits."""
    roots = []
    for factor, _ in polynomial.factor()[1]:
        if factor.degree() == 1:
            roots.append(_rounded(-factor[0] / factor[1]))
            continue
        for ball, _ in factor.complex_roots():
            if ball.imag.is_zero():
                mantissa, exponent = ball.real.mid().man_exp()
                root = flint.fmpq(mantissa) * flint.fmpq(2) ** int(exponent)
                for _ in range(6):
                    root = _rounded(root - factor(root) / factor.derivative()(root))
                roots.append(root)
    return [root for root in roots if root >= 0]


def _rounded(value: ExactNumber) -> ExactNumber:
    """Return a fraction rounded to `_BITS` significant bits, unless it is short already."""
    if value.height_bits() <= 2 * _BITS:
        return value
    coefficient = Fraction(2) ** (_BITS - value.p.bit_length() + value.q.bit_length())
    rounded = round(to_fraction(value) * coefficient) / coefficient
    return flint.fmpq(rounded.numerator, rounded.denominator)
