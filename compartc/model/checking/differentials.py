"""Rewrites the equations that papers print in differentials, `dI = … * dt + … * dW`, as `dI/dt = …`.

Each `dW` that the spec does not declare becomes the white noise of that name, with an `sd` of 1.
"""

import dataclasses
import unicodedata
from collections.abc import Iterator

from compartc.diagnostics import Findings, Span
from compartc.language import expressions as ex
from compartc.language import statements as st
from compartc.language.builder import equation_of
from compartc.language.layout import is_brownian
from compartc.language.parser import Spec
from compartc.model.functions import FUNCTIONS
from compartc.model.noise import tidied

_FORM = "write `dI = (beta * S * I - gamma * I) * dt + sigma * S * I * dW`"


class _FaultyEquationError(Exception):
    """The arguments are the span, the message and the hint."""


def without_differentials(spec: Spec, findings: Findings) -> Spec:
    """Return the spec with an `Equation` for each `Differential`, and a `Noise` for each Brownian motion."""
    declared = {x.target.name: x for x in reversed(spec.statements) if isinstance(x, st.Declaration)}
    statements: list[st.Statement] = []
    motions: dict[str, st.Noise] = {}
    for item in spec.statements:
        if not isinstance(item, st.Differential):
            statements.append(item)
            continue
        reader = _EquationReader(item, declared)
        try:
            for noise in reader.motions():
                first = motions.setdefault(_plain_spelling(noise.target.name), noise).target
                if first.name != noise.target.name:
                    message = f"`{noise.target.name}` and `{first.name}` would be independent motions"
                    hint = "if they are one motion, spell them alike; if not, number them differently"
                    raise _FaultyEquationError(noise.target.span, message, hint)
            statements.append(reader.equation())
        except _FaultyEquationError as fault:
            findings.add("E216", *fault.args)
    return Spec([*statements, *motions.values()], spec.doubtful_names)


def _plain_spelling(motion: str) -> str:
    """Return the name of a Brownian motion without ornament: `dW1` for `dW_1` and `dW₁`, `dW` for `dW_t`."""
    return unicodedata.normalize("NFKC", motion).removesuffix("_t").replace("_", "", 1)


class _EquationReader:
    """Reads one equation in differentials. `declared` has the spec's declarations, by name."""

    def __init__(self, item: st.Differential, declared: dict[str, st.Declaration]) -> None:
        self._item, self._declared = item, declared
        self._change = self._without_times(item.change)

    def equation(self) -> st.Equation:
        """Return the equation for the rate of change."""
        if "dt" in self._declared:
            message = "the spec declares `dt`, which in this equation is the differential of time"
            hint = f"rename that `dt`, or write `d{self._item.compartment.name}/dt = …` with `white` noise"
            raise _FaultyEquationError(self._item.compartment.span, message, hint)
        terms = self._change.operands if isinstance(self._change, ex.Sum) else (self._change,)
        rates: list[ex.Expr] = []
        for rate in map(self._rate, terms):
            rates += rate.operands if isinstance(rate, ex.Sum) else (rate,)
        return equation_of(self._item.compartment, ex.add(rates, self._change.span), self._item.span)

    def motions(self) -> Iterator[st.Noise]:
        """Yield a declaration for each use of a Brownian motion that the spec does not declare."""
        for node in ex.walk(self._change):
            if not (isinstance(node, ex.Name) and is_brownian(node.name)) or node.name in self._declared:
                continue
            if isinstance(self._declared.get(node.name[1:]), st.Compartment):
                message = f"`{node.name}` could be a Brownian motion, or the change in `{node.name[1:]}`"
                hint = "give the Brownian motion a name that no compartment has, such as `dW_noise`"
                raise _FaultyEquationError(node.span, message, hint)
            target = node
            if isinstance(node, ex.Subscripted):
                axes = tuple(ex.Name(self._axis_of(x), span=x.span) for x in node.subscripts)
                target = dataclasses.replace(node, subscripts=axes)
            yield st.Noise(target, ex.Name("white", span=node.span), (ex.ONE,))

    def _without_times(self, expr: ex.Expr) -> ex.Expr:
        """Return `expr` with `dW(t)` as `dW`, and a compartment's `S(t)` as `S`."""
        if isinstance(expr, ex.Call) and expr.operands == (ex.Name("t"),) and expr.function not in FUNCTIONS:
            name = expr.function
            if is_brownian(name) or isinstance(self._declared.get(name), st.Compartment):
                return ex.Name(name, span=Span(expr.span.start, expr.span.start + len(name)))
        return ex.map_operands(expr, self._without_times)

    def _is_differential(self, node: ex.Expr) -> bool:
        """Return whether a node is `dt` or a Brownian motion. A parameter called `dW` is neither."""
        if not isinstance(node, ex.Name):
            return False
        item = self._declared.get(node.name)
        is_motion = item is None or (isinstance(item, st.Noise) and item.family.name == "white")
        return node == ex.Name("dt") or (is_brownian(node.name) and is_motion)

    def _differentials(self, expr: ex.Expr) -> list[ex.Expr]:
        return list(filter(self._is_differential, ex.walk(expr)))

    def _rate(self, expr: ex.Expr) -> ex.Expr:
        """Return a change divided by `dt`. Each of its terms must have one differential, as a factor."""
        if expr == ex.ZERO:
            return expr
        found = self._differentials(expr)
        if not found:
            hint = _FORM
            if other := [x for x in ex.names_in(expr) if x.startswith("d") and x not in self._declared]:
                hint = f"if `{other[0]}` is a Brownian motion, call it `dW`, `dW1` or `dW_{other[0][1:]}`"
            if taken := [x for x in ex.names_in(expr) if is_brownian(x)]:
                hint = f"the spec declares `{taken[0]}`, so give the Brownian motion another name, as `dW_1`"
            raise _FaultyEquationError(expr.span, "this term has neither `dt` nor a `dW`", hint)
        if isinstance(expr, ex.Name):
            return dataclasses.replace(ex.ONE, span=expr.span) if expr.name == "dt" else expr
        if isinstance(expr, ex.Sum | ex.Minus | ex.Marked | ex.Comprehension):
            return ex.map_operands(expr, self._rate)
        if isinstance(expr, ex.If) and not self._differentials(expr.operands[0]):
            branches = map(self._rate, expr.operands[1:])
            return dataclasses.replace(expr, operands=(expr.operands[0], *branches))
        if isinstance(expr, ex.Product) and not self._differentials(ex.add(expr.denominators)):
            return self._rate_of_product(expr)
        raise _FaultyEquationError(found[0].span, "a differential can only multiply a term", _FORM)

    def _rate_of_product(self, product: ex.Product) -> ex.Expr:
        changing = [factor for factor in product.numerators if self._differentials(factor)]
        if len(changing) > 1:
            hint = "give each term one `dt` or one `dW`: `dW` already stands for the change over `dt`"
            raise _FaultyEquationError(product.span, "this term has two differentials", hint)
        factors = tuple(self._rate(x) if x is changing[0] else x for x in product.operands)
        rate = dataclasses.replace(product, operands=factors)
        return tidied(rate) if changing[0] == ex.Name("dt") else rate

    def _axis_of(self, subscript: ex.Expr) -> str:
        """Return the axis of a Brownian motion's subscript, from its other uses in the equation."""
        word = next(iter(ex.names_in(subscript)), "")
        for node in (self._item.compartment, *ex.walk(self._change)):
            for binding in (*getattr(node, "subscripts", ()), *getattr(node, "bindings", ())):
                if isinstance(binding, ex.Binding) and binding.variable.name == word:
                    return binding.axis.name
            if isinstance(node, ex.Subscripted) and node.name in self._declared:
                axes = getattr(self._declared[node.name].target, "subscripts", ())
                for used, axis in zip(node.subscripts, axes, strict=False):
                    if used == subscript or word in ex.names_in(used):
                        return axis.axis.name if isinstance(axis, ex.Binding) else getattr(axis, "name", "")
        hint = "use an index of this equation, or declare the noise, as in `noise dW[place] ~ white(1)`"
        raise _FaultyEquationError(subscript.span, "the axis of this index is not known", hint)
