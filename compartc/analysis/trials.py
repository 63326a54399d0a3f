"""The values at which an identity is tried: all over the ranges, at zeros, and on each side of a switch."""

import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from compartc.analysis.exact.frozen import Frozen
from compartc.analysis.full_analysis import FullAnalysis
from compartc.analysis.r0_analysis import R0Analysis
from compartc.analysis.summaries import Measurer
from compartc.language import expressions as ex
from compartc.model.evaluate import Point
from compartc.model.graph import Graph
from compartc.model.infection.population import NO_INFECTION

Moved = dict[str, Any]

_MOST_MOVED_ALONE, _MOVED_TOGETHER = 30, 24
_SEARCHES, _ON_EACH_SIDE = 120, 3


def switches_in(graph: Graph, formulas: Sequence[ex.Expr]) -> list[ex.Operation]:
    """Those of the model and of these formulas whose side is not settled by the time."""
    own = [item.default for item in graph.parameters.values()] + [
        x.initial for x in graph.compartments.values()
    ]
    own += [*graph.rates, *(setting.value for setting in graph.dfe)]
    nodes = graph.nodes(*own, *formulas)
    found = (node for node in nodes if ex.is_switch(node) and isinstance(node, ex.Operation))
    return [x for x in dict.fromkeys(found) if (read := graph.reads(x)) and "t" not in read]


def _timing(graph: Graph) -> set[str]:
    """The parameters that say when things happen. A claim at one time is about one side of those."""
    nodes = graph.nodes(*graph.dynamic_formulas())
    times: list[ex.Expr] = [
        node for node in nodes if isinstance(node, ex.Compare) and "t" in graph.reads(node)
    ]
    times += [x for event in graph.events if event.timed for x in (event.trigger, event.period) if x]
    return graph.rests_on(*times)


class Trials:
    """The same for every claim at one time and under one scenario, so that each is analysed once."""

    def __init__(self, base: Measurer, fixed: set[str]) -> None:
        self._base, self._graph, graph = base, base.graph, base.graph
        self._start = Point(graph, graph.clock.start, base.given).values
        held = fixed | _timing(graph)
        self._varied = [
            name
            for name, item in graph.parameters.items()
            if name not in held and (name in base.given or not ex.names_in(item.default))
        ]

    def for_claim(self, formulas: Sequence[ex.Expr]) -> Iterator[tuple[Moved, Measurer]]:
        yield from self._common
        for moved in self._across(switches_in(self._graph, formulas)):
            yield moved, self._at(moved)

    def _at(self, moved: Moved) -> Measurer:
        return Measurer(self._base.runner, self._base.given | moved, self._base.time, [])

    @functools.cached_property
    def _common(self) -> list[tuple[Moved, Measurer]]:
        """One at a time, since moving all can break a balance such as births = deaths; then together."""
        generator, varied = np.random.default_rng(0), self._varied
        alone = [varied[k] for k in sorted(generator.permutation(len(varied))[:_MOST_MOVED_ALONE])]
        sets = [{name: value} for name in alone for value in self._landmarks(name)]
        for trial in range(_MOVED_TOGETHER):
            names = varied if trial % 2 == 0 else [x for x in varied if generator.random() < 0.4]
            sets.append(
                {name: self._drawn(name, 2 * trial / _MOVED_TOGETHER + 0.1, generator) for name in names}
            )
        return [(moved, self._at(moved)) for moved in sets if moved]

    def _landmarks(self, name: str) -> list[Any]:
        """Zero and the ends of its range; without one, far to each side, and near 1 for a share."""
        value, bounds = self._start[name], self._graph.parameters[name].bounds
        marks: list[Any]
        if bounds:
            marks = [
                *bounds,
                bounds[0] + 0.618 * (bounds[1] - bounds[0]),
                *[0.0] * (bounds[0] < 0 < bounds[1]),
            ]
        else:
            size = np.where(value == 0, 0.037, value)
            marks = [0.0, size / 31, size * 29, *[0.87] * bool(np.all((value >= 0) & (value <= 1)))]
        return [_like(value, mark) for mark in marks if np.any(mark != value)]

    def _drawn(self, name: str, decades: float, generator: np.random.Generator) -> Any:
        """Within so many powers of ten of its value; from one on, anywhere in a declared range."""
        value, bounds = self._start[name], self._graph.parameters[name].bounds
        shares = generator.uniform(-1, 1, np.shape(value))
        drawn = np.where(value == 0, 0.1, value) * 10 ** (decades * shares)
        if bounds and (decades >= 1 or np.any((drawn < bounds[0]) | (drawn > bounds[1]))):
            drawn = bounds[0] + (bounds[1] - bounds[0]) * np.abs(shares) ** generator.choice([1, 4])
        return _like(value, drawn)

    def _across(self, switches: list[ex.Operation]) -> Iterator[Moved]:
        """Ever further out, so that the first values found on a side are likely to make sense."""
        graph, generator = self._graph, np.random.default_rng(1)
        for switch in (x for x in switches if not graph.summaries(x)):
            read = graph.rests_on(switch)
            initial = (item.initial for name, item in graph.compartments.items() if name in read)
            names = list(filter((read | graph.rests_on(*initial)).__contains__, self._varied))
            sides: dict[tuple[int, ...], list[Moved]] = {}
            for search in range(_SEARCHES if names else 0):
                chosen = [x for x in names if generator.random() < 0.6] or names
                moved = {x: self._drawn(x, 15 * ((search + 8) / _SEARCHES) ** 2, generator) for x in chosen}
                sides.setdefault(self._side(switch, moved), []).append(moved)
            yield from (moved for some in sides.values() for moved in some[:_ON_EACH_SIDE])
            for near, far in itertools.pairwise(some[0] for some in sides.values()):
                yield from self._beside(switch, near, far)

    def _beside(self, switch: ex.Operation, near: Moved, far: Moved) -> tuple[Moved, Moved]:
        """Just on each side of it, so that a narrow window between two switches is met."""
        near, far = ({x: moved.get(x, self._start[x]) for x in near | far} for moved in (near, far))
        side = self._side(switch, near)
        for _ in range(16):
            middle = {x: (near[x] + far[x]) / 2 for x in near}
            near, far = (middle, far) if self._side(switch, middle) == side else (near, middle)
        return near, far

    def _side(self, switch: ex.Operation, moved: Moved) -> tuple[int, ...]:
        """In any of its strata, at the initial state."""
        frozen = Frozen(self._graph, NO_INFECTION, self._base.given | moved, self._base.time, {})
        point, over = frozen.at(frozen.initial), ex.free_variables(switch)
        if not isinstance(switch, ex.Call):
            return tuple(np.unique(point.everywhere(switch, over)).tolist())
        options = (*switch.operands, ex.ZERO) if switch.function == "abs" else switch.operands
        values = [point.everywhere(x, over) for x in options]
        return tuple(
            np.unique((np.argmin if switch.function == "min" else np.argmax)(values, axis=0)).tolist()
        )

    def is_comparable(self, trial: Measurer, formulas: Sequence[ex.Expr]) -> bool:
        """Whether the claim still speaks of the same thing there. Raises CompartcError if it has no value."""
        graph = self._graph
        products = (x for x in graph.nodes(*formulas) if isinstance(x, ex.Product))
        divisors = (x for product in products for x in product.denominators if not ex.free_variables(x))
        if any(trial(x) == 0 for x in divisors if not graph.reads(x) & graph.compartments.keys()):
            return False
        if not (kinds := {summary.kind for summary in graph.summaries(*formulas)}):
            return True
        here, there = self._base.examined, trial.examined
        codes, own = ({doubt.code for doubt in x.doubts(*formulas)} for x in (self._base, trial))
        return (
            own - {"W305", "W306"} <= codes
            and there.numerics.negatives <= here.numerics.negatives
            and bool(there.r0 or kinds <= {"R0", "dfe"})
            and there.infection.returned.keys() <= here.infection.returned.keys()
            and _freedom(there) <= _freedom(here)
        )


def _like(value: Any, mark: Any) -> Any:
    return np.broadcast_to(mark, np.shape(value)).astype(float) if np.ndim(value) else float(mark)


def _freedom(examined: FullAnalysis | R0Analysis) -> int:
    """How much of the disease-free state the initial values decide. A rate of 0 can add to that."""
    numerics, infection = examined.numerics, examined.infection
    staying = sum(x not in infection.returned and bool(np.any(y)) for x, y in examined.frozen.initial.items())
    if not (free := numerics.within(infection.free)).any():
        return staying
    matrix = numerics.slopes(numerics.dfe, free)
    modes = np.abs(matrix.diagonal() if isinstance(examined, R0Analysis) else np.linalg.eigvals(matrix))
    return staying + int((modes <= 1e-13 * modes.max()).sum())
