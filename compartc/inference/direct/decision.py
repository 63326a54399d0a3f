"""A decision in a spec: an output with a few values, which two other columns settle."""

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from compartc.inference.direct.one_step import Estimated
from compartc.language import expressions as ex
from compartc.model.broadcast import Broadcaster
from compartc.model.chains import Followed
from compartc.model.evaluate import Point
from compartc.model.graph import Graph
from compartc.simulate.trajectory import Vector

_MOST_LEVELS, _POINTS = 7, 600


class Decision(NamedTuple):
    name: str
    axes: list[str]
    grid: list[Vector]
    # By the first axis and the second.
    levels: Vector


def find_decision(found: Estimated) -> Decision | None:
    graph = found.graph
    for let in graph.outputs if not graph.axes else ():
        read = _settling(graph, let.value, found.columns) if let.name in found.columns else None
        if read and len(axes := sorted(read, key=lambda name: (name not in graph.lets, name))) == 2:
            grid = [_span(found.columns[name]) for name in axes]
            levels = _on_grid(
                found, let.value, dict(zip(axes, np.meshgrid(*grid, indexing="ij"), strict=True))
            )
            if np.isfinite(levels).all() and 1 < len(np.unique(levels)) <= _MOST_LEVELS:
                return Decision(let.name, axes, grid, levels)
    return None


def _settling(graph: Graph, formula: ex.Expr, columns: Collection[str]) -> set[str] | None:
    """The columns that it reads, if all else is constant."""
    found, seen, pending = set(), set(), [formula]
    while pending:
        for node in ex.walk(pending.pop()):
            name = node.name if isinstance(node, ex.Name) else None
            if isinstance(node, ex.Summary | ex.Tally) or name == "t" or name in graph.inputs:
                return None
            if name and name in columns:
                found.add(name)
            elif name and name not in seen and name not in graph.compartments:
                seen.add(name)
                pending.append(
                    graph.lets[name].value if name in graph.lets else graph.parameters[name].default
                )
    return found


def _span(values: Vector) -> Vector:
    """From 0, with room beyond the path."""
    values = values[np.isfinite(values)]
    return np.linspace(1.25 * values.min(initial=0), 1.25 * values.max(initial=0) or 1.0, _POINTS)


def _on_grid(found: Estimated, formula: ex.Expr, grids: dict[str, Any]) -> Vector:
    graph = found.graph
    fixed = Point(
        graph, graph.clock.start, {x: value for x, value in found.base.items() if x in graph.parameters}
    )

    def value_of(name: str) -> Any:
        if name in grids:
            return grids[name]
        return evaluate(graph.lets[name].value) if name in graph.lets else fixed.values.get(name, np.nan)

    evaluate = Broadcaster({}, Followed(value_of))
    return np.broadcast_to(evaluate(formula), (_POINTS, _POINTS)).astype(float)
