"""A decision in a spec: an output with a few values, which depends on just two other columns."""

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from compartc.inference.direct.one_step import OneStepEstimates
from compartc.language import expressions as ex
from compartc.model.evaluate import Evaluator, Point
from compartc.model.graph import Graph
from compartc.model.recursion import RecursiveMemo
from compartc.simulate.trajectory import Vector

_MOST_LEVELS, _POINTS = 7, 600


class DecisionGrid(NamedTuple):
    """The values of the output `name` on a grid over the two columns `axes`."""

    name: str
    axes: list[str]
    grid: list[Vector]
    # By the first axis and the second.
    levels: Vector


def find_decision(estimates: OneStepEstimates) -> DecisionGrid | None:
    """Return the first output that is a decision, or None. A model with strata has none."""
    graph = estimates.graph
    if graph.axes:
        return None
    for let in graph.outputs:
        if let.name not in estimates.columns:
            continue
        read = _columns_read(graph, let.value, estimates.columns)
        if read is None or len(read) != 2:
            continue
        axes = sorted(read, key=lambda name: (name not in graph.lets, name))
        grid = [_span(estimates.columns[name]) for name in axes]
        levels = _on_grid(
            estimates, let.value, dict(zip(axes, np.meshgrid(*grid, indexing="ij"), strict=True))
        )
        if np.isfinite(levels).all() and 1 < len(np.unique(levels)) <= _MOST_LEVELS:
            return DecisionGrid(let.name, axes, grid, levels)
    return None


def _columns_read(graph: Graph, formula: ex.Expr, columns: Collection[str]) -> set[str] | None:
    """Return the columns that a formula reads, or None if it reads time, an input or a summary."""
    read, seen, pending = set(), set(), [formula]
    while pending:
        for node in ex.walk(pending.pop()):
            name = node.name if isinstance(node, ex.Name) else None
            if isinstance(node, ex.Summary | ex.Tally) or name == "t" or name in graph.inputs:
                return None
            if name and name in columns:
                read.add(name)
            elif name and name not in seen and name not in graph.compartments:
                seen.add(name)
                pending.append(
                    graph.lets[name].value if name in graph.lets else graph.parameters[name].default
                )
    return read


def _span(values: Vector) -> Vector:
    """Return the points of one axis, which takes in 0 and leaves room beyond the values."""
    values = values[np.isfinite(values)]
    return np.linspace(1.25 * values.min(initial=0), 1.25 * values.max(initial=0) or 1.0, _POINTS)


def _on_grid(estimates: OneStepEstimates, formula: ex.Expr, grids: dict[str, Any]) -> Vector:
    """Return the formula's value at each point of the grids, with the other parameters as set."""
    graph = estimates.graph
    fixed = Point(
        graph, graph.clock.start, {x: value for x, value in estimates.base.items() if x in graph.parameters}
    )

    def value_of(name: str) -> Any:
        if name in grids:
            return grids[name]
        return evaluate(graph.lets[name].value) if name in graph.lets else fixed.values.get(name, np.nan)

    evaluate = Evaluator(RecursiveMemo(value_of)).array
    return np.broadcast_to(evaluate(formula), (_POINTS, _POINTS)).astype(float)
