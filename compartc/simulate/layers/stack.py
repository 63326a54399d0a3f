"""The stack of layers, which says what value each name takes in a run, and which layer gives it.

A higher `Level` overrides a lower one, and a later layer overrides an earlier one of its level. There are
two exceptions, and `Stack.split` makes both:

1. A schedule overrides every file, since no constant in a file is meant to replace values over time.
2. A result that was made under a scenario already holds that scenario's effect. Under the same scenario its
   values therefore lie above the scenario, which then acts only once.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from compartc.diagnostics import Diagnostic
from compartc.model.hidden_parameters import hidden_default_name
from compartc.simulate.layers.layer import SET_BY_NAME, VARIED, Layer, Level, Origin, masks_of, overlay
from compartc.simulate.layers.settings import check_scenario
from compartc.simulate.runner import Runner
from compartc.simulate.schedules import Schedule, as_values, columns_of
from compartc.simulate.values import Values, column_masks, scenario_masks, strata_named
from compartc.tables.parameters import ParameterSet, Setting

if TYPE_CHECKING:
    from compartc.simulate.layers.draws import Draws


class Stack(NamedTuple):
    """The values of one call, which can be resolved under any scenario.

    Attributes:
        runner: The runner of the spec as it is written.
        layers: The layers, lowest first. No scenario is among them.
        draws: The draws that one of the layers holds, if any.
        notes: The warnings from reading the layers.
        old_results: The files among the layers that are results without provenance.
        asked_scenario: The scenario that the call names, if any.
        is_at_mean: Whether it resolves to the model with each noise at its mean.
    """

    runner: Runner
    layers: Sequence[Layer] = ()
    draws: Draws | None = None
    notes: Sequence[Diagnostic] = ()
    old_results: Sequence[ParameterSet] = ()
    asked_scenario: str | None = None
    is_at_mean: bool = False

    @property
    def inherited_scenario(self) -> str | None:
        """Return the scenario of the last result that has one. It applies unless another is named."""
        for layer in reversed(self.layers):
            if layer.origin.scenario is not None and not layer.is_empty:
                return layer.origin.scenario
        return None

    @property
    def schedules(self) -> list[Schedule]:
        """Return the schedules of all layers."""
        return _schedules_in(self.layers)

    def split(self, scenario: str | None) -> tuple[list[Layer], list[Layer]]:
        """Return the layers that lie beneath this scenario, and those that lie above it."""
        below: list[Layer] = []
        above: list[Layer] = []
        layers = self._without_scheduled()
        for k, layer in enumerate(layers):
            if scenario is not None and layer.origin.scenario == scenario:
                # The result is put together as it was made. The scenario works out its own values again.
                if layer.role == "default":
                    below.append(layer)
                elif layer.role == "set":
                    # Draws and schedules still win over defaults that were given before them.
                    tables = [x for x in layers[k + 1 :] if x.origin.level in (Level.DRAWS, Level.SCHEDULE)]
                    above.append(layer.without(masks_of(tables)))
            elif layer.role == "default":
                continue  # only the result's own scenario reads these
            elif layer.origin.level < Level.SCENARIO:
                below.append(layer)
            else:
                above.append(layer)
        return below, above

    def _without_scheduled(self) -> Sequence[Layer]:
        """Return the layers without what files say of the strata that follow a schedule."""
        schedules = self.schedules
        if not schedules:
            return self.layers
        scheduled = column_masks(self.runner.outline, columns_of(schedules))
        return [x.without(scheduled) if x.origin.level < Level.SET else x for x in self.layers]

    def resolve(self, scenario: str | None) -> tuple[Runner, Values]:
        """Return the runner and the values for a run under a scenario, or for None the inherited one.

        A schedule, and a scenario that holds a formula, need another module and so another runner.
        """
        if self.is_at_mean:
            runner, resolved = self._replace(is_at_mean=False).resolve(scenario)
            return runner.at_mean, resolved
        runner, layers = self.runner, self.layers
        if not layers or (len(layers) == 1 and layers[0].origin is SET_BY_NAME):
            # Most calls have only values by name. This shortcut keeps them quick in a loop.
            values: Values = {}
            if scenario is not None:
                runner, values = _apply_scenario(runner, scenario, [], [])
            return runner, layers[0].over(values) if layers else values
        if scenario is None:
            scenario = self.inherited_scenario
        below, above = self.split(scenario)
        if scenario is None:  # nothing lies between the two
            below, above = below + above, []
        lower, upper = _schedules_in(below), _schedules_in(above)
        columns = columns_of(lower + upper)
        if columns:
            runner = _scheduled_runner(runner, columns, lower)
            _refuse_set_and_scheduled(runner, layers)
        if scenario is None:
            values = overlay(below, {})
        else:
            runner, values = _apply_scenario(runner, scenario, below, columns_of(upper))
        if upper:
            runner = _scheduled_runner(runner, columns, upper)
        values = overlay(above, values)
        if columns:
            values = {**values, **as_values(runner.outline, lower + upper)}
        return runner, values

    def sources(self, name: str, scenario: str | None) -> list[Origin | None]:
        """Return the origin that gives each stratum of a name its value, or None where the spec does.

        The strata are in the order of `Outline.strata`.
        """
        outline = self.runner.outline
        if scenario is None:
            scenario = self.inherited_scenario
        below, above = self.split(scenario)
        given = []
        for layer in below + above:
            scheduled = column_masks(outline, columns_of(layer.schedules))
            given.append((layer.origin, layer.mask(name) | scheduled.get(name, np.False_)))
        if scenario is not None:
            own = scenario_masks(outline, scenario).get(name, np.False_)
            given.insert(len(below), (Origin(scenario, Level.SCENARIO), own))
        sources: list[Origin | None] = [None] * outline.size([name])
        for origin, mask in given:
            for k in np.flatnonzero(np.broadcast_to(mask, outline.shape(name))):
                sources[k] = origin
        return sources

    def warnings(self, scenarios: Iterable[str | None], varied: Iterable[str] = ()) -> list[Diagnostic]:
        """Return the warnings about the layers, for runs that vary these names under these scenarios."""
        of_noise = self.runner.at_mean_warnings() if self.is_at_mean else []
        if not self.layers or self.layers[0].origin is SET_BY_NAME:
            return of_noise
        from compartc.simulate.layers.conflicts import conflict_warnings

        conflicts = conflict_warnings(self, list(dict.fromkeys(scenarios)), list(varied))
        return [*of_noise, *self.notes, *conflicts]

    def at_mean(self) -> Stack:
        """Return the stack of the model with each noise at its mean. Its `warnings` say so."""
        return self._replace(is_at_mean=bool(self.runner.outline.noises))

    def with_layer(self, layer: Layer) -> Stack:
        """Return the stack with one more layer on top."""
        return self._replace(layers=[*self.layers, layer])

    def with_varied_schedule(self, schedule: Schedule) -> Stack:
        """Return the stack with a schedule on top that a fit or an optimiser tries."""
        return self.with_layer(Layer(VARIED, {}, schedules=(schedule,)))

    def without_set(self, column: str) -> Stack:
        """Return the stack in which this name or stratum is not set by name."""
        [(name, mask)] = column_masks(self.runner.outline, [column]).items()
        layers = []
        for layer in self.layers:
            is_set = layer.origin.level is Level.SET and (layer.mask(name) | ~mask).all()
            layers.append(layer.without({name: mask}) if is_set else layer)
        return self._replace(layers=layers)

    def at_median(self) -> Stack:
        """Return the stack with the medians of the draws in the place of the draws."""
        if self.draws is None:
            return self
        medians = self.draws.median_layer(self.runner)
        layers = [medians if layer.origin.level is Level.DRAWS else layer for layer in self.layers]
        return self._replace(layers=layers, draws=None)

    def at_time(self, time: float) -> Stack:
        """Return the stack with each schedule replaced by the values that it has at that time."""
        layers = []
        for layer in self._without_scheduled():
            layers.append(layer._replace(schedules=()))
            for schedule in layer.schedules:
                row = map(Setting, schedule.columns, schedule.at(np.array([time]))[0].tolist())
                layers.append(self.runner.settable.layer(row, layer.origin))
        return self._replace(layers=layers)


def _schedules_in(layers: Iterable[Layer]) -> list[Schedule]:
    return [schedule for layer in layers for schedule in layer.schedules]


def _refuse_set_and_scheduled(scheduled_runner: Runner, layers: Iterable[Layer]) -> None:
    """Raise CompartcError if a value that is set by name also follows a schedule."""
    titles = []
    for name, mask in masks_of(layer for layer in layers if layer.origin.level is Level.SET).items():
        titles += strata_named(scheduled_runner.outline, name, mask)
    # That runner refuses these names, whatever their values.
    scheduled_runner.settable.layer([Setting(title, 0.0) for title in titles], SET_BY_NAME)


def _apply_scenario(
    runner: Runner, scenario: str, below: list[Layer], scheduled_above: list[str]
) -> tuple[Runner, Values]:
    """Return the runner and the values after the scenario has acted on the layers beneath it.

    A scenario of plain numbers is one more layer. One with a formula is compiled into a module, which applies
    it to the strata that are given no value. If the formula reads a default, as `beta = beta / 2` does, the
    module takes that default as a hidden parameter, so that new defaults compile nothing.

    `scheduled_above` are the columns of schedules that override the scenario.
    """
    outline, program = runner.outline, runner.program
    check_scenario(outline, scenario)
    reads = outline.reaches[scenario].reads
    defaults = overlay(below, {})
    hidden = {}
    for name in reads:
        if name in defaults:
            hidden[hidden_default_name(name)] = defaults[name]
    # These numbers were worked out from the spec's own defaults, so they hold only if it reads no others.
    numbers = outline.scenarios[scenario]
    if numbers is not None and not hidden and not (reads and outline.scheduled):
        if not scheduled_above:
            return runner, {**defaults, **numbers}
        layer = Layer(Origin(scenario, Level.SCENARIO), numbers)
        return runner, layer.without(column_masks(outline, scheduled_above)).over(defaults)
    values: Values = {}
    if below:
        own = scenario_masks(outline, scenario)
        values = overlay([layer.without(own) for layer in below], {})
    if not (hidden or outline.scheduled):
        return runner.variant(f"scenario {scenario}", lambda: program.under(scenario)), values
    from compartc.model.scenarios import over_defaults

    label = f"scenario {scenario} over defaults"
    runner = runner.variant(label, lambda: program.restated(label, over_defaults(program.graph, scenario)))
    return runner, {**values, **hidden}


def _scheduled_runner(runner: Runner, columns: list[str], schedules: list[Schedule]) -> Runner:
    """Return the runner of the model whose table of schedules has these `columns`.

    The columns of `schedules` take the place of their parameters' defaults. The others do so only after the
    scenario has been applied.
    """
    from compartc.model.scheduling import with_schedule

    bound = columns_of(schedules)
    label = f"schedule of {columns}, binding {bound}"
    program = runner.program
    return runner.variant(
        label, lambda: program.restated(label, with_schedule(program.graph, columns, bound))
    )
