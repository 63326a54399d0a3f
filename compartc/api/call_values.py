"""Reads the arguments of a call that give values, and stacks them as layers."""

from __future__ import annotations

import copy
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from compartc.api.arguments import files_among
from compartc.diagnostics import Diagnostic, error
from compartc.files import PathLike
from compartc.simulate.layers.layer import SET_BY_NAME, Layer, Level
from compartc.simulate.layers.settings import check_scenario
from compartc.simulate.layers.stack import Stack
from compartc.simulate.provenance import Parameters
from compartc.simulate.runner import Runner
from compartc.simulate.schedules import columns_of
from compartc.simulate.times import end_and_step
from compartc.simulate.values import Values
from compartc.spelling import split_element
from compartc.tables.parameters import ParameterSet, Setting, read_parameters

if TYPE_CHECKING:
    from compartc.simulate.layers.draws import Draws
    from compartc.simulate.options import RunOptions
    from compartc.uncertainty.sweep import Experiment


class TableArguments(NamedTuple):
    """Schedules and draws, which lie on top of the defaults and beneath the scenario.

    `schedule` is one table or a list of them. `until` is the end of the runs.
    """

    schedule: Any = None
    draws: Any = None
    until: Any = None


# Values by name, or the path of a parameter file; or a list of those, of which the later ones win.
Params = Mapping[str, Any] | PathLike | Sequence[Mapping[str, Any] | PathLike] | None


class CallValues:
    """The values of one call, as a `stack` of layers.

    `scenario` is the one that was asked for, or else the one that a result was made under. `inputs` are the
    files that the result must not replace. With `for_members`, a name may have a value for each member.
    """

    __slots__ = ("inputs", "scenario", "schedule", "stack")

    def __init__(
        self,
        runner: Runner,
        inputs: tuple[Path, ...],
        params: Params,
        defaults: Params,
        scenario: str | None,
        for_members: bool = False,
        tables: TableArguments | None = None,
    ) -> None:
        if scenario is not None:
            check_scenario(runner.outline, scenario)
        self.inputs = inputs
        self.schedule = tables and tables.schedule
        layers: list[Layer] = []
        draws = None
        notes: list[Diagnostic] = []
        old_results: list[ParameterSet] = []
        if defaults is not None:
            files = _as_files(defaults, "defaults")
            layers += self._read_files(runner, files, Level.DEFAULTS, scenario, for_members)
        if tables and tables.draws is not None:
            self.inputs += files_among(tables.draws)
            end, _ = end_and_step(runner.outline, tables.until, None)
            draws = _read_draws(runner, tables.draws)
            layers.append(draws.layer(runner, end))
            notes += draws.warnings(end)
        if tables and tables.schedule is not None:
            schedules = _as_tables(tables.schedule)
            self.inputs += files_among(*schedules)
            scheduled, warnings = _read_schedules(runner, schedules, draws)
            layers += scheduled
            notes += warnings
        if params is not None:
            files, settings = _files_and_settings(params, "params")
            if files:
                from compartc.simulate.layers.parameter_files import is_old_result

                layers += self._read_files(runner, files, Level.PARAMS, scenario, for_members)
                old_results = [file for file in files if is_old_result(file)]
            if settings:
                layers.append(runner.settable.layer(settings, SET_BY_NAME, for_members))
        self.stack = Stack(runner, layers, draws, notes, old_results, scenario)
        if scenario is None and layers and layers[0].origin is not SET_BY_NAME:
            scenario = self.stack.inherited_scenario
        self.scenario = scenario

    def _read_files(
        self, runner: Runner, files: list[ParameterSet], level: Level, scenario: str | None, for_members: bool
    ) -> list[Layer]:
        """Return the layers of these parameter files, and count the files among the inputs."""
        from compartc.simulate.layers.parameter_files import read_files

        self.inputs += tuple(file.path for file in files if file.path)
        return read_files(runner, files, level, scenario, for_members)

    @property
    def draws(self) -> Draws | None:
        return self.stack.draws

    def at_mean(self) -> CallValues:
        """Return the same values, for the model with each noise at its mean."""
        given = copy.copy(self)
        given.stack = self.stack.at_mean()
        return given

    def experiment(self, measures: Sequence[str], options: RunOptions, at: Any) -> Experiment:
        """Return the measures with these values and options, as sweeps and optimisers take them."""
        from compartc.uncertainty.sweep import Experiment

        return Experiment(self.stack, list(measures), options, at)

    def resolve(self) -> tuple[Runner, Values]:
        """Return the runner and the values under the call's scenario."""
        return self.stack.resolve(self.scenario)

    def warnings(
        self, scenarios: Iterable[str | None] | None = None, varied: Iterable[str] = ()
    ) -> list[Diagnostic]:
        """Return the warnings about the values, under these scenarios or else the call's own."""
        return self.stack.warnings([self.scenario] if scenarios is None else scenarios, varied)


def _read_draws(runner: Runner, given: Any) -> Draws:
    """Return the draws that the argument `draws` stands for."""
    from compartc.simulate.layers.draws import Draws, read_draws

    return given if isinstance(given, Draws) else read_draws(runner, *_table(given, "draws"))


def _read_schedules(
    runner: Runner, schedules: list[Any], draws: Draws | None
) -> tuple[list[Layer], list[Diagnostic]]:
    """Return the layers of the schedules and their warnings. None may give what varies in the draws."""
    from compartc.simulate.layers.schedule_files import read_schedules

    layers, warnings = read_schedules(runner, (_table(schedule, "schedule") for schedule in schedules))
    columns = [column for layer in layers for column in (*layer.values, *columns_of(layer.schedules))]
    for knots in draws.knots if draws else ():
        if split_element(knots.name)[0] in {split_element(column)[0] for column in columns}:
            message = f"`{knots.name}` varies in the draws, and the schedule has it too"
            raise error("E505", message, "multiply it by another parameter in the spec, and schedule that")
    return layers, warnings


def _as_tables(given: Any) -> list[Any]:
    """Return one table or a list of them as a list."""
    return list(given) if isinstance(given, list | tuple) else [given]


def _table(given: Any, argument: str) -> tuple[Any, str]:
    """Return what the reader of tables takes for an argument, and what messages call it."""
    if isinstance(given, str | os.PathLike):
        return given, f"`{given}`"
    if hasattr(given, "_as_given"):  # a result
        given = given._as_given(argument)
    return given, f"the {argument}"


def _as_files(given: Params, argument: str) -> list[ParameterSet]:
    """Return an argument as parameter files. Values by name count as a file, or as edits of their result."""
    if isinstance(given, list | tuple) and given:
        return [file for item in given for file in _as_files(item, argument)]
    files, settings = _files_and_settings(given, argument)
    last = files.pop() if files else ParameterSet([], f"`{argument}`", {})
    return [*files, last._replace(settings=last.settings + settings)]


def _files_and_settings(given: Params, argument: str) -> tuple[list[ParameterSet], list[Setting]]:
    """Return what comes from files and results, in order, and what is set by name on top of them."""
    if isinstance(given, Parameters):
        original = given._json_fields["parameters"]
        unedited, edited = [], []
        for name, value in given.items():
            if name in original and np.array_equal(value, original[name]):
                unedited.append(Setting(name, value))
            else:
                edited.append(Setting(name, value))
        return [ParameterSet(unedited, given._label, given._json_fields)], edited
    if given is not None and hasattr(given, "items"):
        return [], [Setting(name, value) for name, value in given.items()]
    if isinstance(given, str | os.PathLike):
        return [read_parameters(Path(given))], []
    if isinstance(given, list | tuple) and given:
        earlier = [file for item in given[:-1] for file in _as_files(item, argument)]
        files, settings = _files_and_settings(given[-1], argument)
        return earlier + files, settings
    raise error("E504", f"`{argument}` must map names to values", f'write, say, `{argument}={{"beta": 0.3}}`')
