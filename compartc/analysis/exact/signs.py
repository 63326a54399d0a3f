"""Signs that hold throughout a region, certified in exact arithmetic.

A polynomial whose coefficients all have one sign has that sign wherever its generators are positive. A
simplex is first mapped onto such generators, as in the Bernstein form.

Such a certificate is of the kind of Pólya's theorem on positive forms (Hardy, Littlewood and Pólya 1952,
Inequalities, section 2.24).
"""

from collections.abc import Sequence
from typing import NamedTuple

from compartc.analysis.exact.expander import Expander
from compartc.analysis.exact.rational_functions import (
    ExactNumber,
    FunctionField,
    Polynomial,
    RationalFunction,
    depends_on,
)
from compartc.language import expressions as ex
from compartc.model.functions import function_called


class Simplex(NamedTuple):
    """The region where some generators add up to at most `total`, or if `is_exact` to exactly that.

    `total` is positive.
    """

    generators: list[int]
    total: RationalFunction
    is_exact: bool = False


class SignProver:
    """Proves the signs of rational functions, where the generators are positive and within simplices."""

    def __init__(self, field: FunctionField, simplices: Sequence[Simplex] = ()) -> None:
        """Keep the region. A simplex must come before those of the generators that its total depends on."""
        self._field = field
        self._simplices = list(simplices)

    def within(self, simplices: Sequence[Simplex]) -> "SignProver":
        """Return a prover for the part of the region that also lies in these simplices."""
        return SignProver(self._field, [*simplices, *self._simplices])

    def __call__(self, value: RationalFunction) -> int | None:
        """Return the sign (1, -1 or 0) throughout the region's interior, or None if none is proved."""
        numerator = self._of_polynomial(value.numerator)
        denominator = self._of_polynomial(value.denominator)
        return None if numerator is None or not denominator else numerator * denominator

    def is_nonnegative(self, value: RationalFunction) -> bool:
        """Return whether the value is proved to be at least 0 throughout the region."""
        return self(value) in (0, 1)

    def _of_polynomial(self, polynomial: Polynomial) -> int | None:
        """Return the common sign of the coefficients, mapping one simplex after another, or None."""
        field = self._field
        doubtful = [
            i for i, meaning in enumerate(field.meanings) if not _is_positive(meaning, field.values[i])
        ]
        if depends_on(polynomial, doubtful):
            return None
        for simplex in [None, *self._simplices]:
            if simplex:
                polynomial = self._on_orthant(polynomial, simplex)
            signs = {1 if coefficient > 0 else -1 for coefficient in polynomial.coeffs()}
            if len(signs) < 2:
                return signs.pop() if signs else 0
        return None

    def _on_orthant(self, polynomial: Polynomial, simplex: Simplex) -> Polynomial:
        """Return a positive multiple of the polynomial, with the simplex mapped to the orthant.

        Each generator u of the simplex is replaced by total * u / (sum of u + 1). The 1 is the slack, and is
        left out if the simplex is full.
        """
        if not depends_on(polynomial, simplex.generators):
            return polynomial
        ring, times, total = self._field.ring, self._field.budget.times, simplex.total
        by_degree: dict[int, dict[tuple[int, ...], ExactNumber]] = {}
        for powers, coefficient in polynomial.terms():
            by_degree.setdefault(sum(int(powers[i]) for i in simplex.generators), {})[powers] = coefficient
        sign = -1 if total.denominator(*self._field.values) < 0 else 1
        whole = times(
            sum(map(ring.gen, simplex.generators), ring.constant(int(not simplex.is_exact))),
            sign * total.denominator,
        )
        result = ring.constant(0)
        power = ring.constant(1)
        for degree in range(max(by_degree) + 1):
            result = times(result, whole) + times(ring.from_dict(by_degree.get(degree, {})), power)
            power = times(power, sign * total.numerator)
        return result


def _is_positive(meaning: ex.Expr, value: ExactNumber) -> bool:
    """Return whether a generator is taken to be positive.

    A name is taken to keep its present sign. Of functions, only smooth ones that are never negative do.
    """
    if isinstance(meaning, ex.Call):
        function = function_called(meaning)
        if not (function and function.is_smooth and function.is_never_negative):
            return False
    return bool(value >= 0)


def proportion_simplices(expander: Expander) -> list[Simplex]:
    """Return a simplex for each set of parameters used as proportions, as p and q in `1 - p - q`."""
    graph, field, values = expander.graph, expander.field, expander.frozen.parameters
    groups = []
    for node in graph.nodes(*graph.dynamic_formulas()):
        if isinstance(node, ex.Sum) and node.operands[0] == ex.ONE:
            taken = [x.operands[0] for x in node.operands[1:] if isinstance(x, ex.Minus)]
            factors = [ex.factors_of(x) if len(taken) == 1 else [x] for x in taken]
            names = [x.name for some in factors for x in some if isinstance(x, ex.Name) and x.name in values]
            if len(taken) > 1:
                groups.append(names)
            else:
                groups += [[name] for name in names]
    simplices: list[Simplex] = []
    for names in sorted(groups, key=len, reverse=True):
        symbolic = [name for name in dict.fromkeys(names) if not expander(ex.Name(name)).is_number]
        generators = [field.index_of(ex.Name(name)) for name in symbolic]
        is_new = not any(i in known.generators for known in simplices for i in generators)
        if (
            generators
            and is_new
            and all(values[x] >= 0 for x in names)
            and sum(values[x] for x in names) <= 1
        ):
            simplices.append(Simplex(generators, field.one))
    return simplices


def proportion_conditions(field: FunctionField, simplices: Sequence[Simplex]) -> list[ex.Expr]:
    """Return the inequality that each simplex of proportions stands for, such as `p + q <= 1`."""
    return [ex.Compare((ex.add([field.meanings[i] for i in x.generators]), ex.ONE), "<=") for x in simplices]
