"""Checks `observe` statements."""

from collections.abc import Iterable

from compartc.language import expressions as ex
from compartc.language import statements as st
from compartc.model.checking.scope import Scope
from compartc.model.graph import Observation
from compartc.model.variability import REPORTED
from compartc.spelling import did_you_mean

# The arguments of each distribution.
FAMILIES = {
    "poisson": ("mean",),
    "negbin": ("mean", "k"),
    "normal": ("mean", "sd"),
    "lognormal": ("median", "sd"),
    "binomial": ("n", "p"),
}


def check_observations(scope: Scope, items: Iterable[st.Observe]) -> tuple[Observation, ...]:
    found: dict[str, Observation] = {}
    for item in items:
        family, findings = item.family.name, scope.findings
        if family not in FAMILIES:
            findings.add(
                "E205",
                item.family.span,
                f"there is no distribution `{family}`",
                did_you_mean(family, FAMILIES),
            )
        elif len(item.arguments) != len(FAMILIES[family]):
            hint = f"write `{family}({', '.join(FAMILIES[family])})`"
            findings.add("E205", item.family.span, f"these are not the arguments of `{family}`", hint)
        if (observation := _checked(scope, item)).name in found:
            findings.add("E202", item.target.span, f"`{observation.name}` is observed twice", "keep one")
        found[observation.name] = observation
    return tuple(found.values())


def _checked(scope: Scope, item: st.Observe) -> Observation:
    subscripts, name = getattr(item.target, "subscripts", ()), item.target.name
    with scope.subscripts.scope():
        for binding in (x for x in subscripts if isinstance(x, ex.Binding)):
            scope.subscripts.bind(binding)
        scope.subscripts.may_bind = True
        arguments = [scope.checked(argument, REPORTED, "an observation") for argument in item.arguments]
        words = [scope.findings.source.excerpt(getattr(x, "variable", x).span).strip('"') for x in subscripts]
        indices = [scope.subscripts.bound[word] for word in words if word in scope.subscripts.bound]
    if words and not indices:  # labels, which are just part of the column's name
        name, words = f"{name}[{','.join(words)}]", []
    if len(words) != len(set(indices)) or not set(ex.free_variables(*arguments)) <= set(
        ex.variables_of(indices)
    ):
        hint = "write `observe cases[a] ~ poisson(I[a])` for a column for each stratum, or add up with `sum`"
        scope.findings.add("E214", item.target.span, "the indices on the two sides of `~` differ", hint)
    axes = tuple(index.axis for index in indices)
    own = dict(zip(ex.variables_of(indices), ex.own_indices(axes), strict=False))
    arguments = [ex.reindex(argument, own) for argument in arguments]
    return Observation(
        name=name, axes=axes, family=item.family.name, arguments=tuple(arguments), span=item.span
    )
