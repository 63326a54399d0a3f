"""Turns Lark's parse tree into statements and expressions."""

import dataclasses
import datetime
from fractions import Fraction
from typing import Any

import lark
from lark.tree import Meta

from compartc.diagnostics import Span
from compartc.language import expressions as ex
from compartc.language import statements as st

_ONE_WORD_RULES = {
    "role",
    "rate_kind",
    "claim_kind",
    "interpolation",
    "relation",
    "additive",
    "multiplicative",
}


class InvalidStatementError(Exception):
    """The grammar allows the statement, but the language does not.

    The arguments are the span, the message and the hint.
    """


def _span(meta: Meta) -> Span:
    return Span(meta.start_pos, meta.end_pos)


def _options(given: list[tuple[Any, ...]]) -> dict[str, list[Any]]:
    """Return the values that follow each keyword of a statement. No keyword may be given twice."""
    options: dict[str, list[Any]] = {}
    for word, *values in given:
        if word in options:
            span = Span(word.start_pos, word.end_pos)
            raise InvalidStatementError(span, f"`{word}` is given twice", "keep one")
        options[word] = values
    return options


def equation_of(compartment: ex.Name, rate: ex.Expr, span: Span) -> st.Equation:
    """Return an equation whose marked terms are unwrapped in its rate, and listed in its `marks`."""
    marks: list[ex.Marked] = []

    def unmarked(term: ex.Expr) -> ex.Expr:
        if isinstance(term, ex.Minus):
            return ex.map_operands(term, unmarked)
        if isinstance(term, ex.Marked):
            marks.append(term)
            return dataclasses.replace(term.operands[0], span=term.span)
        return term

    plain = ex.map_operands(rate, unmarked) if isinstance(rate, ex.Sum) else unmarked(rate)
    return st.Equation(compartment, plain, tuple(marks), span)


@lark.v_args(meta=True)
class Builder(lark.Transformer[lark.Token, Any]):
    """Builds the node for each rule of `grammar.lark`, from the leaves up.

    Lark finds each method by the name of its rule. `items` are the rule's children, already built, with None
    for an optional part that was left out. `meta` has the rule's position in the text.
    """

    def __default__(self, rule: str, items: list[Any], _: Meta) -> Any:
        """Return the one word of a rule that has no method, or else its items.

        A list stands for several statements, and a tuple for a part of one.
        """
        if rule in _ONE_WORD_RULES:
            return str(items[0])
        return items if rule in ("compartments", "params") else tuple(items)

    def model(self, meta: Meta, items: list[Any]) -> st.Heading:
        return st.Heading(items[0].name, str(items[1] or ""), _span(meta))

    def titled_model(self, meta: Meta, items: list[Any]) -> st.Heading:
        return st.Heading(None, str(items[0]), _span(meta))

    def time(self, meta: Meta, items: list[Any]) -> st.Time:
        start, end, *given = items
        options = _options(given)
        step = options.get("step", [None])[0]
        origin = options.get("from", [None])[0]
        return st.Time(start, end, step, origin, "discrete" in options, _span(meta))

    def claim(self, meta: Meta, items: list[Any]) -> st.Claim:
        kind, left, right, *given, note = items
        if right is None and isinstance(left, ex.Compare) and left.relation == "==":
            left, right = left.operands
        options = _options(given)
        tolerance, scenario, time = (options.get(word, [None])[0] for word in ("within", "under", "at"))
        in_percent = len(options.get("within", [])) == 2
        span = Span(meta.start_pos, note.start_pos if note else meta.end_pos)
        return st.Claim(
            kind == "erratum", left, right, tolerance, in_percent, scenario, time, str(note or ""), span
        )

    def observe(self, meta: Meta, items: list[Any]) -> st.Observe:
        target, family, *arguments, effect = items
        if effect and effect.name != "weekdays":
            raise InvalidStatementError(
                effect.span, "only `weekdays` can follow `with`", "write `with weekdays`"
            )
        return st.Observe(target, family, tuple(arguments), _span(meta), effect.span if effect else None)

    def prior(self, meta: Meta, items: list[Any]) -> st.Prior:
        return st.Prior(items[0], items[1], tuple(items[2:]), _span(meta))

    def noise(self, _: Meta, items: list[Any]) -> st.Noise:
        return st.Noise(items[0], items[1], tuple(items[2:]))

    def named_argument(self, meta: Meta, items: list[Any]) -> ex.Expr:
        return ex.NamedArgument((items[1],), items[0].name, span=_span(meta))

    def index(self, _: Meta, items: list[Any]) -> st.Axis:
        is_range = isinstance(items[1], tuple)
        return st.Axis(items[0], items[1] if is_range else tuple(items[1:]), is_range)

    def element(self, meta: Meta, items: list[Any]) -> ex.Expr:
        return ex.Subscripted(items[0].name, tuple(items[1:]), span=_span(meta))

    def binding(self, meta: Meta, items: list[Any]) -> ex.Expr:
        return ex.Binding(*items, span=_span(meta))

    def total(self, meta: Meta, items: list[Any]) -> ex.Expr:
        return ex.Comprehension((items[1],), items[0].name, tuple(items[2:]), span=_span(meta))

    def listing(self, meta: Meta, items: list[Any]) -> ex.Expr:
        return ex.Listing(tuple(items), span=_span(meta))

    def compartment(self, _: Meta, items: list[Any]) -> st.Compartment:
        return st.Compartment(*items)

    def infected(self, _: Meta, items: list[Any]) -> st.Infected:
        return st.Infected(tuple(items))

    def param(self, _: Meta, items: list[Any]) -> st.Param:
        name, default, bounds, description = items
        return st.Param(name, default, bounds, str(description or ""))

    def let(self, _: Meta, items: list[Any]) -> list[st.Let]:
        return [st.Let(name, value, is_output=False) for name, value in items]

    def output(self, _: Meta, items: list[Any]) -> list[st.Let | st.OutputName]:
        return [
            st.OutputName(x) if isinstance(x, ex.Name) else st.Let(x[0], x[1], is_output=True) for x in items
        ]

    def input(self, _: Meta, items: list[Any]) -> st.Input:
        return st.Input(items[0], items[1], linear=items[2] == "linear")

    def dfe(self, _: Meta, items: list[Any]) -> st.Dfe:
        return st.Dfe(tuple(items))

    def scenario(self, _: Meta, items: list[Any]) -> st.Scenario:
        return st.Scenario(items[0], tuple(items[1:]))

    def assignment(self, _: Meta, items: list[Any]) -> st.Assignment:
        return st.Assignment(*items)

    def flow(self, meta: Meta, items: list[Any]) -> st.Flow:
        role, sources, targets, kind, rate, name = items
        return st.Flow(role, sources or ((),), targets or (), kind == "@", rate, name, _span(meta))

    def term(self, _: Meta, items: list[Any]) -> st.Term:
        return st.Term(*items)

    def equation(self, meta: Meta, items: list[Any]) -> st.Equation:
        return equation_of(items[1], items[3], _span(meta))

    def differential(self, meta: Meta, items: list[Any]) -> st.Differential:
        if items[2] and items[2].name != "t":
            raise InvalidStatementError(items[2].span, "only `t` can stand here", "write `dI(t) =` or `dI =`")
        return st.Differential(items[1], items[3], _span(meta))

    def at(self, meta: Meta, items: list[Any]) -> st.Event:
        return st.Event(True, items[0], items[1], items[2], _span(meta))

    def when(self, meta: Meta, items: list[Any]) -> st.Event:
        if items[1] and items[1].name != "start":
            raise InvalidStatementError(
                items[1].span, "only `start` can follow `after`", "for a later time, add `and t > …`"
            )
        return st.Event(False, items[0], None, items[2], _span(meta), after_start=bool(items[1]))

    def move(self, meta: Meta, items: list[Any]) -> st.Move:
        return st.Move(items[0], items[1], items[2], _span(meta))

    def conditional(self, meta: Meta, items: list[Any]) -> ex.Expr:
        return ex.If(tuple(items), span=_span(meta))

    def disjunction(self, meta: Meta, items: list[Any]) -> ex.Expr:
        return ex.Or(tuple(items), span=_span(meta))

    def conjunction(self, meta: Meta, items: list[Any]) -> ex.Expr:
        return ex.And(tuple(items), span=_span(meta))

    def inversion(self, meta: Meta, items: list[Any]) -> ex.Expr:
        return ex.Not(tuple(items), span=_span(meta))

    def comparison(self, meta: Meta, items: list[Any]) -> ex.Expr:
        """Return a comparison. The chain `a < b < c` becomes `a < b and b < c`."""
        links = tuple(
            ex.Compare((left, right), relation, span=Span(left.span.start, right.span.end))
            for left, relation, right in zip(items[:-1:2], items[1::2], items[2::2], strict=True)
        )
        return links[0] if len(links) == 1 else ex.And(links, span=_span(meta))

    def sum(self, meta: Meta, items: list[Any]) -> ex.Expr:
        rest = (
            term if sign == "+" else ex.Minus((term,), span=term.span)
            for sign, term in zip(items[1::2], items[2::2], strict=True)
        )
        return ex.Sum((items[0], *rest), span=_span(meta))

    def product(self, meta: Meta, items: list[Any]) -> ex.Expr:
        return ex.Product(
            tuple(items[::2]), (False, *(sign == "/" for sign in items[1::2])), span=_span(meta)
        )

    def minus(self, meta: Meta, items: list[Any]) -> ex.Expr:
        return ex.Minus(tuple(items), span=_span(meta))

    def power(self, meta: Meta, items: list[Any]) -> ex.Expr:
        return ex.Power(tuple(items), span=_span(meta))

    def call(self, meta: Meta, items: list[Any]) -> ex.Expr:
        return ex.Call(tuple(items[1:]), items[0].name, span=_span(meta))

    def marked(self, meta: Meta, items: list[Any]) -> ex.Expr:
        return ex.Marked((items[-2],), items[0] if len(items) == 3 else None, items[-1], span=_span(meta))

    def text(self, meta: Meta, items: list[Any]) -> ex.Expr:
        return ex.Text(str(items[0]), span=_span(meta))

    def name(self, meta: Meta, items: list[Any]) -> ex.Expr:
        return ex.Name(str(items[0]), span=_span(meta))

    def number(self, meta: Meta, items: list[Any]) -> ex.Expr:
        return ex.Number(Fraction(items[0].replace("_", "")), span=_span(meta))

    def date(self, meta: Meta, items: list[Any]) -> ex.Expr:
        return ex.Date(datetime.date.fromisoformat(items[0]), span=_span(meta))
