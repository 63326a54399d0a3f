"""Takes the right-hand side of an equation apart into signed terms.

Each term is the product of a *state part*, the factors that read the state, and a *coefficient*, the rest. In
`beta * S * I` these are `S * I` and `beta`.
"""

import dataclasses
import enum
import itertools
from collections import Counter
from collections.abc import Container, Iterable
from fractions import Fraction
from functools import cache
from typing import NamedTuple

from compartc.diagnostics import Span
from compartc.language import expressions as ex
from compartc.model.graph import Graph

# A product of factors: the text of each, and its power.
Monomial = frozenset[tuple[str, int]]
Polynomial = dict[Monomial, Fraction]

# A product that would expand into more terms than this is left whole.
_MOST_TERMS = 256
_DEEPEST = 100


class _Depth(enum.Enum):
    """How far products of sums are multiplied out."""

    WRITTEN = enum.auto()
    STATE = enum.auto()  # differences too, though a share such as `1 - p` stays whole
    FULL = enum.auto()


class SignedTerm(NamedTuple):
    """A signed product of factors, and the span of the written term that it comes from."""

    sign: int
    numerators: tuple[ex.Expr, ...]
    denominators: tuple[ex.Expr, ...]
    span: Span
    # For a term that has been joined with others: what they come to.
    whole: ex.Expr | None = None

    @property
    def size(self) -> ex.Expr:
        """Return the term as a formula, without its sign."""
        return dataclasses.replace(
            self.whole or ex.multiply(list(self.numerators), list(self.denominators)), span=self.span
        )


class TermSplitter:
    """Splits rates into terms, and each term into its `state_part` and its `coefficient`.

    With `open_lets`, a let of the state (a force of infection, say) is split as if written out.
    """

    def __init__(self, graph: Graph, open_lets: bool, equations: Iterable[ex.Expr]) -> None:
        self.graph, self.open_lets = graph, open_lets
        # White noise counts as state, so that a term with it pairs only with a term that has the same noise.
        self.of_state = {*graph.compartments, *(x.name for x in graph.noises.values() if x.family == "white")}
        # Pairing asks for these of each term several times, at each edit in an editor.
        self.state_part, self.coefficient = cache(self._state_part), cache(self._coefficient)
        for name in graph.order:
            if name in graph.lets and self.reads_state(graph.lets[name].value):
                self.of_state.add(name)
        # A difference of running totals, such as cases less removals, stands for a compartment.
        products = (x for x in graph.nodes(*equations) if isinstance(x, ex.Product))
        factors = (x for p in products if sum(map(self.reads_state, p.numerators)) > 1 for x in p.numerators)
        named = (let.value for let in graph.lets.values())
        self._stocks = {as_difference(graph, x) for x in (*factors, *named)} - {None}

    def reads_state(self, expr: ex.Expr) -> bool:
        """Return whether `expr` reads a compartment, a let of the state, or a flow's count."""
        return any(
            isinstance(node, ex.Tally) or (isinstance(node, ex.Name) and node.name in self.of_state)
            for node in ex.walk(expr)
        )

    def is_total(self, expr: ex.Expr) -> bool:
        """Return whether `expr` is a let that only adds up compartments."""
        if not isinstance(expr, ex.Name) or expr.name not in self.graph.lets:
            return False
        value = self.graph.lets[expr.name].value
        if isinstance(value, ex.Total):
            value = value.operands[0]
        terms = value.operands if isinstance(value, ex.Sum) else ()
        return bool(terms) and all(isinstance(term, ex.Name) and term.name in self.of_state for term in terms)

    def terms(self, rate: ex.Expr, opened: Container[Span] = ()) -> list[SignedTerm]:
        """Return the signed terms of a rate.

        A difference that multiplies the state, as in `(1 - I - R) * I`, is one factor, which is what its
        author means by it. Those in the terms at the `opened` spans are multiplied out.
        """
        written = rate.operands if isinstance(rate, ex.Sum) else (rate,)
        depths = [(part, _Depth.STATE if part.span in opened else _Depth.WRITTEN) for part in written]
        return [term._replace(span=part.span) for part, depth in depths for term in self._split(part, depth)]

    def is_complement(self, factor: ex.Expr) -> bool:
        """Return whether it is like `1 - exp(-x)`, or an eliminated compartment such as `N - I - R`."""
        factor = self.graph.resolve_let(factor)
        if not isinstance(factor, ex.Sum):
            return False
        taken = [term.operands[0] for term in factor.operands if isinstance(term, ex.Minus)]
        return bool(taken) and all(
            isinstance(term, ex.Name | ex.Call | ex.Sum) and self.reads_state(term) for term in taken
        )

    def is_difference(self, factor: ex.Expr) -> bool:
        """Return whether it is a difference that reads the state and is meant as one factor."""
        return self.reads_state(factor) and self._is_one_factor(factor)

    def _is_one_factor(self, factor: ex.Expr) -> bool:
        """Return whether it is a difference that is meant as one factor.

        `beta * S - gamma` is not, since it sets a gain against a loss.
        """
        factor = self.graph.resolve_let(factor)
        terms = factor.operands if isinstance(factor, ex.Sum) else ()
        taken = [term for term in terms if isinstance(term, ex.Minus)]
        is_net_rate = self.reads_state(factor) and not all(map(self.reads_state, taken))
        return bool(taken) and not is_net_rate

    def _state_part(self, term: SignedTerm) -> Monomial:
        return self._monomial(term, of_state=True)

    def _coefficient(self, term: SignedTerm) -> Polynomial:
        """Return the factors of `term` that do not depend on the state, multiplied out."""
        numerators = [factor for factor in term.numerators if not self.reads_state(factor)]
        denominators = [factor for factor in term.denominators if not self.reads_state(factor)]
        polynomial: Polynomial = {}
        for part in self._split(ex.multiply(numerators, denominators), _Depth.FULL):
            scale = Fraction(part.sign)
            for factor, power in _powers(part):
                if isinstance(factor, ex.Number) and factor.value:
                    scale *= factor.value**power
            monomial = self._monomial(part, of_state=False)
            polynomial[monomial] = polynomial.get(monomial, 0) + scale
        return {monomial: scale for monomial, scale in polynomial.items() if scale}

    def _monomial(self, term: SignedTerm, of_state: bool) -> Monomial:
        """Return the factors that read the state, or else those that do not, without numbers."""
        powers: Counter[str] = Counter()
        for factor, power in _powers(term):
            if self.reads_state(factor) == of_state and not _is_scale(factor):
                powers[canonical_text(factor)] += power
        return frozenset((key, power) for key, power in powers.items() if power)

    def _split(self, expr: ex.Expr, how: _Depth, depth: int = 0) -> list[SignedTerm]:
        """Return the terms of `expr`. It stays one term if it is too deep, or would give too many."""
        whole = [SignedTerm(1, (expr,), (), expr.span)]
        fully = how == _Depth.FULL
        if depth > _DEEPEST or as_difference(self.graph, self.graph.resolve_let(expr)) in self._stocks:
            return whole

        def split(operand: ex.Expr) -> list[SignedTerm]:
            return self._split(operand, how, depth + 1)

        def split_factor(k: int, factors: list[ex.Expr]) -> list[SignedTerm]:
            """Return the terms of factor `k`. A difference that multiplies the state may stay whole."""
            factor, sign = factors[k], 1
            while isinstance(factor, ex.Minus):
                factor, sign = factor.operands[0], -sign
            multiplies_state = any(map(self.reads_state, factors[:k] + factors[k + 1 :]))
            if multiplies_state and (
                self.is_complement(factor) or (how == _Depth.WRITTEN and self._is_one_factor(factor))
            ):
                return [SignedTerm(sign, (factor,), (), factor.span)]
            return split(factors[k])

        terms = whole
        match expr:
            case ex.Number(value) if value == 0:
                terms = []
            case ex.Minus((operand,)):
                terms = [term._replace(sign=-term.sign) for term in split(operand)]
            case ex.Sum(operands) if fully or self.reads_state(expr) or not _is_share(expr):
                terms = [term for operand in operands for term in split(operand)]
            case ex.Name(name) if name in self.graph.lets and not self.is_total(expr):
                should_inline = self.open_lets if name in self.of_state else fully
                if should_inline:
                    terms = split(ex.substitute(expr, {name: self.graph.lets[name].value}))
            case ex.If((condition, then, otherwise)) if self.reads_state(then) or self.reads_state(otherwise):
                terms = [_conditional_term(term, condition) for term in split(then)]
                terms += [_conditional_term(term, ex.Not((condition,))) for term in split(otherwise)]
            case ex.Total((body,), over) if not fully and self.reads_state(body):
                parts = split(body)
                if len({part.sign for part in parts}) > 1:  # arrivals less departures
                    terms = [
                        x._replace(numerators=(ex.Total((x.size,), over),), denominators=()) for x in parts
                    ]
            case ex.Product():
                factors = expr.numerators
                combinations = itertools.product(*(split_factor(k, factors) for k in range(len(factors))))
                terms = [
                    _product_of_terms(parts, expr)
                    for parts in itertools.islice(combinations, _MOST_TERMS + 1)
                ]
        return whole if len(terms) > _MOST_TERMS else terms


def _is_scale(factor: ex.Expr) -> bool:
    return isinstance(factor, ex.Number) and factor.value != 0


def _is_share(total: ex.Sum) -> bool:
    """Return whether the sum has a number and a subtracted term, as `1 - p` does."""
    return any(isinstance(term, ex.Minus) for term in total.operands) and any(map(_is_scale, total.operands))


def _conditional_term(term: SignedTerm, condition: ex.Expr) -> SignedTerm:
    """Return the term as `if condition then term else 0`."""
    return term._replace(numerators=(ex.If((condition, term.size, ex.ZERO)),), denominators=())


def _product_of_terms(parts: tuple[SignedTerm, ...], product: ex.Product) -> SignedTerm:
    """Return the product of `parts`, one from each factor of `product`, over its denominators."""
    sign = -1 if sum(part.sign < 0 for part in parts) % 2 else 1
    numerators = tuple(factor for part in parts for factor in part.numerators)
    denominators = (*(factor for part in parts for factor in part.denominators), *product.denominators)
    return SignedTerm(sign, numerators, denominators, product.span)


def _powers(term: SignedTerm) -> Iterable[tuple[ex.Expr, int]]:
    """Yield each factor with its power, 1 or -1. Products within products are flattened."""
    pending = [(factor, 1) for factor in term.numerators] + [(factor, -1) for factor in term.denominators]
    while pending:
        factor, power = pending.pop()
        if isinstance(factor, ex.Product):
            pending += [(inner, power) for inner in factor.numerators]
            pending += [(inner, -power) for inner in factor.denominators]
        else:
            yield factor, power


def canonical_text(expr: ex.Expr) -> str:
    """Return a canonical text of `expr`, which does not depend on the order of terms or factors."""
    if isinstance(expr, ex.Product):
        return f"({_unordered(expr.numerators)})/({_unordered(expr.denominators)})"
    if isinstance(expr, ex.Sum):
        return f"Sum({_unordered(expr.operands)})"
    if isinstance(expr, ex.Operation):
        variant = getattr(expr, "function", "") or getattr(expr, "relation", "") or getattr(expr, "over", "")
        return f"{type(expr).__name__}{variant}({','.join(map(canonical_text, expr.operands))})"
    return repr(expr)


def _unordered(operands: Iterable[ex.Expr]) -> str:
    return ",".join(sorted(map(canonical_text, operands)))


def as_difference(graph: Graph, expr: ex.Expr) -> tuple[str, tuple[str, ...]] | None:
    """Return `("C", ("D", "R"))` for `C - R - D`, or None if `expr` is no such difference.

    It must be one compartment less some others, all distinct and in the same stratum.
    """
    terms = expr.operands if isinstance(expr, ex.Sum) else ()
    taken = [term.operands[0] for term in terms if isinstance(term, ex.Minus)]
    places = [*(term for term in terms if not isinstance(term, ex.Minus)), *taken]
    names = [x.name for x in places if isinstance(x, ex.Name) and x.name in graph.compartments]
    if not taken or not len(taken) + 1 == len(places) == len(set(names)):
        return None
    return (names[0], tuple(sorted(names[1:]))) if len(set(map(ex.indices_of, places))) == 1 else None
