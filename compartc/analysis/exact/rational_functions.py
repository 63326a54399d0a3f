"""Exact arithmetic on rational functions (ratios of polynomials, in FLINT), within a budget.

Every operation checks the size of its result beforehand, so none runs long, and is charged by that size. A
generator is a variable of the polynomial ring, known by its index. It stands for a formula (its meaning), and
has a present value.
"""

from __future__ import annotations

import math
from collections import Counter
from fractions import Fraction
from typing import Any

import flint

from compartc.analysis.exact.factored import FactoredFormula, factored_product, is_decimal, plain_sum
from compartc.language import expressions as ex
from compartc.model.evaluate import evaluate

Polynomial = Any  # flint.fmpq_mpoly
ExactNumber = Any  # flint.fmpq

_MOST_TERMS = 3_000
_MOST_PRODUCTS = 400_000
_MOST_SHOWN_TERMS = 150
_MOST_GENERATORS = 1_500


class NoFormula(Exception):
    """There is no closed form, or none within the budget."""


class Budget:
    """An allowance of counted work, so that no result depends on the clock. A unit is about 1 µs."""

    def __init__(self, work: float) -> None:
        self._left = work

    @property
    def is_spent(self) -> bool:
        return self._left < 0

    def spend(self, work: float) -> None:
        self._left -= work

    def check(self, polynomial: Polynomial, cost: float = 1.0) -> None:
        """Charge for an operation on a polynomial. Raise NoFormula if it or the total is too large.

        `cost` is the operation's charge for each term, where generators are few and coefficients short.
        """
        if terms := len(polynomial):
            bits = max(polynomial.coefficient(k).height_bits() for k in (0, terms // 2, terms - 1))
            self.spend(10 + cost * terms * (1 + polynomial.context().nvars() / 50) * (1 + bits / 300))
        if terms > _MOST_TERMS or self.is_spent:
            raise NoFormula

    def times(self, a: Polynomial, b: Polynomial) -> Polynomial:
        """Return the product of two polynomials, and charge for it."""
        if len(a) * len(b) > _MOST_PRODUCTS:
            raise NoFormula
        self.spend(len(a) * len(b) / 20)
        self.check(result := a * b)
        return result


def to_exact(value: float | Fraction) -> ExactNumber:
    """Return the simplest fraction that a float can stand for: 0.1 + 0.2 gives 3/10."""
    if not isinstance(value, Fraction):
        if not math.isfinite(value):
            raise NoFormula
        options = (
            Fraction(f"{value:.13g}"),
            Fraction(value).limit_denominator(10**6),
            Fraction(repr(float(value))),
        )
        value = next(option for option in options if math.isclose(option, value, rel_tol=1e-15))
    return flint.fmpq(value.numerator, value.denominator)


def to_fraction(value: ExactNumber) -> Fraction:
    """Return a FLINT rational number as a Python one."""
    return Fraction(int(value.p), int(value.q))


class RationalFunction:
    """A rational function in lowest terms: `numerator` over `denominator`.

    It is false if it is identically zero, and `float()` gives its value at the generators' present values.
    """

    __slots__ = ("denominator", "field", "numerator")

    def __init__(self, field: FunctionField, numerator: Polynomial, denominator: Polynomial) -> None:
        if denominator.is_zero():
            raise NoFormula
        if not denominator.is_one():
            field.budget.check(numerator, 4)
            common = numerator.gcd(denominator) * denominator.leading_coefficient()
            numerator = numerator / common
            denominator = denominator / common
        self.field = field
        self.numerator = numerator
        self.denominator = denominator

    def __bool__(self) -> bool:
        return not self.numerator.is_zero()

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, RationalFunction)
            and self.numerator == other.numerator
            and self.denominator == other.denominator
        )

    def __neg__(self) -> RationalFunction:
        return RationalFunction(self.field, -self.numerator, self.denominator)

    def __add__(self, other: RationalFunction) -> RationalFunction:
        if not (self and other):
            return self or other
        common = self.denominator.gcd(other.denominator)
        times = self.field.budget.times
        mine = self.denominator / common
        theirs = other.denominator / common
        return RationalFunction(
            self.field,
            times(self.numerator, theirs) + times(other.numerator, mine),
            times(self.denominator, theirs),
        )

    def __sub__(self, other: RationalFunction) -> RationalFunction:
        return self + -other

    def __mul__(self, other: RationalFunction) -> RationalFunction:
        times = self.field.budget.times
        return RationalFunction(
            self.field, times(self.numerator, other.numerator), times(self.denominator, other.denominator)
        )

    def __truediv__(self, other: RationalFunction) -> RationalFunction:
        return self * RationalFunction(self.field, other.denominator, other.numerator)

    def __pow__(self, exponent: int) -> RationalFunction:
        result = self.field.one
        for _ in range(abs(exponent)):
            result = result * self if exponent > 0 else result / self
        return result

    def __float__(self) -> float:
        return float(to_fraction(self.at(self.field.values)))

    def at(self, values: list[ExactNumber]) -> ExactNumber:
        """Return the exact value at these values of the generators. Raise NoFormula at a pole."""
        if not (denominator := self.denominator(*values)):
            raise NoFormula
        return self.numerator(*values) / denominator

    def derivative(self, generator: int) -> RationalFunction:
        """Return the partial derivative with respect to a generator."""
        times, numerator, denominator = self.field.budget.times, self.numerator, self.denominator
        if not depends_on(denominator, [generator]):
            return RationalFunction(self.field, numerator.derivative(generator), denominator)
        above = times(numerator.derivative(generator), denominator) - times(
            numerator, denominator.derivative(generator)
        )
        return RationalFunction(self.field, above, times(denominator, denominator))

    def depends_on(self, generators: list[int]) -> bool:
        """Return whether it depends on any of these generators."""
        return depends_on(self.numerator, generators) or depends_on(self.denominator, generators)

    @property
    def is_number(self) -> bool:
        return self.numerator.is_constant() and self.denominator.is_constant()


def depends_on(polynomial: Polynomial, generators: list[int]) -> bool:
    """Return whether the polynomial depends on any of these generators."""
    degrees = polynomial.degrees()
    return any(degrees[i] > 0 for i in generators)


class FunctionField:
    """A field of rational functions, whose generators are assigned as they are needed.

    Generator i stands for the formula `meanings[i]`, such as a name or `exp(-mu * tau)`, and has the present
    value `values[i]`.
    """

    def __init__(self, size: int, budget: Budget) -> None:
        if size > _MOST_GENERATORS:
            raise NoFormula
        self.budget = budget
        self.ring = flint.fmpq_mpoly_ctx.get(("x", size + 1), "lex")
        self.meanings: list[ex.Expr] = []
        self.values: list[ExactNumber] = [flint.fmpq(1)] * (size + 1)
        self._indices: dict[ex.Expr, int] = {}
        self._factors: dict[str, tuple[ExactNumber, list[tuple[Polynomial, int]]]] = {}
        self.zero = self.number(0.0)
        self.one = self.number(1.0)

    def number(self, value: float | Fraction) -> RationalFunction:
        return self.from_polynomial(self.ring.constant(to_exact(value)))

    def from_polynomial(self, polynomial: Polynomial) -> RationalFunction:
        """Return a polynomial as a rational function."""
        return RationalFunction(self, polynomial, self.ring.constant(1))

    def index_of(self, meaning: ex.Expr, value: float = 1.0) -> int:
        """Return the index of the generator for a formula. A new one is given `value`."""
        if meaning not in self._indices:
            if len(self.meanings) == len(self.values):
                raise NoFormula
            self._indices[meaning] = len(self.meanings)
            self.values[len(self.meanings)] = to_exact(value)
            self.meanings.append(meaning)
        return self._indices[meaning]

    def generator(self, meaning: ex.Expr, value: float = 1.0) -> RationalFunction:
        """Return the generator for a formula, as a rational function. A new one is given `value`."""
        return self.from_polynomial(self.ring.gen(self.index_of(meaning, value)))

    def vanishes(
        self, polynomial: Polynomial, values: list[ExactNumber] | None = None, within: float = 1e-8
    ) -> bool:
        """Return whether the terms cancel at the values, to the relative tolerance `within`."""
        values = values or self.values
        sizes = self.ring.from_dict({powers: abs(coefficient) for powers, coefficient in polynomial.terms()})
        return bool(abs(polynomial(*values)) <= to_exact(within) * sizes(*map(abs, values)))

    def formula(self, value: RationalFunction) -> ex.Expr:
        """Return a rational function as an expression in the generators' meanings, factored."""
        return self.factored(value).formula()

    def factored(self, value: RationalFunction) -> FactoredFormula:
        return factored_product(
            [self._factored(value.numerator), self._factored(value.denominator).raised(-1)]
        )

    def _factored(self, polynomial: Polynomial) -> FactoredFormula:
        """Return a polynomial as a number times powers of its irreducible factors."""
        self.budget.check(polynomial, 40)
        if (text := str(polynomial)) not in self._factors:  # the same sums recur in each entry of a matrix
            self._factors[text] = polynomial.factor()
        coefficient, factors = self._factors[text]
        parts = [FactoredFormula(to_fraction(coefficient))]
        for factor, power in sorted(factors, key=lambda item: item[0].monomial(0), reverse=True):
            if len(factor) == 1:
                parts.append(
                    FactoredFormula(Fraction(1), ((self.meanings[factor.degrees().index(1)], int(power)),))
                )
            else:
                unit = self._unit(factor)
                parts.append(
                    FactoredFormula(to_fraction(unit), ((self._sum(factor / unit), 1),)).raised(int(power))
                )
        return factored_product(parts)

    def _unit(self, factor: Polynomial) -> ExactNumber:
        """Return the divisor that makes a sum positive, and read `mu + 0.1`, not `10 * mu + 1`."""
        coefficients = [coefficient for powers, coefficient in factor.terms() if any(powers)]
        constant = factor.coefficient(len(factor) - 1) if len(coefficients) < len(factor) else 0
        unit = Counter(sorted(map(abs, coefficients))).most_common(1)[0][0]
        is_plain = not constant and max(map(abs, coefficients)) < 10
        if is_plain or not all(
            is_decimal(to_fraction(coefficient / unit)) for coefficient in factor.coeffs()
        ):
            unit = flint.fmpq(1)
        sign_giver = factor(*self.values) or constant or coefficients[0]  # the first that is not zero
        return -unit if sign_giver < 0 else unit

    def _sum(self, polynomial: Polynomial) -> ex.Expr:
        """Return a polynomial as a sum, grouping the terms that share the commonest generator first."""
        if len(polynomial) > _MOST_SHOWN_TERMS:
            raise NoFormula
        terms = dict(polynomial.terms())
        parts = []
        while terms:
            counts = Counter(i for powers in terms for i, power in enumerate(powers) if power)
            commonest, count = counts.most_common(1)[0] if counts else (0, 0)
            gathered = [powers for powers in terms if powers[commonest]] if count > 1 else [next(iter(terms))]
            parts.append(
                self._factored(self.ring.from_dict({powers: terms.pop(powers) for powers in gathered}))
            )
        return plain_sum(part.formula() for part in parts)


def with_factors_as_generators(
    field: FunctionField, values: list[RationalFunction]
) -> tuple[FunctionField, list[RationalFunction]]:
    """Return a new field in which each factor is one generator, and the values in that field.

    A sum that has become a generator is never multiplied out.
    """
    known = {
        meaning: float(to_fraction(value))
        for meaning, value in zip(field.meanings, field.values, strict=False)
    }

    def value_of(formula: ex.Expr) -> ex.Expr:
        return ex.exact(known[formula]) if formula in known else ex.map_operands(formula, value_of)

    factored = [field.factored(value) for value in values]
    bases = {base for value in factored for base, _ in value.powers}
    new_field = FunctionField(len(bases) + 1, field.budget)
    for meaning in field.meanings:  # the old generators keep their order
        if meaning in bases:
            new_field.index_of(meaning, known[meaning])
    results = []
    for value in factored:
        results.append(new_field.number(value.coefficient))
        for base, power in value.powers:
            results[-1] *= new_field.generator(base, evaluate(value_of(base))) ** power
    return new_field, results
