"""Records how a result came by its values, so that it repeats its run when it is given back.

Each entry has a `name`, a `value` with `null` for the strata that it leaves out, and a `role`:
`set` by the user, a `default` that the scenario read, or else worked out: by the `scenario`, by an `event`,
or because it `follows` others. One with the role `schedule` has no value: it followed one.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from compartc.codegen.outline import Outline
from compartc.model.hidden_parameters import is_hidden
from compartc.simulate.values import Mask, Values, defaults_read, given_strata, scenario_masks

ROLES = ("set", "default", "scenario", "event", "follows", "schedule")


def entry(name: str, value: Any, role: str, mask: Mask = np.True_) -> dict[str, Any]:
    """Return one entry for JSON. It has None for the strata that have no value, or lie outside `mask`."""
    numbers = np.where(mask & ~np.isnan(value), value, np.array(None))
    return {"name": name, "value": numbers.tolist(), "role": role}


def provenance(
    outline: Outline, scenario: str | None, values: Values, parameters: Values, changed: Values | None = None
) -> list[dict[str, Any]]:
    """Return a result's entries.

    `values` are those that the stack of layers resolved to. `parameters` are what the result shows, after
    events have `changed` some.
    """
    changed = changed or {}
    entries = [entry(name, value, "default") for name, value in defaults_read(values).items()]
    entries += [entry(name, value, "set") for name, value in values.items() if not is_hidden(name)]
    by_scenario = scenario_masks(outline, scenario)
    for name in outline.followers:
        computed = given_strata(parameters, name) & ~given_strata(values, name) & ~given_strata(changed, name)
        own = by_scenario.get(name, np.False_)
        for role, mask in (("scenario", computed & own), ("follows", computed & ~own)):
            if mask.any():
                entries.append(entry(name, parameters[name], role, mask))
    entries += [entry(name, value, "event") for name, value in changed.items()]
    return entries + schedule_entries(outline.scheduled)


def schedule_entries(columns: Iterable[str]) -> list[dict[str, Any]]:
    """Return an entry for each parameter or stratum that follows a schedule."""
    return [{"name": name, "value": None, "role": "schedule"} for name in columns]


class Parameters(dict[str, Any]):
    """A result's values, as a dict that remembers their provenance.

    Given back, they are read as the result's file would be. Any that were changed since count as set.
    """

    def __init__(self, json_fields: Mapping[str, Any], label: str) -> None:
        super().__init__({name: _copied(value) for name, value in json_fields["parameters"].items()})
        self._json_fields, self._label = json_fields, label

    def copy(self) -> "Parameters":
        return self | {}

    def __or__(self, other: Any) -> Any:
        if not isinstance(other, dict):
            return NotImplemented
        # The copy keeps the original's heading, against which changed values are recognised.
        joined = Parameters(self._json_fields, self._label)
        joined.clear()
        joined.update({**self, **other})
        return joined


def _copied(value: Any) -> Any:
    return value.copy() if isinstance(value, np.ndarray) else value
