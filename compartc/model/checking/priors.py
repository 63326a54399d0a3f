"""Checks `prior` statements."""

import math
from collections.abc import Iterable, Mapping

from compartc.language import expressions as ex
from compartc.language import statements as st
from compartc.model.checking.arguments import has_names, in_order
from compartc.model.checking.conventions import foreign_reading, warn_of_foreign_form
from compartc.model.checking.scope import Scope
from compartc.model.distributions import LEAST_SHARE, PRIOR_FAMILIES, Distribution
from compartc.model.evaluate import evaluate
from compartc.model.graph import DeclaredPrior, Parameter
from compartc.spelling import did_you_mean, element_names


def check_priors(
    scope: Scope,
    items: Iterable[st.Prior],
    parameters: Mapping[str, Parameter],
    axes: Mapping[str, tuple[str, ...]],
) -> dict[str, DeclaredPrior]:
    """Return the priors by the name of their parameter, compartment or stratum, and report faults."""
    priors: dict[str, DeclaredPrior] = {}
    for item in items:
        name = _subject(scope, item.target, axes)
        distribution = _distribution(scope, item)
        if name in priors:
            scope.findings.add("E202", item.target.span, f"`{name}` has two priors", "keep one")
        if not (name and distribution):
            continue
        priors[name] = DeclaredPrior(distribution=distribution, span=item.span)
        declared = parameters.get(item.target.name)
        if declared and declared.bounds and distribution.probability_between(*declared.bounds) < LEAST_SHARE:
            message = "this prior lies outside the range of `{}`, [{:g}, {:g}]".format(name, *declared.bounds)
            hint = f"its arguments are `{PRIOR_FAMILIES[distribution.family]}`"
            scope.findings.add("E208", item.span, message, f"{hint}: change them, or the range")
        elif not (
            has_names(item.arguments)
            or warn_of_foreign_form(scope.findings, distribution.family, item.arguments)
        ):
            _compare_with_default(scope, item, distribution, declared)
    return priors


def _compare_with_default(
    scope: Scope, item: st.Prior, prior: Distribution, declared: Parameter | None
) -> None:
    """Warn if the parameter's default suggests that the prior follows another convention."""
    if declared is None or not ex.is_literal(declared.default):
        return
    if caveat := foreign_reading(prior, evaluate(declared.default)):
        scope.findings.add("W210", item.span, *caveat)


def _subject(scope: Scope, target: ex.Name, axes: Mapping[str, tuple[str, ...]]) -> str:
    """Return the name of what the prior is for: a scalar, a whole array or one stratum; "" on an error."""
    with scope.subscripts.scope():
        place = scope.place(target, "parameter", "compartment", or_whole=True)
    indices = ex.indices_of(place)
    if len(ex.variables_of(indices)) == len(indices):
        return place.name
    if ex.variables_of(indices):
        hint = f"write `prior {place.name} ~ …` for all strata, and a label on each axis for one"
        scope.findings.add("E214", target.span, "a prior is for a whole array, or for one stratum", hint)
        return ""
    return element_names(place.name, [[axes[index.axis][index.offset]] for index in indices])[0]


def _distribution(scope: Scope, item: st.Prior) -> Distribution | None:
    """Return the statement's distribution, or None after an error."""
    name, findings = item.family.name, scope.findings
    if name not in PRIOR_FAMILIES:
        findings.add(
            "E205", item.family.span, f"there is no prior `{name}`", did_you_mean(name, PRIOR_FAMILIES)
        )
        return None
    family = PRIOR_FAMILIES[name]
    arguments = in_order(findings, item.family, item.arguments, family.arguments, family.alternatives)
    if arguments is None:
        return None
    formulas = list(map(scope.resolve, arguments))
    form = f"`{family}`"
    values = [evaluate(x) if ex.is_literal(x) else math.nan for x in formulas]
    for word, value, formula, written in zip(family.arguments, values, formulas, arguments, strict=True):
        if not math.isfinite(value):
            if "" not in ex.names_in(formula):
                findings.add("E208", written.span, "a prior takes plain numbers", "write the value itself")
            return None
        if word in family.positive and value <= 0:
            hint = f"write {form}"
            if written not in (x for argument in item.arguments for x in ex.walk(argument)):
                hint = f"no `{name}` distribution has these values: lower `sd`, or {hint}"
            elif word == "median":
                hint += ", with the median itself and not its logarithm"
            findings.add("E208", written.span, f"`{word}` must be positive, and is {value:g}", hint)
            return None
    low, high = family.support(*values)
    if low >= high:
        message = f"`{family.arguments[0]}` is not below `{family.arguments[-1]}`"
        findings.add("E208", item.span, message, f"write {form}")
        return None
    return Distribution(name, tuple(values))
