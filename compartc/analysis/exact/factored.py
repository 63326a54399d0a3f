"""Formulas as products of factors, the form in which an author writes them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from fractions import Fraction
from typing import NamedTuple

from compartc.language import expressions as ex


class FactoredFormula(NamedTuple):
    """A number times powers of formulas."""

    coefficient: Fraction
    powers: tuple[tuple[ex.Expr, int], ...] = ()

    @classmethod
    def of(cls, formula: ex.Expr) -> FactoredFormula:
        """Return a formula split into the factors that it is written with."""
        match formula:
            case ex.Number(value):
                return cls(value)
            case ex.Minus((operand,)):
                return factored_product([cls(Fraction(-1)), cls.of(operand)])
            case ex.Product():
                below = (cls.of(factor).raised(-1) for factor in formula.denominators)
                return factored_product([*map(cls.of, formula.numerators), *below])
            case ex.Power((base, ex.Number(exponent))) if exponent.denominator == 1 and abs(exponent) < 20:
                return cls.of(base).raised(int(exponent))
        return cls(Fraction(1), ((formula, 1),))

    def raised(self, exponent: int) -> FactoredFormula:
        return FactoredFormula(
            self.coefficient**exponent, tuple((factor, power * exponent) for factor, power in self.powers)
        )

    def formula(self) -> ex.Expr:
        """Return the product as an expression, arranged as an author would write it."""
        if not self.coefficient:
            return ex.ZERO
        for i, (factor, power) in enumerate(self.powers):
            # A minus sign is absorbed by a difference: -(a - b) is b - a.
            if self.coefficient < 0 and power == 1 and isinstance(factor, ex.Sum) and _is_difference(factor):
                turned = plain_sum(
                    t.operands[0] if isinstance(t, ex.Minus) else ex.Minus((t,)) for t in factor.operands
                )
                return FactoredFormula(
                    -self.coefficient, (*self.powers[:i], (turned, 1), *self.powers[i + 1 :])
                ).formula()
        size = abs(self.coefficient)
        if not is_decimal(size) and max(size.as_integer_ratio()) > 10**6:
            size = Fraction(f"{float(size):.15g}")
        # 0.25 * x and x / 3, but not x / 4 / 0.3.
        numerator, denominator = (
            (size, 1) if is_decimal(size) and size.numerator != 1 else size.as_integer_ratio()
        )
        above: list[ex.Expr] = [ex.Number(Fraction(numerator))] if numerator != 1 else []
        below: list[ex.Expr] = [ex.Number(Fraction(denominator))] if denominator != 1 else []
        for factor, power in sorted(self.powers, key=lambda item: isinstance(item[0], ex.Operation)):
            raised = factor if abs(power) == 1 else ex.Power((factor, ex.Number(Fraction(abs(power)))))
            (above if power > 0 else below).append(raised)
        # A sum of fractions follows the common factor: b / k * (p / g + q / d).
        last = [factor for factor in above if below and _has_fractions(factor)]
        divisors = [ex.multiply(below)] if below else []
        whole: ex.Expr
        if not self.powers and is_decimal(size):
            whole = ex.Number(size)
        elif len(last) < len(above):
            first = ex.multiply([factor for factor in above if factor not in last], divisors)
            whole = ex.multiply([first, *last])
        else:
            whole = ex.multiply(above, divisors)
        return ex.Minus((whole,)) if self.coefficient < 0 else whole


def _is_difference(total: ex.Sum) -> bool:
    """Return whether a sum ends in a subtraction. A share such as 1 - p does not count."""
    return isinstance(total.operands[-1], ex.Minus) and not isinstance(total.operands[0], ex.Number)


def _has_fractions(factor: ex.Expr) -> bool:
    return isinstance(factor, ex.Sum) and any(getattr(node, "denominators", ()) for node in ex.walk(factor))


def is_decimal(value: Fraction) -> bool:
    """Return whether a fraction can be written exactly with at most 20 decimal places."""
    return 10**20 % value.denominator == 0


def factored_product(factors: Iterable[FactoredFormula]) -> FactoredFormula:
    coefficient = Fraction(1)
    powers = Counter[ex.Expr]()
    for factor in factors:
        coefficient *= factor.coefficient
        for base, power in factor.powers:
            powers[base] += power
    return FactoredFormula(
        coefficient, tuple((base, power) for base, power in powers.items() if power and coefficient)
    )


def plain_sum(formulas: Iterable[ex.Expr]) -> ex.Expr:
    """Return the sum, with constants first and subtractions last. A sum among the terms stays whole."""
    terms = (term for term in formulas if term != ex.ZERO)
    return ex.add(
        sorted(terms, key=lambda term: (isinstance(term, ex.Minus), not isinstance(term, ex.Number)))
    )


def factored_sum(terms: Iterable[FactoredFormula]) -> FactoredFormula:
    """Return the sum, with the factors that all terms share taken out."""
    terms = [term for term in terms if term.coefficient]
    if len(terms) < 2:
        return terms[0] if terms else FactoredFormula(Fraction(0))
    powers = [dict(term.powers) for term in terms]
    shared = tuple(
        (base, min((each[base] for each in powers), key=abs))
        for base, power in terms[0].powers
        if all(each.get(base, 0) * power > 0 for each in powers)
    )
    common = FactoredFormula(min(abs(term.coefficient) for term in terms), shared)
    if not all(is_decimal(term.coefficient / common.coefficient) for term in terms):
        common = FactoredFormula(Fraction(1), shared)
    rest = plain_sum(factored_product([term, common.raised(-1)]).formula() for term in terms)
    return factored_product([common, FactoredFormula.of(rest)])


def length(formula: ex.Expr) -> int:
    """Return the number of names and numbers in a formula."""
    return sum(not getattr(node, "operands", ()) for node in ex.walk(formula))


def polynomial_in(variable: ex.Expr, coefficients: list[ex.Expr]) -> ex.Expr:
    """Return the polynomial with the coefficients `coefficients`, from that of the highest power."""
    terms = []
    for power, coefficient in zip(range(len(coefficients) - 1, -1, -1), coefficients, strict=True):
        if coefficient == ex.ZERO:
            continue
        size = coefficient.operands[0] if isinstance(coefficient, ex.Minus) else coefficient
        factors = [] if size == ex.ONE else [size]
        if power == 1:
            factors.append(variable)
        elif power > 1:
            factors.append(ex.Power((variable, ex.exact(power))))
        term = ex.multiply(factors)
        terms.append(ex.Minus((term,)) if isinstance(coefficient, ex.Minus) else term)
    return ex.add(terms)
