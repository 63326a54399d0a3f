"""Finds what a scenario reads and changes, and applies it on top of defaults that are given later."""

import functools
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from compartc.diagnostics import Findings, Source
from compartc.language import expressions as ex
from compartc.language import statements as st
from compartc.language.parser import parse_spec
from compartc.model.checking.dynamics import check_assignments
from compartc.model.checking.scope import Scope
from compartc.model.dependencies import CONSTANT
from compartc.model.evaluate import Point
from compartc.model.graph import Assignment, Graph, Parameter
from compartc.model.hidden_parameters import hidden_default_name, is_hidden_default, visible_name
from compartc.model.overrides import defaults_of, under_scenario, with_assignments, with_settings, with_values


@functools.lru_cache(maxsize=8)
def _parsed_scenarios(source: Source) -> dict[str, tuple[st.Assignment, ...]]:
    """Return each scenario's assignments as they were parsed.

    The graph will not serve: where a value reads its own name, it has the spec's default in its place.
    """
    statements = parse_spec(Findings(source)).statements
    return {x.name.name: x.values for x in statements if isinstance(x, st.Scenario)}


def _reads_itself(item: st.Assignment) -> bool:
    """Return whether an assignment reads its own target, as `beta = beta / 2` does."""
    return item.target.name in ex.names_in(item.value)


def defaults_read(graph: Graph, scenario: str) -> list[str]:
    """Return the parameters and initial values that the scenario sets from their own defaults."""
    return list(
        dict.fromkeys(x.target.name for x in _parsed_scenarios(graph.source)[scenario] if _reads_itself(x))
    )


def over_defaults(graph: Graph, scenario: str) -> Graph:
    """Return the graph under the scenario, with a hidden parameter for each default that it reads."""
    hidden = {
        hidden_default_name(name): _hidden_default(graph, name) for name in defaults_read(graph, scenario)
    }
    references = {visible_name(x): ex.reference(x, ex.own_indices(item.axes)) for x, item in hidden.items()}
    return with_assignments(
        graph.model_copy(update={"parameters": graph.parameters | hidden}),
        _assignments_over(graph, scenario, references),
    )


def _hidden_default(graph: Graph, name: str) -> Parameter:
    """Return the hidden parameter that holds the default of a parameter, or an initial value."""
    item = graph.parameters.get(name) or graph.compartments[name]
    default = defaults_of(graph)[name]
    return Parameter(name=hidden_default_name(name), axes=item.axes, default=default, span=item.span)


def acting_on(graph: Graph, scenario: str, values: Mapping[str, Any]) -> tuple[Assignment, ...]:
    """Return the scenario's assignments, with the `values` of its hidden parameters as numbers."""
    defaults = {visible_name(name): value for name, value in values.items() if is_hidden_default(name)}
    return _assignments_over(graph, scenario, defaults_of(with_values(graph, defaults)))


def _assignments_over(graph: Graph, scenario: str, defaults: Mapping[str, ex.Expr]) -> tuple[Assignment, ...]:
    """Return the scenario's assignments, in which a name that reads itself stands for its `defaults`."""
    scope = Scope.of(graph, Findings(graph.source))
    assignments: list[Assignment] = []
    for parsed, checked in zip(
        _parsed_scenarios(graph.source)[scenario], graph.scenarios[scenario], strict=True
    ):
        if _reads_itself(parsed):
            kinds = "parameter", "compartment"
            assignments += check_assignments(
                scope, [parsed], CONSTANT, "a scenario", *kinds, defaults=defaults
            )
        else:
            assignments.append(checked)
    return tuple(assignments)


def strata_set(graph: Graph, scenario: str) -> dict[str, list[int] | None]:
    """Return, for each name that the scenario sets, the flat positions of those strata; None for all."""
    # Apply the scenario to arrays of zeros, with 1 in the place of each value.
    marks = [setting.model_copy(update={"value": ex.ONE}) for setting in graph.scenarios[scenario]]
    indicators = with_settings({mark.target: ex.ZERO for mark in marks}, marks)
    positions: dict[str, list[int] | None] = {}
    for name, indicator in indicators.items():
        if indicator == ex.ONE:
            positions[name] = None
        else:
            is_set = Point(graph, graph.clock.start, {}).of_name(name, indicator)
            positions[name] = np.flatnonzero(is_set).tolist()
    return positions


def names_moved(graph: Graph, scenario: str) -> list[str]:
    """Return the parameters and compartments whose values depend on what the scenario sets."""
    return _dependents(under_scenario(graph, scenario), (x.target for x in graph.scenarios[scenario]))


def _dependents(graph: Graph, names: Iterable[str]) -> list[str]:
    """Return the parameters whose defaults, and compartments whose initial values, depend on `names`."""
    moved = set(names)
    followers = graph.followers(moved)
    moved.update(followers)
    return followers + [x for x, item in graph.compartments.items() if graph.reads(item.initial) & moved]
