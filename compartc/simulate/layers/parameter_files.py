"""Turns a parameter file into checked settings. Those of a result repeat its run.

Each value of a result has a role, which says how it came about. `provenance.py` lists the roles.
"""

import contextlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from compartc.diagnostics import CompartcError, error
from compartc.diagnostics.options import option
from compartc.simulate.basis import starting_values
from compartc.simulate.options import RunOptions
from compartc.simulate.provenance import ROLES
from compartc.simulate.runner import Runner
from compartc.simulate.values import Values, members_in, on_top, set_by, without
from compartc.spelling import split_element
from compartc.tables.parameters import MADE_UNDER, MADE_WITH_SCHEDULE, Origin, ParameterSet, Setting

# Values by role, and then by name.
Roles = dict[str, dict[str, Any]]
# The compiler and the module round a formula differently.
_ROUNDING = 1e-13


def settings_of(
    runner: Runner, file: ParameterSet, is_defaults: bool, scenario: str | None, for_members: bool
) -> list[Setting]:
    """Return the checked settings of a parameter file. `scenario` is the one that was asked for.

    What a result's own formulas or events worked out is left out, so that it is worked out again.
    """
    outline, heading = runner.outline, file.heading
    if {"model", "posterior"} <= {x.name for x in file.settings} - set(outline.slices):
        raise error(
            "E503",
            f"{file.label} contains a posterior, not one set of values",
            f"give it as {option('draws')}",
        )
    values = runner.settable.check(file.settings, {}, for_members)
    made_under = heading.get("scenario", heading.get(MADE_UNDER) if is_defaults else None)
    is_ours = made_under == scenario or heading.get("model", outline.name) == outline.name
    if not (isinstance(made_under, str) and made_under in outline.scenarios and is_ours):
        made_under = None
    roles: Roles = {role: {} for role in ROLES}
    if "provenance" in heading:
        roles |= _recorded(runner, file)
    elif "model" in heading and ("seed" in heading or "r0" in heading) and "estimates" not in heading:
        roles |= _inferred(runner, heading, made_under, values)
    origin = Origin(file.label, is_defaults, made_under)
    places = {split_element(str(setting.name))[0]: setting.place for setting in file.settings}
    # What the spec can no longer work out stays a number.
    roles["follows"] = {x: value for x, value in roles["follows"].items() if x in outline.followers}
    if not made_under:
        roles |= {"scenario": {}, "default": {}}
    kept: Roles = {"default": roles["default"], "scenario": {}, "set": {}}
    kept["set"] = {x: value for x, value in roles["set"].items() if x in values or x in outline.compartments}
    for name, value in values.items():
        # A value that was edited since is set.
        same = {role: np.equal(value, roles[role].get(name, np.nan)) for role in ROLES}
        if (part := without(value, ~same["scenario"])) is not None:
            kept["scenario"][name] = part
        if (part := without(value, same["scenario"] | same["event"] | same["follows"])) is not None:
            kept["set"][name] = on_top(part, kept["set"].get(name))
    settings = [
        Setting(name, value, places.get(name), origin, role)
        for role, group in kept.items()
        for name, value in group.items()
    ]
    if made_under is None:
        return settings
    # A value that was taken out of a result's `parameters` stays out.
    removed = {split_element(name)[0] for name in heading.get("parameters", ())} - values.keys()
    effect = _unlisted_effect(runner, made_under, settings, {**values, **kept["set"]}, removed)
    return settings + [Setting(name, value, None, origin, "scenario") for name, value in effect.items()]


def scheduled_for(file: ParameterSet) -> list[str]:
    """Return what followed a schedule when a result was made.

    `settings_of` must have checked its provenance.
    """
    recorded = [str(x["name"]) for x in file.heading.get("provenance", ()) if x.get("role") == "schedule"]
    return recorded or list(map(str, file.heading.get(MADE_WITH_SCHEDULE) or ()))


def _unlisted_effect(
    runner: Runner, made_under: str, settings: list[Setting], listed: Values, removed: set[str]
) -> Values:
    """Return what a result's scenario set and the result does not list.

    Another scenario starts from those values too.
    """
    outline = runner.outline
    # For each name that has unlisted strata, the strata to skip.
    others = {}
    for name in outline.reaches[made_under].sets:
        if name not in removed:
            skipped = ~set_by(outline, made_under, name) | _is_in(listed, name)
            if not skipped.all():
                others[name] = skipped
    if not others:
        return {}
    scenario_runner, values = runner.under(made_under, settings, for_members=True)
    members = set(members_in(scenario_runner.outline, values).values())
    if len(members) > 1:  # the ensemble refuses these
        return {}
    start = starting_values(scenario_runner, values, others, *members)
    return {name: part for name in others if (part := without(start[name], others[name])) is not None}


def _recorded(runner: Runner, file: ParameterSet) -> Roles:
    """Return the values in a file's `provenance`, by role. Those that do not fit the spec are skipped."""
    outline = runner.outline
    roles: Roles = {role: {} for role in ROLES}
    try:
        for entry in file.heading["provenance"]:
            name, value = entry["name"], np.array(entry["value"], dtype=float)
            if name in outline.slices and value.shape in ((), outline.shape(name)):
                if np.isinf(value).any():
                    raise ValueError
                if not np.isnan(value).all():
                    roles[entry["role"]][name] = value if value.ndim else float(value)
    except (KeyError, TypeError, ValueError, OverflowError):
        hint = "make the result again, or keep only its `parameters`"
        raise error("E503", f"the `provenance` in {file.label} is damaged", hint) from None
    return roles


def _inferred(runner: Runner, heading: Mapping[str, Any], made_under: str | None, values: Values) -> Roles:
    """Return the values by role for a run or an analysis that has no provenance.

    A value that equals what its formula gives is taken to follow that formula.
    """
    from compartc.model.evaluate import Point
    from compartc.model.timeline import changes_until, timed_settings

    scenario_runner, numbers = runner.under(made_under, [])
    roles: Roles = {role: {} for role in ROLES}
    graph, outline = scenario_runner.program.graph, scenario_runner.outline
    if any(np.shape(value) != outline.shape(name) for name, value in values.items()):
        return {}
    point = Point(graph, outline.start, values)
    for name in filter(values.__contains__, outline.followers):
        follows = _agree(point.of_name(name, graph.parameters[name].default), values[name])
        is_own = set_by(outline, made_under, name)
        roles["scenario"][name] = np.where(follows & is_own, values[name], np.nan)
        roles["follows"][name] = np.where(follows & ~is_own, values[name], np.nan)
    start = dict(numbers)
    for name, value in values.items():
        left = without(value, _is_in(roles["scenario"], name) | _is_in(roles["follows"], name))
        if left is not None:
            start[name] = left
    time = heading.get("at")
    if isinstance(time, float):
        timed = {setting.target for event in timed_settings(graph) for setting in event.assignments}
        before = dict(numbers) | {name: value for name, value in start.items() if name not in timed}
        with contextlib.suppress(CompartcError):
            for name, value in changes_until(graph, before, time).items():
                if name in values:
                    roles["event"][name] = np.where(_agree(value, values[name]), values[name], np.nan)
    elif heading["model"] == outline.name:
        with contextlib.suppress(CompartcError, KeyError, IndexError, TypeError, ValueError):
            roles["set"] = _initial_values(
                scenario_runner, start, heading["columns"], heading["seed"] is not None
            )
    return roles


def _is_in(values: Values, name: str) -> Any:
    """Return which strata of a name have a value."""
    return ~np.isnan(values.get(name, np.nan))


def _agree(a: Any, b: Any) -> Any:
    return np.isclose(a, b, rtol=_ROUNDING, atol=0)


def _initial_values(runner: Runner, values: Values, columns: Any, is_rounded: bool) -> dict[str, Any]:
    """Return the initial values that were set in a run, as its first row shows them.

    Return none if they do not reproduce that row, as when an event at the start has changed them.
    `is_rounded` says that the run was stochastic, so that the row holds whole numbers.
    """
    outline = runner.outline
    if columns["t"][0] != outline.start:
        return {}
    first = {
        name: np.reshape([float(columns[x][0]) for x in outline.strata(name)], outline.shape(name))
        for name in outline.compartments
    }

    def differences(given: Values) -> dict[str, Any]:
        run = runner.run(given, RunOptions(times=[outline.start], backend="numpy"))
        differing = {}
        for name, row in first.items():
            is_same = np.isclose(run.column(name)[0], row, rtol=_ROUNDING, atol=0.5 if is_rounded else 0.0)
            if (value := without(row, is_same)) is not None:
                differing[name] = value if np.ndim(value) else float(value)
        return differing

    differing = differences(values)
    return differing if differing and not differences({**values, **differing}) else {}
