"""Puts the arguments of a distribution or a noise in their order, whichever way they are named."""

import dataclasses
from collections.abc import Sequence

from compartc.diagnostics import Findings, Source, Span
from compartc.language import expressions as ex
from compartc.language.parser import parse_expression
from compartc.model.distributions import Parameterisation
from compartc.model.evaluate import evaluate
from compartc.spelling import closest


def has_names(arguments: Sequence[ex.Expr]) -> bool:
    """Return whether any of the arguments is named."""
    return any(isinstance(argument, ex.NamedArgument) for argument in arguments)


def in_order(
    findings: Findings,
    family: ex.Name,
    arguments: Sequence[ex.Expr],
    own: tuple[str, ...],
    alternatives: Sequence[Parameterisation] = (),
) -> tuple[ex.Expr, ...] | None:
    """Return a formula for each of a family's `own` arguments, in their order, or None after an error.

    `gamma(mean=m, sd=2)` gives `(m / 2)^2` and `m / 2^2`. Arguments without a name come first, and are the
    first of `own`. The formulas may be resolved before this or after it.
    """
    forms = [own, *(alternative.names for alternative in alternatives)]
    written = " or ".join(f"`{family.name}({', '.join(f'{x}=…' for x in form)})`" for form in forms)
    if not has_names(arguments):
        if len(arguments) == len(own):
            return tuple(arguments)
        hint = f"write `{family.name}({', '.join(own)})`"
        findings.add("E205", family.span, f"these are not the arguments of `{family.name}`", hint)
        return None
    given: dict[str, ex.Expr] = {}
    known = {name for form in forms for name in form}
    for position, argument in enumerate(arguments):
        if isinstance(argument, ex.NamedArgument):
            name, value = argument.name, argument.operands[0]
        elif has_names(arguments[:position]) or position >= len(own):
            findings.add("E217", argument.span, "this argument needs a name too", f"write {written}")
            return None
        else:
            name, value = own[position], argument
        if name in given:
            findings.add("E217", argument.span, f"`{name}` is given twice", f"write {written}")
            return None
        if name not in known:
            meant = closest(name, known)
            hint = f"did you mean `{meant}`? Write {written}" if meant else f"write {written}"
            findings.add("E217", argument.span, f"`{family.name}` has no argument `{name}`", hint)
            return None
        given[name] = value
    if given.keys() == set(own):
        return tuple(given[name] for name in own)
    span = Span(arguments[0].span.start, arguments[-1].span.end)
    for alternative in alternatives:
        if given.keys() == set(alternative.names):
            return _converted(findings, alternative, given, span)
    message = f"`{family.name}` cannot be made from {' and '.join(f'`{name}`' for name in given)}"
    findings.add("E217", span, message, f"write {written}")
    return None


def _converted(
    findings: Findings, form: Parameterisation, given: dict[str, ex.Expr], span: Span
) -> tuple[ex.Expr, ...] | None:
    """Return the family's own arguments as formulas in those `given`, or None after an error."""
    for name, value in given.items():
        # The formulas may square an argument, which would hide its sign from later checks.
        if name not in form.any_sign and ex.is_literal(value) and evaluate(value) <= 0:
            message = f"`{name}` must be positive, and is {evaluate(value):g}"
            findings.add("E208", value.span, message, "give a number above 0")
            return None
    formulas = (parse_expression(Findings(Source("", text))) for text in form.formulas)
    return tuple(ex.substitute(_placed(formula, span), given) for formula in formulas)


def _placed(expr: ex.Expr, span: Span) -> ex.Expr:
    """Return `expr` with this span throughout, so that its faults point at what the user wrote."""
    return dataclasses.replace(ex.map_operands(expr, lambda operand: _placed(operand, span)), span=span)
