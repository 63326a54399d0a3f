"""Signs that hold throughout a region, certified in exact arithmetic.

A polynomial whose coefficients all have one sign has that sign wherever its generators are positive. A
simplex is first mapped onto such generators, as in the Bernstein form.
"""

from collections.abc import Sequence
from typing import NamedTuple

from compartc.analysis.exact.expand import Expander
from compartc.analysis.exact.field import Exact, Field, Polynomial, Rational, reads
from compartc.language import expressions as ex


class Simplex(NamedTuple):
    """Some generators add up to at most `total`, which is positive; or if it `is_full`, to just that."""

    generators: list[int]
    total: Rational
    is_full: bool = False


class Signs:
    def __init__(self, field: Field, simplices: Sequence[Simplex] = ()) -> None:
        """A simplex comes before those of the generators that its total reads."""
        self._field, self._simplices = field, list(simplices)

    def within(self, simplices: Sequence[Simplex]) -> "Signs":
        return Signs(self._field, [*simplices, *self._simplices])

    def __call__(self, value: Rational) -> int | None:
        """1 or -1 if that is its sign all over the region's interior, 0 if it is 0, and else None."""
        top, bottom = self._of_polynomial(value.top), self._of_polynomial(value.bottom)
        return None if top is None or not bottom else top * bottom

    def is_nonnegative(self, value: Rational) -> bool:
        return self(value) in (0, 1)

    def _of_polynomial(self, polynomial: Polynomial) -> int | None:
        field = self._field
        doubtful = [
            i for i, meaning in enumerate(field.meanings) if not _is_positive(meaning, field.values[i])
        ]
        if reads(polynomial, doubtful):
            return None
        for simplex in [None, *self._simplices]:
            polynomial = self._spread(polynomial, simplex) if simplex else polynomial
            if len(signs := {1 if scale > 0 else -1 for scale in polynomial.coeffs()}) < 2:
                return signs.pop() if signs else 0
        return None

    def _spread(self, polynomial: Polynomial, simplex: Simplex) -> Polynomial:
        """A positive multiple of it, with total * u / (sum of u, plus 1 for the slack) for each generator."""
        if not reads(polynomial, simplex.generators):
            return polynomial
        ring, times, total = self._field.ring, self._field.budget.times, simplex.total
        by_degree: dict[int, dict[tuple[int, ...], Exact]] = {}
        for powers, scale in polynomial.terms():
            by_degree.setdefault(sum(int(powers[i]) for i in simplex.generators), {})[powers] = scale
        sign = -1 if total.bottom(*self._field.values) < 0 else 1
        whole = times(
            sum(map(ring.gen, simplex.generators), ring.constant(int(not simplex.is_full))),
            sign * total.bottom,
        )
        result, power = ring.constant(0), ring.constant(1)
        for degree in range(max(by_degree) + 1):
            result = times(result, whole) + times(ring.from_dict(by_degree.get(degree, {})), power)
            power = times(power, sign * total.top)
        return result


def _is_positive(meaning: ex.Expr, value: Exact) -> bool:
    """A name is taken to keep its sign. Of functions, only some do."""
    is_function = isinstance(meaning, ex.Call) and meaning.function not in ("exp", "sqrt")
    return bool(value >= 0) and not is_function


def shares(expand: Expander) -> list[Simplex]:
    """The parameters that the flows treat as shares of a whole, as `p` and `q` in `1 - p - q`."""
    graph, field, values = expand.graph, expand.field, expand.frozen.parameters
    groups = []
    for node in graph.nodes(*graph.dynamic_formulas()):
        if isinstance(node, ex.Sum) and node.operands[0] == ex.ONE:
            taken = [x.operands[0] for x in node.operands[1:] if isinstance(x, ex.Minus)]
            factors = [ex.factors_of(x) if len(taken) == 1 else [x] for x in taken]
            names = [x.name for some in factors for x in some if isinstance(x, ex.Name) and x.name in values]
            groups += [names] if len(taken) > 1 else [[name] for name in names]
    found: list[Simplex] = []
    for names in sorted(groups, key=len, reverse=True):
        symbolic = [name for name in dict.fromkeys(names) if not expand(ex.Name(name)).is_number]
        generators = [field.position(ex.Name(name)) for name in symbolic]
        is_new = not any(i in known.generators for known in found for i in generators)
        if (
            generators
            and is_new
            and all(values[x] >= 0 for x in names)
            and sum(values[x] for x in names) <= 1
        ):
            found.append(Simplex(generators, field.one))
    return found


def share_limits(field: Field, simplices: Sequence[Simplex]) -> list[ex.Expr]:
    return [ex.Compare((ex.add([field.meanings[i] for i in x.generators]), ex.ONE), "<=") for x in simplices]
