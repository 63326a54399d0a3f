"""Makes graphs with other defaults and initial values, and reads the numbers that users type for them."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from compartc.diagnostics import Findings, Source
from compartc.language import expressions as ex
from compartc.language.parser import parse_expression
from compartc.model.arrays import position_is, table
from compartc.model.checking.scope import Scope, dependency_order
from compartc.model.data_files import DataFiles
from compartc.model.evaluate import evaluate
from compartc.model.graph import Assignment, Clock, Graph
from compartc.model.hidden_parameters import is_hidden_default


def with_settings(formulas: Mapping[str, ex.Expr], settings: Iterable[Assignment]) -> dict[str, ex.Expr]:
    """Return the formulas with the settings in their place. Strata that are not set keep theirs."""
    changed = dict(formulas)
    for setting in settings:
        if setting.target not in changed:
            continue
        # Write the value in the array's own index variables. A label, or a variable that is repeated as in
        # `c[a, a]`, becomes a test of the position.
        indices = ex.indices_of(setting.place)
        renamed: dict[ex.Variable, ex.Index] = {}
        tests = []
        for index, own in zip(indices, ex.own_indices([index.axis for index in indices]), strict=True):
            if not index.variable:
                tests.append(position_is(own, index))
            elif index.variable in renamed:
                tests.append(position_is(own, renamed[index.variable]))
            else:
                renamed[index.variable] = own
        value = ex.reindex(setting.value, renamed)
        if tests:
            value = ex.If((ex.And(tuple(tests)), value, changed[setting.target]))
        changed[setting.target] = value
    return changed


def _with_formulas(graph: Graph, formulas: Mapping[str, ex.Expr]) -> Graph:
    """Return the graph with these defaults and initial values, and a new order of evaluation."""
    parameters = {x: item.model_copy(update={"default": formulas[x]}) for x, item in graph.parameters.items()}
    compartments = {
        x: item.model_copy(update={"initial": formulas[x]}) for x, item in graph.compartments.items()
    }
    definitions = {name: formulas[name] for name in parameters}
    definitions |= {name: let.value for name, let in graph.lets.items()}
    order = dependency_order(definitions, Findings(graph.source))
    return graph.model_copy(update={"parameters": parameters, "compartments": compartments, "order": order})


def defaults_of(graph: Graph) -> dict[str, ex.Expr]:
    """Return the formula of each parameter's default and of each compartment's initial value."""
    defaults = {name: item.default for name, item in graph.parameters.items()}
    return defaults | {name: item.initial for name, item in graph.compartments.items()}


def with_values(graph: Graph, values: Mapping[str, Any]) -> Graph:
    """Return the graph with these numbers as defaults and initial values.

    In an array, NaN leaves a stratum as it is. Hidden defaults are replaced by their values.
    """
    formulas = defaults_of(graph)
    for name, value in values.items():
        own = ex.own_indices(graph.axes_of(name))
        given = table(np.nan_to_num(value), own) if np.ndim(value) else ex.exact(value)
        if np.isnan(value).any():
            formulas[name] = ex.If((table(np.isnan(value), own), formulas[name], given))
        else:
            formulas[name] = given
    if hidden := {name: formula for name, formula in formulas.items() if is_hidden_default(name)}:
        formulas = {name: ex.substitute(formula, hidden) for name, formula in formulas.items()}
        visible = {name: item for name, item in graph.parameters.items() if name not in hidden}
        graph = graph.model_copy(update={"parameters": visible})
    return _with_formulas(graph, formulas)


def with_assignments(graph: Graph, settings: Iterable[Assignment]) -> Graph:
    """Return the graph whose defaults and initial values are changed by these assignments."""
    return _with_formulas(graph, with_settings(defaults_of(graph), settings))


def under_scenario(graph: Graph, name: str) -> Graph:
    """Return the graph whose defaults and initial values are those of the named scenario."""
    return with_assignments(graph, graph.scenarios[name])


def read_value(source: Source, clock: Clock) -> float:
    """Return the number that a user typed as arithmetic (`1/7`) or as a date."""
    findings = Findings(source)
    expr = parse_expression(findings)
    for node in ex.walk(expr):
        if isinstance(node, ex.Name) and node.name not in ("pi", "π"):
            hint = "give a number, such as `0.3` or `1/7`; a scenario in the spec can use a formula"
            findings.add("E504", node.span, f"`{node.name}` is not a number", hint)
    findings.raise_errors()
    value = evaluate(Scope(DataFiles(Path(), findings), clock, {}, {}).resolve(expr))
    findings.raise_errors()
    return value
