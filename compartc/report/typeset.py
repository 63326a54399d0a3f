"""Expressions as a paper would print them."""

import collections
import itertools
import re
import unicodedata
from collections.abc import Collection, Iterable, Mapping
from fractions import Fraction

from compartc.language import expressions as ex
from compartc.model.flows.as_equations import brownian_name
from compartc.model.functions import FUNCTIONS
from compartc.model.graph import Graph
from compartc.report.markup import GREEK, Html
from compartc.spelling import as_typeset, canonical, split_element

# Levels of precedence, from the loosest to the tightest.
_CONDITION, _SUM, _PRODUCT, _POWER, _ATOM = range(5)
_RELATIONS = {"<=": "≤", ">=": "≥", "==": "=", "!=": "≠"}
_FENCES = {"abs": "||", "floor": "⌊⌋", "ceil": "⌈⌉"}
_SPELT = "|".join(sorted(GREEK, key=len, reverse=True))
# A letter, and what stands below it: `beta_1`, `I2`, `betaH`, `Sh`, `Reff`.
_LETTERED = re.compile(
    rf"({_SPELT}|[^\W\d_])"
    r"(?:_([^\W_]+(?:_[^\W_]+)*)|(\d[^\W_]*)|(?<=[a-z]{2})([A-Z][a-z]?)|(?<=R)(eff)|(?<=[A-Z])([a-z]))?"
)

_LONGEST_NAME = 16

# The markup of a formula, and the precedence of its outermost operator.
Typeset = tuple[str, int]


def short_symbols(graph: Graph) -> dict[str, str]:
    """Return a symbol for each name that is too long for formulas: `X1` for a compartment, or else `p1`."""
    taken = set(map(as_typeset, graph.names))
    fresh = {
        letter: (x for x in map(f"{letter}{{}}".format, itertools.count(1)) if x not in taken)
        for letter in "Xp"
    }
    return {
        name: next(fresh["X" if name in graph.compartments else "p"])
        for name in graph.names
        if len(name) > _LONGEST_NAME
    }


def differentials_of(graph: Graph) -> set[str]:
    """Return the names that are set as differentials: `dt`, and a `dW` for each white noise."""
    motions = {brownian_name(name) for name, noise in graph.noises.items() if noise.family == "white"}
    return {"dt", *motions} if motions else set()


class Typesetter:
    """Sets names, numbers and formulas in one markup. Calling it returns a formula's markup.

    Those of `names` that would look alike are printed as they are written. `symbols` gives other names to
    print in place of some. Each of the `differentials`, such as `dW1`, is a d before a symbol.
    """

    def __init__(
        self,
        markup: Html,
        names: Iterable[str] = (),
        symbols: Mapping[str, str] = {},
        differentials: Collection[str] = (),
    ) -> None:
        self._differentials = differentials
        self.symbols = symbols
        self.markup = markup
        self._literal: set[str] = set()
        # What stands above a name, such as the star of an equilibrium.
        self.marks: dict[str, str] = {}
        groups = collections.defaultdict(set)
        for name in names:
            groups[self.name(name)].add(name)
        self._literal = {name for group in groups.values() if len(group) > 1 for name in group}

    def __call__(self, expr: ex.Expr) -> str:
        return self._typeset(expr)[0]

    def name(self, name: str, indices: Iterable[str] = (), above: str = "") -> str:
        """Return a name as a symbol, so that `beta_1` is β with the subscript 1.

        `indices` are further subscripts and `above` is a superscript, both in markup already.
        """
        markup = self.markup
        whole, labels = split_element(name)
        if whole in self._differentials:
            return markup.row(markup.letter("d"), self.name(name[1:], indices, above))
        whole = self.symbols.get(whole, whole)
        stem = canonical(whole).rstrip("'")
        primes = len(canonical(whole)) - len(stem)
        stem = unicodedata.normalize("NFKC", stem)
        if name in self._literal or not stem:
            base, below, primes = markup.word(whole), [], 0
        elif match := _LETTERED.fullmatch(stem):
            base = self._token(match[1])
            below = list(map(self._token, "".join(filter(None, match.groups()[1:])).split("_")))
        else:
            base, below = markup.word(stem), []
        parts = [*filter(None, below), *map(self._token, labels), *indices]
        return markup.scripts(
            base, self._listed(parts, tight=True), markup.primes(primes) + (above or self.marks.get(name, ""))
        )

    def _token(self, text: str) -> str:
        """Return one part of a name as digits, a letter or a word.

        A Greek letter's name becomes the letter.
        """
        text = GREEK.get(text, text)
        if text.isascii() and text.isdecimal():
            return self.markup.digits(text)
        if len(text) == 1 and text.isalpha():
            return self.markup.letter(text)
        return self.markup.word(text) if text else ""

    def _listed(self, parts: Iterable[str], tight: bool = False) -> str:
        """Return the parts separated by commas, with no space if `tight`."""
        return self.markup.sign(",", is_prefix=tight).join(parts)

    def number(self, value: float, digits: int = 6) -> str:
        """Return a number to `digits` significant digits, or "undefined" if it is not finite.

        A large number below 1e10 is written out in full, and not with a power of ten.
        """
        markup = self.markup
        if value != value or abs(value) == float("inf"):
            return markup.word("undefined")
        if 10**digits <= abs(value) < 1e10:
            text = f"{abs(value):,.0f}"
        elif abs(value) >= 1e4:
            text = f"{abs(value):,.{digits}g}"
        else:
            text = f"{abs(value):.{digits}g}"
        mantissa, _, exponent = text.partition("e")
        body = markup.digits(mantissa)
        if exponent:
            power = markup.scripts(markup.digits("10"), above=self.number(int(exponent)))
            body = power if mantissa == "1" else markup.row(body, markup.sign("×"), power)
        return markup.row(markup.sign("−", is_prefix=True), body) if value < 0 else body

    def terms(self, expr: ex.Expr) -> list[str]:
        """Return each term of a sum with its sign, so that a line can break between them."""
        first, *rest = expr.operands if isinstance(expr, ex.Sum) else (expr,)
        terms = [self._within(first, _SUM)]
        for term in rest:
            if isinstance(term, ex.Minus):
                terms.append(self.markup.sign("−") + self._within(term.operands[0], _PRODUCT))
            else:
                terms.append(self.markup.sign("+") + self._within(term, _SUM))
        return terms

    def _within(self, expr: ex.Expr, level: int) -> str:
        """Return the markup of `expr`, in brackets if its precedence is below `level`."""
        text, precedence = self._typeset(expr)
        return text if precedence >= level else self.markup.fenced(text)

    def _indices(self, expr: ex.Expr) -> list[str]:
        return list(map(self, ex.indices_of(expr)))

    def _typeset(self, expr: ex.Expr) -> Typeset:
        markup = self.markup
        match expr:
            case ex.Number(value):
                return self._exact(value)
            case ex.Name(name):
                return self.name(name, self._indices(expr)), _ATOM
            case ex.Index(_, number, offset, word):
                symbol = self.name(word) if number is not None else self._token(word.strip('"'))
                shift = markup.sign("+" if offset > 0 else "−") + markup.digits(str(abs(offset)))
                return (markup.row(symbol, shift), _SUM) if number is not None and offset else (symbol, _ATOM)
            case ex.ArrayEntry():
                subscript = self._listed(self._indices(expr), tight=True)
                return markup.scripts(markup.word("data"), subscript), _ATOM
            case ex.Tally(kind, flow):
                argument = markup.fenced(self.name(flow, self._indices(expr)))
                return markup.row(markup.word(kind), argument), _ATOM
            case ex.Summary():
                return self._summary(expr), _ATOM
            case ex.Total((body,), over):
                sign = markup.scripts(
                    markup.sign("∑", is_prefix=True), self._listed(map(self, over), tight=True)
                )
                return markup.row(sign, self._within(body, _PRODUCT)), _PRODUCT
            case ex.Derivative(sides, sign):
                return markup.fraction(*(markup.row(markup.letter(sign), self(x)) for x in sides)), _PRODUCT
            case ex.Sum():
                return markup.row(*self.terms(expr)), _SUM
            case ex.Minus((operand,)):
                return markup.row(markup.sign("−", is_prefix=True), self._within(operand, _PRODUCT)), _SUM
            case ex.Product():
                top = self._factors(expr.numerators, alone=bool(expr.denominators))
                if not expr.denominators:
                    return top, _PRODUCT
                return markup.fraction(top, self._factors(expr.denominators, alone=True)), _PRODUCT
            case ex.Power((base, exponent)):
                return markup.scripts(self._within(base, _ATOM), above=self(exponent)), _POWER
            case ex.NamedArgument((value,), name):
                return markup.row(markup.word(name), markup.sign("="), self(value)), _CONDITION
            case ex.Call():
                return self._call(expr)
        return self._condition(expr)

    def _exact(self, value: Fraction) -> Typeset:
        """Typeset a number of a formula as a decimal, or as a fraction if it has no short decimal."""
        if abs(value) > 1e300 or Fraction(repr(float(value))) != value:
            top, bottom = (self.markup.digits(str(x)) for x in (abs(value.numerator), value.denominator))
            sign = self.markup.sign("−", is_prefix=True) if value < 0 else ""
            return self.markup.row(sign, self.markup.fraction(top, bottom)), _SUM if value < 0 else _PRODUCT
        is_scientific = bool(value) and not 1e-4 <= abs(value) < 1e10
        text = self.number(float(value), 10)
        if value < 0:
            return text, _SUM
        return text, _PRODUCT if is_scientific else _ATOM

    def _factors(self, factors: list[ex.Expr], alone: bool) -> str:
        """Return a product.

        `alone` says that it fills one side of a fraction, so one factor needs no brackets.
        """
        if alone and len(factors) == 1:
            return self(factors[0])
        return self.markup.row(*(joint + text for joint, text in self.factors(factors)))

    def factors(self, factors: list[ex.Expr]) -> list[tuple[str, str]]:
        """Return each factor after what joins it to the last: a dot before a number, and else a gap."""
        parts = []
        for k, factor in enumerate(factors):
            lead = next(x for x in ex.walk(factor) if not isinstance(x, ex.Power | ex.Product))
            needs_dot = isinstance(lead, ex.Number) or (
                isinstance(lead, ex.Name) and not lead.name[0].isalpha()
            )
            if k == 0:
                joint = ""
            elif needs_dot:
                joint = self.markup.sign("·")
            else:
                joint = self.markup.gap()
            # Without brackets, a sum over strata would reach over the factors after it.
            level = _ATOM if isinstance(factor, ex.Total) and k < len(factors) - 1 else _PRODUCT
            parts.append((joint, self._within(factor, level)))
        return parts

    def _summary(self, expr: ex.Summary) -> str:
        """Return a summary, with `dfe(S)` as S⁰ and `endemic(S)` as S*."""
        if expr.kind in ("R0", "Rt"):
            return self.name(expr.kind)
        if expr.kind == "dfe":
            return self.name(expr.subject or "", self._indices(expr), above=self.markup.digits("0"))
        if expr.kind == "endemic" and not expr.operands:
            return self.name(
                expr.subject or "", self._indices(expr), above=self.markup.sign("*", is_prefix=True)
            )
        subject = [self.name(expr.subject, self._indices(expr))] if expr.subject else []
        return self.markup.row(
            self.markup.word(expr.kind),
            self.markup.fenced(self._listed([*subject, *map(self, expr.operands)])),
        )

    def _call(self, expr: ex.Call) -> Typeset:
        markup, function = self.markup, expr.function
        body = self._listed(map(self, expr.operands))
        if function in ("pi", "sqrt"):
            return markup.letter("π") if function == "pi" else markup.root(body), _ATOM
        if function in _FENCES:
            return markup.fenced(body, *_FENCES[function]), _ATOM
        if function == "exp" and not any(getattr(x, "denominators", ()) for x in ex.walk(expr)):
            return markup.scripts(markup.letter("e"), above=body), _POWER
        if len(function) == 1:
            name = markup.letter(function)
        elif function == "log10":
            name = markup.scripts(markup.word("log"), markup.digits("10"))
        else:
            printed = FUNCTIONS[function].name_in("print") if function in FUNCTIONS else None
            name = markup.word(printed or function)
        return markup.row(name, markup.fenced(body)), _ATOM

    def relation(self, comparison: ex.Compare) -> str:
        """Return the sign of a comparison, such as ≤."""
        return self.markup.sign(_RELATIONS.get(comparison.relation, comparison.relation))

    def _condition(self, expr: ex.Expr) -> Typeset:
        """Typeset a condition, or a chain of `if`s as a definition by cases."""
        markup = self.markup
        match expr:
            case ex.Compare((left, right)):
                sides = self._within(left, _SUM), self.relation(expr), self._within(right, _SUM)
                return markup.row(*sides), _CONDITION
            case ex.Not((operand,)):
                return markup.row(markup.word("not "), self._within(operand, _SUM)), _CONDITION
            case ex.And(operands) | ex.Or(operands):
                parts = (self(x) if isinstance(x, ex.Compare) else self._within(x, _SUM) for x in operands)
                conjunction = markup.word(" and " if isinstance(expr, ex.And) else " or ")
                return markup.row(conjunction.join(parts)), _CONDITION
        rows = []
        while isinstance(expr, ex.If):
            condition, then, expr = expr.operands
            rows.append((self(then), markup.word("if ") + self(condition)))
        return markup.cases([*rows, (self(expr), markup.word("otherwise"))]), _SUM
