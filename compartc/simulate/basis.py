"""Makes the parameter file of a fit or an optimum: the values that were found, on top of those given."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from compartc.model.shadows import is_shadow, shadowed_by
from compartc.simulate.provenance import Parameters, entry, of_schedule
from compartc.simulate.runner import Runner
from compartc.simulate.trajectory import part_of
from compartc.simulate.values import Values, flattened, set_by, without
from compartc.tables.parameters import MADE_UNDER, MADE_WITH_SCHEDULE, Setting, conditions_of


def starting_values(
    runner: Runner, values: Values, names: Iterable[str], members: int | None = None
) -> dict[str, Any]:
    """Return the values of these parameters and compartments at the start, before any event.

    With `members`, each has a first axis of that length.
    """
    outline = runner.outline
    p, y0 = runner.start(runner.program.compiled("numpy").module, values, members)
    return {name: part_of(outline, name, y0 if name in outline.compartments else p) for name in names}


class Basis(NamedTuple):
    """The model, the scenario and the given values that a fit or a search started from."""

    runner: Runner
    scenario: str | None
    values: Values

    def heading(self, found: Mapping[str, float]) -> dict[str, Any]:
        """Return the keys of a result's JSON that make it a parameter file.

        `parameters` holds what the scenario made of a default, and `provenance` the default itself.
        """
        outline = self.runner.outline
        defaults = {shadowed_by(name): value for name, value in self.values.items() if is_shadow(name)}
        acted = self._acted(list(defaults), found) if defaults else {}
        given = flattened(outline, acted) | flattened(outline, self.values)
        groups = {"default": defaults, "scenario": acted}
        return {
            "model": outline.name,
            "scenario": self.scenario,
            "parameters": {name: value for name, value in given.items() if name not in found} | dict(found),
            "provenance": [entry(*item, role) for role, group in groups.items() for item in group.items()]
            + of_schedule(outline),
        }

    def estimates(self, found: Mapping[str, float]) -> Parameters:
        """Return the values that were found, with a note of the scenario and schedules they were found under.

        Given as `params`, they bring no scenario along. Given as `defaults`, that scenario must not act on
        them again.
        """
        made = {MADE_UNDER: self.scenario, MADE_WITH_SCHEDULE: self.runner.outline.scheduled}
        return Parameters({"parameters": dict(found), **made}, "`estimates`")

    def _acted(self, names: list[str], found: Mapping[str, float]) -> Values:
        """Return what the scenario makes of these defaults, in the strata that it sets and nothing else
        does.
        """
        runner, outline = self.runner, self.runner.outline
        values = runner.settable.check((Setting(*item) for item in found.items()), self.values)
        acted = {}
        for name, start in starting_values(runner, values, names).items():
            others = ~set_by(outline, self.scenario, name) | ~np.isnan(values.get(name, np.nan))
            if (value := without(start, others)) is not None:
                acted[name] = value
        return acted

    def columns(
        self, found: Mapping[str, float], intervals: Mapping[str, tuple[float, float]] | None = None
    ) -> dict[str, Any]:
        """Return the parameter file as a table.

        With `intervals`, it also has the columns `low` and `high`.
        """
        values = self.heading(found)["parameters"]
        columns = {"name": np.array(list(values)), "value": np.array(list(values.values()))}
        if intervals is not None:
            low, high = np.transpose([intervals.get(name, (np.nan, np.nan)) for name in values])
            columns |= {"low": low, "high": high}
        made = conditions_of(self.scenario, self.runner.outline.scheduled)
        return columns | {title: np.full(len(values), cell) for title, cell in made.items()}
