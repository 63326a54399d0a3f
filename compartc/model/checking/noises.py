"""Checks `noise` statements, and the places in which each kind of noise is read."""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from compartc.diagnostics import Findings
from compartc.language import expressions as ex
from compartc.language import statements as st
from compartc.model.checking.arguments import in_order
from compartc.model.checking.scope import Scope
from compartc.model.dependencies import CONSTANT
from compartc.model.evaluate import Point
from compartc.model.graph import Graph, Noise
from compartc.model.noise import NOISE_FAMILIES, carriers
from compartc.spelling import closest

_FORMS = "write `ou(sd, time)`, `walk(sd)`, `white(sd)` or `gamma(sd)`"
_LINEAR_FORMS = {
    "white": "add it to a rate, as in `(beta + {0}) * S * I`",
    "gamma": "multiply a rate by it, as in `beta * {0} * S * I`",
}


def check_noise(scope: Scope, item: st.Noise) -> Noise:
    """Return the checked noise. After an error it has no arguments."""
    name, family, findings = item.target.name, item.family.name, scope.findings
    written = None
    if family in NOISE_FAMILIES:
        written = in_order(findings, item.family, item.arguments, NOISE_FAMILIES[family])
    else:
        meant = closest(family, NOISE_FAMILIES)
        hint = f"did you mean `{meant}`?" if meant else _FORMS
        findings.add("E205", item.family.span, f"there is no noise `{family}`", hint)
    with scope.subscripts.scope():
        own = scope.subscripts.bind_declared(item.target, scope.shapes[name])
        arguments = tuple(scope.value(argument, own) for argument in written or ())
    for argument in arguments:
        scope.timing.require(argument, CONSTANT, "the argument of a noise")
    return Noise(
        name=name, axes=scope.shapes[name], family=family, arguments=arguments, span=item.target.span
    )


def check_noise_values(graph: Graph, findings: Findings) -> None:
    """Report each `sd` that is negative at the default values, and each `time` that is not positive."""
    if not graph.noises:
        return
    point = Point(graph, graph.clock.start, {})
    for noise in graph.noises.values():
        for word, argument in zip(NOISE_FAMILIES.get(noise.family, ()), noise.arguments, strict=False):
            least = np.min(point.everywhere(argument))
            if word == "sd" and least < 0:
                message = f"the `sd` of `{noise.name}` cannot be negative, and is {least:g}"
                findings.add("E208", argument.span, message, "give 0 or more; 0 turns the noise off")
            elif word == "time" and least <= 0:
                message = f"the `time` of `{noise.name}` must be positive, and is {least:g}"
                hint = "give the time over which it is correlated; noise without memory is `white(sd)`"
                findings.add("E208", argument.span, message, hint)


def check_noise_uses(graph: Graph, equations: Iterable[ex.Expr], findings: Findings) -> None:
    """Report each use of `white` or `gamma` noise that is not a linear one in a rate or an equation.

    These have no value at an instant: only their integral over a time has one.
    """
    noisy = carriers(graph, _LINEAR_FORMS)
    if not noisy:
        return
    lets = [let.value for let in graph.lets.values() if not let.is_output]
    for formula in dict.fromkeys((*graph.rates, *equations, *lets)):
        _check_linear(formula, noisy, findings)
    for place, formula in _instantaneous_formulas(graph):
        if node := _first_noisy(formula, noisy):
            hint = "count a flow that it drives, with `incidence` or `cumulative`; or use `ou` or `walk`"
            message = f"{place} cannot use {_described(node, noisy)}, which has no value at an instant"
            findings.add("E215", node.span, message, hint)


def _instantaneous_formulas(graph: Graph) -> Iterator[tuple[str, ex.Expr]]:
    """Yield the formulas that are evaluated at single times, each with what messages call its place."""
    yield from (("an output", let.value) for let in graph.outputs)
    yield from (("an event", formula) for event in graph.events for formula in event.formulas())
    yield from (("an observation", x) for item in graph.observations for x in item.arguments)
    yield from (("a claim", formula) for claim in graph.claims for formula in claim.formulas())


def _first_noisy(expr: ex.Expr, noisy: Mapping[str, Noise]) -> ex.Name | None:
    return next((x for x in ex.walk(expr) if isinstance(x, ex.Name) and x.name in noisy), None)


def _described(node: ex.Name, noisy: Mapping[str, Noise]) -> str:
    """Return "the white noise `w`", with the let through which it is read if there is one."""
    noise = noisy[node.name]
    through = "" if node.name == noise.name else f" (through `{node.name}`)"
    return f"the {noise.family} noise `{noise.name}`{through}"


def _check_linear(expr: ex.Expr, noisy: Mapping[str, Noise], findings: Findings) -> None:
    """Report the outermost parts of `expr` that are not linear in the `noisy` names."""
    if not isinstance(expr, ex.Operation):
        return
    if misuse := _misuse(expr, noisy):
        node, how = misuse
        noise = noisy[node.name]
        hint = _LINEAR_FORMS[noise.family].format(noise.name) + "; `ou` noise can stand in any formula"
        message = f"{_described(node, noisy)} must enter a rate linearly, and here it {how}"
        findings.add("E215", node.span, message, hint)
        return
    for operand in expr.operands:
        _check_linear(operand, noisy, findings)


def _misuse(expr: ex.Operation, noisy: Mapping[str, Noise]) -> tuple[ex.Name, str] | None:
    """Return a noisy name in which this one operation is not linear, and how it stands there; or None."""
    if isinstance(expr, ex.Sum | ex.Minus | ex.Total):
        return None
    if isinstance(expr, ex.Product):
        factors = [node for factor in expr.numerators if (node := _first_noisy(factor, noisy))]
        if len(factors) > 1:
            return factors[1], f"multiplies {_described(factors[0], noisy)}"
        inside, how = ex.add(expr.denominators), "is in a divisor"
    elif isinstance(expr, ex.If):
        inside, how = expr.operands[0], "is in a condition"
    elif isinstance(expr, ex.Call):
        inside, how = expr, f"is inside `{expr.function}`"
    elif isinstance(expr, ex.Summary):
        inside, how = expr, f"is inside `{expr.kind}`"
    else:
        inside, how = expr, "is in a power" if isinstance(expr, ex.Power) else "is in a condition"
    node = _first_noisy(inside, noisy)
    return (node, how) if node else None
