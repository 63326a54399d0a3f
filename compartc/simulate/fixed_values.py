"""Makes the parameter file of a fit or an optimum: the values that were found, on top of those given."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from compartc.simulate.layers.layer import SET_BY_NAME, Layer
from compartc.simulate.provenance import Parameters, entry, schedule_entries
from compartc.simulate.runner import Runner
from compartc.simulate.values import Values, defaults_read, flattened, given_strata, scenario_masks
from compartc.tables.parameters import MADE_UNDER, MADE_WITH_SCHEDULE, Setting, provenance_columns


class FixedValues(NamedTuple):
    """The runner, the scenario and the resolved values that a fit or an optimiser holds fixed."""

    runner: Runner
    scenario: str | None
    values: Values

    def json_fields(self, found: Mapping[str, float]) -> dict[str, Any]:
        """Return the keys of a result's JSON that make it a parameter file.

        `parameters` holds what the scenario made of a default, and `provenance` the default itself.
        """
        outline = self.runner.outline
        defaults = defaults_read(self.values)
        by_scenario = self._scenario_values(list(defaults), found) if defaults else {}
        given = flattened(outline, by_scenario) | flattened(outline, self.values)
        entries = [entry(name, value, "default") for name, value in defaults.items()]
        entries += [entry(name, value, "scenario") for name, value in by_scenario.items()]
        return {
            "model": outline.name,
            "scenario": self.scenario,
            "parameters": {name: value for name, value in given.items() if name not in found} | dict(found),
            "provenance": entries + schedule_entries(outline.scheduled),
        }

    def estimates(self, found: Mapping[str, float]) -> Parameters:
        """Return the values that were found, with a note of the scenario and schedules they were found under.

        Given as `params`, they bring no scenario along. Given as `defaults`, that scenario must not act on
        them again.
        """
        conditions = {MADE_UNDER: self.scenario, MADE_WITH_SCHEDULE: self.runner.outline.scheduled}
        return Parameters({"parameters": dict(found), **conditions}, "`estimates`")

    def _scenario_values(self, names: list[str], found: Mapping[str, float]) -> Values:
        """Return what the scenario makes of these names, in the strata where nothing overrides it."""
        runner = self.runner
        values = runner.settable.apply([Setting(name, value) for name, value in found.items()], self.values)
        start = Layer(SET_BY_NAME, runner.starting_values(values, names))
        overridden = {name: given_strata(values, name) for name in names}
        return start.only(scenario_masks(runner.outline, self.scenario)).without(overridden).over({})

    def columns(
        self, found: Mapping[str, float], intervals: Mapping[str, tuple[float, float]] | None = None
    ) -> dict[str, Any]:
        """Return the parameter file as a table.

        With `intervals`, it also has the columns `low` and `high`.
        """
        values = self.json_fields(found)["parameters"]
        columns = {"name": np.array(list(values)), "value": np.array(list(values.values()))}
        if intervals is not None:
            low, high = np.transpose([intervals.get(name, (np.nan, np.nan)) for name in values])
            columns |= {"low": low, "high": high}
        conditions = provenance_columns(self.scenario, self.runner.outline.scheduled)
        return columns | {title: np.full(len(values), cell) for title, cell in conditions.items()}
