"""Checks `observe` statements."""

from collections.abc import Iterable, Iterator

from compartc.diagnostics import Span
from compartc.language import expressions as ex
from compartc.language import statements as st
from compartc.model.checking import hints
from compartc.model.checking.arguments import has_names, in_order
from compartc.model.checking.conventions import warn_of_foreign_form
from compartc.model.checking.scope import Scope
from compartc.model.checking.weekdays import factor_names, todays_factor
from compartc.model.dependencies import REPORTED, Dependencies
from compartc.model.distributions import OBSERVATION_FAMILIES, WITH_TRIALS
from compartc.model.functions import FUNCTIONS
from compartc.model.graph import Observation
from compartc.spelling import did_you_mean


def check_observations(scope: Scope, items: Iterable[st.Observe]) -> tuple[Observation, ...]:
    """Return the checked observations, one for each name, and report their faults."""
    checked: dict[str, Observation] = {}
    for item in items:
        family, findings = item.family.name, scope.findings
        arguments = None
        if family not in OBSERVATION_FAMILIES:
            findings.add(
                "E205",
                item.family.span,
                f"there is no distribution `{family}`",
                did_you_mean(family, OBSERVATION_FAMILIES),
            )
        else:
            law = OBSERVATION_FAMILIES[family]
            arguments = in_order(findings, item.family, item.arguments, law.arguments, law.alternatives)
        if arguments is None:  # their faults are still worth reporting
            arguments = tuple(x.operands[0] if isinstance(x, ex.NamedArgument) else x for x in item.arguments)
        elif not has_names(item.arguments):
            warn_of_foreign_form(findings, family, arguments)
        observation = _check_observation(scope, item._replace(arguments=arguments))
        if not has_names(item.arguments):
            _warn_of_swapped_arguments(scope, observation)
        if item.weekdays:
            observation = _with_weekdays(observation, item.target.name, item.weekdays)
        if observation.name in checked:
            findings.add("E202", item.target.span, f"`{observation.name}` is observed twice", "keep one")
        checked[observation.name] = observation
    return tuple(checked.values())


def _with_weekdays(item: Observation, series: str, span: Span) -> Observation:
    """Return the observation with the day's factor on its mean or median; or with trials, on their `p`."""
    scaled = 1 if item.family in WITH_TRIALS else 0
    arguments = tuple(
        ex.multiply([todays_factor(series, span), x], span=x.span) if k == scaled else x
        for k, x in enumerate(item.arguments)
    )
    return item.model_copy(update={"arguments": arguments, "weekdays": factor_names(series)})


def _warn_of_swapped_arguments(scope: Scope, item: Observation) -> None:
    """Warn of a `negbin` whose `k` reads the state while its mean does not."""
    if item.family != "negbin" or len(item.arguments) != 2:
        return
    mean_varies, k_varies = (Dependencies.STATE in scope.timing.of(x) for x in item.arguments)
    if k_varies and not mean_varies:
        message = "here `negbin` takes the mean and then `k`; R and NumPy take a size and then a probability"
        scope.findings.add(
            "W210", item.span, message, "write `negbin(mean, k)`, as in Stan's `neg_binomial_2`"
        )


def _arguments(scope: Scope, item: st.Observe) -> list[ex.Expr]:
    """Return the checked arguments, in which an undeclared name is a column of the data."""
    columns = _data_columns(scope, item)
    own = getattr(item.target, "subscripts", ())
    own = tuple(x.variable if isinstance(x, ex.Binding) else x for x in own)

    def unsubscripted(expr: ex.Expr) -> ex.Expr:
        """Return `expr` with its columns as bare names. Report one with other indices, or in a delay."""
        if isinstance(expr, ex.Subscripted) and expr.name in columns:
            if expr.subscripts != own:
                message = f"`{expr.name}` is not declared, and as a column it needs the observed indices"
                scope.findings.add("E214", expr.span, message, "declare it, or give both the same indices")
            return ex.Name(expr.name, span=expr.span)
        if ex.is_delay(expr) and (inside := columns.intersection(ex.names_in(expr))):
            message = f"`{min(inside)}` is a column of the data, which cannot be delayed"
            scope.findings.add("E206", expr.span, message, "declare it as an `input`")
        return ex.map_operands(expr, unsubscripted)

    declared = scope.kinds
    scope.kinds = {**declared, **dict.fromkeys(columns, "column")}
    try:
        return [scope.checked(unsubscripted(x), REPORTED, "an observation") for x in item.arguments]
    finally:
        scope.kinds = declared


def _data_columns(scope: Scope, item: st.Observe) -> set[str]:
    """Return the undeclared names that are taken for columns, and report those that look like slips."""
    reserved = {"t", "R0", "Rt", "pi", "π", *scope.kinds, *scope.doubtful}
    reserved.update(label for labels in scope.subscripts.axes.values() for label in labels)
    reserved.update(_index_variables(item))
    columns = set()
    for position, argument in enumerate(item.arguments):
        for node in _values_in(argument):
            if node.name in reserved:
                continue
            columns.add(node.name)
            is_dispersion = (item.family.name, position) in (("negbin", 1), ("betabinomial", 2))
            if hint := _typo_hint(scope, item, node, is_dispersion):
                scope.findings.add("E201", node.span, f"`{node.name}` is not declared", hint)
    return columns


def _index_variables(item: st.Observe) -> Iterator[str]:
    """Yield the words that stand in subscripts, or that a sum binds."""
    for node in (node for formula in (item.target, *item.arguments) for node in ex.walk(formula)):
        for subscript in (*getattr(node, "subscripts", ()), *getattr(node, "bindings", ())):
            yield from ex.names_in(subscript.variable if isinstance(subscript, ex.Binding) else subscript)


def _values_in(expr: ex.Expr) -> Iterator[ex.Name]:
    """Yield the names that could be columns: not those of flows, nor any within a delay or a summary."""
    if isinstance(expr, ex.Name):
        yield expr
    elif isinstance(expr, ex.Operation) and (not isinstance(expr, ex.Call) or expr.function in FUNCTIONS):
        for operand in expr.operands:
            yield from _values_in(operand)


def _typo_hint(scope: Scope, item: st.Observe, node: ex.Name, is_dispersion: bool) -> str:
    """Return a hint if this name was probably meant to be something of the spec, and else nothing."""
    source, name = scope.findings.source, node.name
    if name == item.target.name:
        return f"the data cannot be their own prediction: define it, as in `output {name} = …`"
    if source.excerpt(node.span).startswith("`"):
        return ""
    if name in FUNCTIONS and not is_dispersion:  # a new function must not take a name from users' columns
        return ""
    hint = hints.for_name(name, scope.kinds, scope.flows, hints.neighbours(source.text, node.span))
    if hint.startswith("declare it") and not is_dispersion:
        return ""
    return f"{hint}{' If' if hint.endswith('?') else '; if'} it is a column of the data, put it in backticks"


def _check_observation(scope: Scope, item: st.Observe) -> Observation:
    """Return one observation, with its arguments rewritten in the own indices of its axes."""
    subscripts = getattr(item.target, "subscripts", ())
    name = item.target.name
    with scope.subscripts.scope():
        for binding in (x for x in subscripts if isinstance(x, ex.Binding)):
            scope.subscripts.bind(binding)
        scope.subscripts.may_bind = True
        arguments = _arguments(scope, item)
        words = [scope.findings.source.excerpt(getattr(x, "variable", x).span).strip('"') for x in subscripts]
        indices = [scope.subscripts.bound[word] for word in words if word in scope.subscripts.bound]
    if words and not indices:  # labels, which are just part of the column's name
        name = f"{name}[{','.join(words)}]"
        words = []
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
