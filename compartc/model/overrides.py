"""A model with other defaults, and the values that users give in place of defaults."""

from collections.abc import Mapping

from compartc.diagnostics import Findings, Source
from compartc.language import expressions as ex
from compartc.language.parser import parse_expression
from compartc.model.evaluate import evaluate
from compartc.model.graph import Clock, Graph
from compartc.model.scope import Scope, dependency_order


def with_defaults(graph: Graph, values: Mapping[str, ex.Expr]) -> Graph:
    """`values` replaces the defaults of parameters and the initial values of compartments."""
    parameters = {
        name: item.model_copy(update={"default": values.get(name, item.default)})
        for name, item in graph.parameters.items()
    }
    compartments = {
        name: item.model_copy(update={"initial": values.get(name, item.initial)})
        for name, item in graph.compartments.items()
    }
    formulas = {name: item.default for name, item in parameters.items()}
    formulas |= {name: let.value for name, let in graph.lets.items()}
    order = dependency_order(formulas, Findings(graph.source))
    return graph.model_copy(update={"parameters": parameters, "compartments": compartments, "order": order})


def under_scenario(graph: Graph, name: str) -> Graph:
    return with_defaults(graph, {setting.target: setting.value for setting in graph.scenarios[name]})


def read_value(source: Source, clock: Clock) -> float:
    """A number that a user typed as arithmetic (`1/7`) or as a date."""
    findings = Findings(source)
    expr = parse_expression(findings)
    for node in ex.walk(expr):
        if isinstance(node, ex.Name) and node.name not in ("pi", "π"):
            hint = "give a number, such as `0.3` or `1/7`; a scenario in the spec can hold a formula"
            findings.add("E504", node.span, f"`{node.name}` is not a number", hint)
    findings.raise_errors()
    value = evaluate(Scope(findings, clock, {}, set(), set()).resolve(expr))
    findings.raise_errors()
    return value
