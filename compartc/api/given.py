"""The values that a call is given, and what its result has to remember of them."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from compartc.diagnostics import Diagnostic, error
from compartc.files import PathLike
from compartc.simulate.precedence import has_files, made_under
from compartc.simulate.provenance import Parameters
from compartc.simulate.runner import Runner
from compartc.simulate.settings import Values, check_scenario
from compartc.tables.parameters import ParameterSet, Setting, read_parameters


class Flags(NamedTuple):
    """A command's `--params` and `--set`."""

    file: Path | None
    sets: list[Setting]


# Values by name, or the path of a parameter file.
Params = Mapping[str, Any] | PathLike | Flags | None


class Given:
    """`scenario` is the one that was asked for, or else the one that a result was made under.

    `inputs` are the files that the result must not replace.
    """

    __slots__ = ("_for_members", "_runner", "inputs", "scenario", "settings")

    def __init__(
        self,
        runner: Runner,
        inputs: tuple[Path, ...],
        params: Params,
        defaults: Params,
        scenario: str | None,
        for_members: bool = False,
    ) -> None:
        if scenario is not None:
            check_scenario(runner.outline, scenario)
        self._runner, self._for_members, self.inputs, self.scenario = runner, for_members, inputs, scenario
        self.settings: list[Setting] = []
        if defaults is not None:
            file, sets = _read(defaults, "defaults")
            self._add(file or ParameterSet([], "`defaults`", {}), sets, is_defaults=True)
        if params is not None:
            file, sets = _read(params, "params")
            if file:
                self._add(file, [], is_defaults=False)
            self.settings += sets
        if scenario is None and has_files(self.settings):
            self.scenario = made_under(self.settings)

    def _add(self, file: ParameterSet, more: list[Setting], is_defaults: bool) -> None:
        from compartc.simulate.repeating import settings_of

        file = file._replace(settings=file.settings + more)
        self.settings += settings_of(self._runner, file, is_defaults, self.scenario, self._for_members)
        self.inputs += (file.path,) if file.path else ()

    def under(self) -> tuple[Runner, Values]:
        return self._runner.under(self.scenario, self.settings, self._for_members)

    def warnings(
        self, scenarios: Iterable[str | None] | None = None, varied: Iterable[str] = ()
    ) -> list[Diagnostic]:
        if not has_files(self.settings):
            return []
        from compartc.simulate.undoing import scenario_warnings

        return scenario_warnings(
            self._runner, self.settings, [self.scenario] if scenarios is None else scenarios, varied
        )


def _read(given: Params, argument: str) -> tuple[ParameterSet | None, list[Setting]]:
    """What comes from a file or a result, and what is set by name."""
    if isinstance(given, Parameters):
        old = given._heading["parameters"]
        settings = [Setting(name, value) for name, value in given.items()]
        kept = {x.name for x in settings if x.name in old and np.array_equal(x.value, old[x.name])}
        file = ParameterSet([x for x in settings if x.name in kept], given._label, given._heading)
        return file, [x for x in settings if x.name not in kept]
    if isinstance(given, Flags):
        return read_parameters(given.file) if given.file else None, given.sets
    if given is not None and hasattr(given, "items"):
        return None, [Setting(name, value) for name, value in given.items()]
    if isinstance(given, str | os.PathLike):
        return read_parameters(Path(given)), []
    raise error("E504", f"`{argument}` must map names to values", f'write, say, `{argument}={{"beta": 0.3}}`')
