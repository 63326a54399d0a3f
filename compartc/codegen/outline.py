"""The summary of a spec that a run needs. It is cached, so that a repeated run parses nothing."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, NamedTuple

from compartc.diagnostics import Diagnostic, Place
from compartc.model.capabilities import Feature, FeatureUse
from compartc.spelling import did_you_mean, element_names, label_positions

if TYPE_CHECKING:
    from compartc.language.expressions import Expr
    from compartc.model.graph import Graph


class ScenarioEffects(NamedTuple):
    """The names that a scenario sets, reads, and changes indirectly."""

    # For each name that it sets, the positions of those strata; or None for all.
    sets: dict[str, list[int] | None]
    # The parameters and initial values that it sets from their own defaults.
    reads: list[str]
    # The parameters and initial values that follow what it sets.
    moves: list[str]


def _is_partial(node: Expr) -> bool:
    """Return whether an operation may have no finite value for finite operands."""
    from compartc.language import expressions as ex

    if isinstance(node, ex.Product):
        return any(node.divides)
    return isinstance(node, ex.Call | ex.Power)


@dataclasses.dataclass(frozen=True)
class Outline:
    """A model's names, shapes, clock and scenarios, without its formulas."""

    name: str
    title: str
    start: float
    end: float
    step: float
    discrete: bool
    # What the table of capabilities is asked about.
    features: dict[Feature, FeatureUse]
    has_delays: bool
    # Whether a delayed flow empties some compartment. Runs then check its start and its survival factor.
    has_delayed_exits: bool
    first_day: str | None
    compartments: list[str]
    parameters: list[str]
    outputs: list[str]
    # Whether an output can be infinite or NaN at a finite state.
    has_partial_outputs: bool
    axes: dict[str, list[str]]
    # The axes of each array.
    arrays: dict[str, list[str]]
    # The declared ranges of parameters.
    ranges: dict[str, list[float]]
    # Lets and inputs: names that a run cannot set.
    formulas: list[str]
    # The family of each noise, such as `ou`.
    noises: dict[str, str]
    # None for a scenario that holds a formula, and so needs a module of its own.
    scenarios: dict[str, dict[str, float] | None]
    reaches: dict[str, ScenarioEffects]
    # The parameters whose defaults use others.
    followers: list[str]
    # The parameters and strata that follow a schedule.
    scheduled: list[str]
    files: list[str]
    warnings: list[Diagnostic]

    @classmethod
    def of(cls, graph: Graph, warnings: tuple[Diagnostic, ...]) -> Outline:
        """Return the outline of a checked graph, with the checker's warnings."""
        from compartc.language.expressions import indices_of, is_literal
        from compartc.model.delays import all_delays
        from compartc.model.evaluate import evaluate
        from compartc.model.features import features_of
        from compartc.model.scenarios import defaults_read, names_moved, strata_set

        clock = graph.clock
        return cls(
            name=graph.name,
            title=graph.title,
            start=clock.start,
            end=clock.end,
            step=clock.step,
            discrete=clock.discrete,
            features=features_of(graph),
            has_delays=bool(all_delays(graph)),
            has_delayed_exits=any(flow.sources and graph.delays(flow.rate) for flow in graph.flows),
            first_day=clock.first_day.isoformat() if clock.first_day else None,
            compartments=list(graph.compartments),
            parameters=list(graph.parameters),
            outputs=[let.name for let in graph.outputs],
            has_partial_outputs=any(map(_is_partial, graph.nodes(*(let.value for let in graph.outputs)))),
            axes={axis: list(labels) for axis, labels in graph.axes.items()},
            arrays={
                x: list(axes)
                for x in (*graph.compartments, *graph.parameters, *graph.lets, *graph.noises)
                if (axes := graph.axes_of(x))
            },
            ranges={name: list(item.bounds) for name, item in graph.parameters.items() if item.bounds},
            formulas=[*graph.lets, *graph.inputs],
            noises={name: noise.family for name, noise in graph.noises.items()},
            scenarios={
                name: None
                if not all(is_literal(s.value) and not indices_of(s.place) for s in settings)
                else {setting.target: evaluate(setting.value) for setting in settings}
                for name, settings in graph.scenarios.items()
            },
            reaches={
                name: ScenarioEffects(
                    strata_set(graph, name), defaults_read(graph, name), names_moved(graph, name)
                )
                for name in graph.scenarios
            },
            followers=graph.followers(set(graph.parameters)),
            scheduled=list(graph.scheduled),
            files=list(graph.files),
            warnings=list(warnings),
        )

    @classmethod
    def from_entry(cls, entry: dict[str, Any]) -> Outline:
        """Return the outline that `to_entry` stored."""
        warnings = [
            Diagnostic(**warning | {"place": Place(**warning["place"])}) for warning in entry["warnings"]
        ]
        reaches = {name: ScenarioEffects(*reach) for name, reach in entry["reaches"].items()}
        features = {
            Feature(name): FeatureUse(text, place and Place(**place))
            for name, (text, place) in entry["features"].items()
        }
        return dataclasses.replace(cls(**entry), features=features, reaches=reaches, warnings=warnings)

    def shape(self, name: str) -> tuple[int, ...]:
        """Return the shape of an array, or () for a name without strata."""
        return tuple(len(self.axes[axis]) for axis in self.arrays.get(name, ()))

    def strata(self, name: str) -> list[str]:
        """Return the names of an array's elements, such as `S[child]`, in the order of its flat vector."""
        return element_names(name, [self.axes[axis] for axis in self.arrays.get(name, ())])

    def position(self, name: str, labels: list[str]) -> tuple[int, ...]:
        """Return the indices of the stratum that the labels name. Raise KeyError, with a hint, if none."""
        axes = self.arrays.get(name, [])
        if len(axes) != len(labels):
            raise KeyError(
                f"write one stratum like `{self.strata(name)[0]}`" if axes else f"`{name}` has no strata"
            )
        indices = []
        for axis, label in zip(axes, labels, strict=True):
            known = self.axes[axis]
            index = known.index(label) if label in known else label_positions(known).get(label)
            if index is None:
                raise KeyError(f"`{axis}` has no label `{label}`: {did_you_mean(label, known)}")
            indices.append(index)
        return tuple(indices)

    def size(self, names: Iterable[str]) -> int:
        """Return the number of elements that these names have together."""
        return sum(math.prod(self.shape(name)) for name in names)

    @functools.cached_property
    def state_size(self) -> int:
        return self.size(self.compartments)

    @functools.cached_property
    def slices(self) -> dict[str, slice]:
        """Return where each compartment lies in the state, and each parameter in `p`."""
        slices: dict[str, slice] = {}
        for names in (self.compartments, self.parameters):
            ends = [0, *itertools.accumulate(math.prod(self.shape(name)) for name in names)]
            slices |= {name: slice(*span) for name, span in zip(names, itertools.pairwise(ends), strict=True)}
        return slices

    def to_entry(self) -> dict[str, Any]:
        """Return the outline as data that JSON can hold, for the cache."""
        return dataclasses.asdict(self)
