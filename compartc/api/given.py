"""The values that a call is given, and what its result has to remember of them."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from compartc.api.arguments import files_among
from compartc.diagnostics import Diagnostic, error, once_each
from compartc.diagnostics.options import option
from compartc.files import PathLike
from compartc.model.shadows import SCHEDULE
from compartc.simulate.layers.settings import check_scenario
from compartc.simulate.precedence import has_files, made_under
from compartc.simulate.provenance import Parameters
from compartc.simulate.runner import Runner
from compartc.simulate.times import end_and_step
from compartc.simulate.values import Values
from compartc.spelling import listed, split_element
from compartc.tables.parameters import ParameterSet, Setting, read_parameters

if TYPE_CHECKING:
    from compartc.simulate.layers.draws import Draws
    from compartc.simulate.options import RunOptions
    from compartc.uncertainty.sweep import Experiment


class Flags(NamedTuple):
    """The values from a command's `--params` and `--set`."""

    files: list[Path]
    sets: list[Setting]


class Tables(NamedTuple):
    """Schedules and draws, which lie on top of the defaults and beneath the scenario.

    `schedule` is one table or a list of them. `until` is the end of the runs.
    """

    schedule: Any = None
    draws: Any = None
    until: Any = None


# Values by name, or the path of a parameter file; or a list of those, of which the later ones win.
Params = Mapping[str, Any] | PathLike | Sequence[Mapping[str, Any] | PathLike] | Flags | None


class Given:
    """The values that one call sets, as a list of `settings`: defaults, draws, schedules, then params.

    `scenario` is the one that was asked for, or else the one that a result was made under. `inputs` are the
    files that the result must not replace. With `for_members`, a name may have a value for each member.
    """

    __slots__ = (
        "_asked_scenario",
        "_for_members",
        "_notes",
        "_old_results",
        "_runner",
        "_scheduled",
        "draws",
        "inputs",
        "scenario",
        "schedule",
        "settings",
    )

    def __init__(
        self,
        runner: Runner,
        inputs: tuple[Path, ...],
        params: Params,
        defaults: Params,
        scenario: str | None,
        for_members: bool = False,
        tables: Tables | None = None,
    ) -> None:
        if scenario is not None:
            check_scenario(runner.outline, scenario)
        self._runner = runner
        self._for_members = for_members
        self.inputs = inputs
        self.scenario = scenario
        self.settings: list[Setting] = []
        self.draws: Draws | None = None
        self.schedule = tables and tables.schedule
        self._notes: list[Diagnostic] = []
        # By result: what followed a schedule when it was made.
        self._scheduled: dict[str, Sequence[str]] = {}
        # The results without provenance among `params`.
        self._old_results: list[ParameterSet] = []
        self._asked_scenario = scenario
        if defaults is not None:
            files, sets = _read(defaults, "defaults")
            self._add_files(_with_sets(files, sets, "defaults"), is_defaults=True)
        if tables and (tables.schedule is not None or tables.draws is not None):
            self._add_tables(tables)
        if params is not None:
            files, sets = _read(params, "params")
            if files:
                self._add_files(files, is_defaults=False)
            self.settings += sets
        if scenario is None and has_files(self.settings):
            self.scenario = made_under(self.settings)

    def _add_files(self, files: list[ParameterSet], is_defaults: bool) -> None:
        """Add the settings of these parameter files. Where two give a value, the later one wins."""
        from compartc.simulate.layers.parameter_files import scheduled_for, settings_of
        from compartc.simulate.merging import without_values
        from compartc.simulate.old_results import is_old_result

        merged: list[Setting] = []
        for file in files:
            settings = settings_of(self._runner, file, is_defaults, self.scenario, self._for_members)
            if merged:
                values = self._runner.settable.check(file.settings, {}, self._for_members)
                merged = without_values(merged, values)
            merged += settings
            self._scheduled[file.label] = scheduled_for(file)
            if is_old_result(file) and not is_defaults:
                self._old_results.append(file)
            if file.path:
                self.inputs += (file.path,)
        self.settings += merged

    def _add_tables(self, tables: Tables) -> None:
        """Read the draws and the schedules, and add their settings."""
        runner = self._runner
        schedules = _as_tables(tables.schedule)
        self.inputs += files_among(tables.draws, *schedules)
        if tables.draws is not None:
            from compartc.simulate.layers.draws import Draws, read_draws

            given = tables.draws
            end = end_and_step(runner.outline, tables.until, None)[0]
            self.draws = given if isinstance(given, Draws) else read_draws(runner, *_table(given, "draws"))
            self.settings += self.draws.settings(runner, end)
            self._notes += self.draws.warnings(end)
        if schedules:
            from compartc.simulate.layers.schedule_files import read_schedule
            from compartc.simulate.merging import merge_schedules

            settings: list[Setting] = []
            for schedule in schedules:
                later, notes = read_schedule(runner, *_table(schedule, "schedule"))
                settings, replaced = merge_schedules(runner.outline, settings, later)
                self._notes += notes + replaced
            self.settings += settings
            knots = self.draws and self.draws.knots
            if knots and split_element(knots.name)[0] in _names_in(settings):
                message = f"`{knots.name}` varies in the draws, and the schedule has it too"
                raise error(
                    "E505", message, "multiply it by another parameter in the spec, and schedule that"
                )

    def _overridden(self, varied: Iterable[str]) -> list[Diagnostic]:
        """Return a warning if something else takes the place of columns of the draws."""
        if not self.draws:
            return []
        last = max(k for k, x in enumerate(self.settings) if x.origin == self.draws.origin)
        later = {*_names_in(self.settings[last + 1 :], wholes=False), *varied}
        names = [
            x
            for x, values in self.draws.constants.items()
            if {x, split_element(x)[0]} & later and np.ptp(values)
        ]
        if not names:
            return []
        message = (
            f"{listed(names)} is given other values than in the draws, so the results lack its uncertainty"
        )
        hint = "to act on top of each draw, write a scenario such as `beta = 0.7 * beta`"
        return [Diagnostic("W501", message, hint)]

    def notes(self, varied: Iterable[str] = (), scenarios: Iterable[str | None] = ()) -> list[Diagnostic]:
        """Return the warnings about the files, for runs that vary these names under these scenarios."""
        varied = list(varied)
        warnings = self._notes + self._overridden(varied) + self._unscheduled(varied)
        return warnings + self._read_anew(varied, list(scenarios) or [self.scenario])

    def _read_anew(self, varied: list[str], scenarios: list[str | None]) -> list[Diagnostic]:
        """Return a warning for each old result that gives another run than it did in its own release."""
        if not self._old_results:
            return []
        from compartc.simulate.old_results import reading_changes

        warnings = []
        for file in self._old_results:
            for scenario in scenarios:
                # A scenario that a result has brought along was not asked for.
                asked = self._asked_scenario if scenario == self.scenario else scenario
                warnings += reading_changes(self._runner, file, self.settings, asked, varied)
        return once_each(warnings)

    def _unscheduled(self, varied: list[str]) -> list[Diagnostic]:
        """Return a warning for each result that was made under a schedule, and is now used without."""
        present = _names_in(x for x in self.settings if x.name == SCHEDULE or not x.origin) | set(varied)
        warnings = []
        of_tables = {x.origin.label: x.origin.scheduled for x in self.settings if x.origin}
        for label, scheduled in (of_tables | self._scheduled).items():
            if names := [x for x in scheduled if split_element(x)[0] not in present]:
                message = (
                    f"{label} was made with {listed(names)} changing over time, but here that is constant"
                )
                hint = (
                    f"give the same {option('schedule')} again; "
                    f"the result of {option('varying')} is itself one"
                )
                warnings.append(Diagnostic("W501", message, hint))
        return warnings

    def question(self, measures: Sequence[str], options: RunOptions, at: Any) -> Experiment:
        """Return the measures with these values and options, as sweeps and optimisers take them."""
        from compartc.uncertainty.sweep import Experiment

        draws = self.draws.size if self.draws else 0
        return Experiment(self._runner, self.settings, list(measures), options, at, draws, self.notes)

    def under(self) -> tuple[Runner, Values]:
        """Return the runner and the values under the scenario and the settings."""
        return self._runner.under(self.scenario, self.settings, self._for_members)

    def warnings(
        self, scenarios: Iterable[str | None] | None = None, varied: Iterable[str] = ()
    ) -> list[Diagnostic]:
        """Return the `notes`, and the warnings of values that undo a scenario."""
        if not (has_files(self.settings) or self._scheduled):
            return []
        from compartc.simulate.layers.conflicts import scenario_warnings

        scenarios = [self.scenario] if scenarios is None else list(scenarios)
        varied = list(varied)
        undone = scenario_warnings(self._runner, self.settings, scenarios, varied)
        return self.notes(varied, scenarios) + undone


def _as_tables(given: Any) -> list[Any]:
    """Return one table, a list of them, or None as a list."""
    if given is None:
        return []
    return list(given) if isinstance(given, list | tuple) else [given]


def _table(given: Any, argument: str) -> tuple[Any, str]:
    """Return what the reader of tables takes for an argument, and what messages call it."""
    if isinstance(given, str | os.PathLike):
        return given, f"`{given}`"
    if hasattr(given, "_as_given"):  # a result
        given = given._as_given(argument)
    return given, f"the {argument}"


def _names_in(settings: Iterable[Setting], wholes: bool = True) -> set[str]:
    """Return the names that are set or scheduled. With `wholes`, a stratum counts as its array."""
    names = (name for x in settings for name in (x.value.columns if x.name == SCHEDULE else [x.name]))
    return {split_element(name)[0] if wholes else name for name in names}


def _with_sets(files: list[ParameterSet], sets: list[Setting], argument: str) -> list[ParameterSet]:
    """Return the files with the values that were set by name, as if the last of them held those too."""
    last = files[-1] if files else ParameterSet([], f"`{argument}`", {})
    return [*files[:-1], last._replace(settings=last.settings + sets)]


def _read(given: Params, argument: str) -> tuple[list[ParameterSet], list[Setting]]:
    """Return what comes from files and results, in order, and what is set by name on top of them."""
    if isinstance(given, Parameters):
        old = given._heading["parameters"]
        settings = [Setting(name, value) for name, value in given.items()]
        kept = {x.name for x in settings if x.name in old and np.array_equal(x.value, old[x.name])}
        file = ParameterSet([x for x in settings if x.name in kept], given._label, given._heading)
        return [file], [x for x in settings if x.name not in kept]
    if isinstance(given, Flags):
        return [read_parameters(file) for file in given.files], given.sets
    if given is not None and hasattr(given, "items"):
        return [], [Setting(name, value) for name, value in given.items()]
    if isinstance(given, str | os.PathLike):
        return [read_parameters(Path(given))], []
    if isinstance(given, list | tuple) and given:
        files: list[ParameterSet] = []
        for item in given[:-1]:
            files += _with_sets(*_read(item, argument), argument)
        last, sets = _read(given[-1], argument)
        if argument == "defaults":
            return files + _with_sets(last, sets, argument), []
        return files + last, sets
    raise error("E504", f"`{argument}` must map names to values", f'write, say, `{argument}={{"beta": 0.3}}`')
