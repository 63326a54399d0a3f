"""Records how a result came by its values, so that it repeats its run when it is given back.

Each entry has a `name`, a `value` with `null` for the strata that it leaves out, and a `role`:
`set` by the user, a `default` that the scenario read, or else worked out: by the `scenario`, by an `event`,
or because it `follows` others. One with the role `schedule` has no value: it followed one.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from compartc.codegen.outline import Outline
from compartc.model.shadows import is_hidden, is_shadow, shadowed_by
from compartc.simulate.values import Values, set_by, without

ROLES = ("set", "default", "scenario", "event", "follows", "schedule")


def entry(name: str, value: Any, role: str) -> dict[str, Any]:
    """Return one entry for JSON, with None in place of NaN."""
    return {"name": name, "value": np.where(np.isnan(value), np.array(None), value).tolist(), "role": role}


def provenance(
    outline: Outline, scenario: str | None, values: Values, parameters: Values, changed: Values | None = None
) -> list[dict[str, Any]]:
    """Return a result's entries.

    `values` are those that were given. `parameters` are what the result shows, after events have `changed`
    some.
    """
    entries = [
        entry(shadowed_by(name), value, "default") if is_shadow(name) else entry(name, value, "set")
        for name, value in values.items()
        if is_shadow(name) or not is_hidden(name)
    ]
    changed = changed or {}
    for name in outline.followers:
        is_set = ~np.isnan(values.get(name, np.nan)) | ~np.isnan(changed.get(name, np.nan))
        if name in parameters:
            is_own = set_by(outline, scenario, name)
            for role, others in (("scenario", ~is_own), ("follows", is_own)):
                if (value := without(parameters[name], is_set | others)) is not None:
                    entries.append(entry(name, value, role))
    return entries + [entry(name, value, "event") for name, value in changed.items()] + of_schedule(outline)


def of_schedule(outline: Outline) -> list[dict[str, Any]]:
    """Return an entry for each parameter or stratum that follows a schedule."""
    return [entry(name, np.nan, "schedule") for name in outline.scheduled]


class Parameters(dict[str, Any]):
    """A result's values, as a dict that remembers their provenance.

    Given back, they are read as the result's file would be. Any that were changed since count as set.
    """

    def __init__(self, heading: Mapping[str, Any], label: str) -> None:
        super().__init__({name: _copied(value) for name, value in heading["parameters"].items()})
        self._heading, self._label = heading, label

    def copy(self) -> "Parameters":
        return self | {}

    def __or__(self, other: Any) -> Any:
        if not isinstance(other, dict):
            return NotImplemented
        joined = Parameters(self._heading, self._label)
        joined.clear()
        joined.update({**self, **other})
        return joined


def _copied(value: Any) -> Any:
    return value.copy() if isinstance(value, np.ndarray) else value
