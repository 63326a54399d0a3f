"""Reads parameter files as layers. The layers of a result repeat the run that made it.

A result lists every parameter, but some of those numbers were only worked out from others. Its provenance
says which (see `provenance.py`). They are left out of its layers, so that they are worked out again.
"""

import contextlib
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from compartc.codegen.outline import Outline
from compartc.diagnostics import CompartcError, error
from compartc.diagnostics.options import option
from compartc.simulate.layers.layer import Layer, Level, Origin, masks_of
from compartc.simulate.layers.stack import Stack
from compartc.simulate.options import RunOptions
from compartc.simulate.provenance import ROLES
from compartc.simulate.runner import Runner
from compartc.simulate.values import Mask, Values, members_in, scenario_masks
from compartc.spelling import split_element
from compartc.tables.parameters import MADE_UNDER, MADE_WITH_SCHEDULE, ParameterSet

# The compiler and the module round a formula differently.
_ROUNDING = 1e-13


def read_files(
    runner: Runner, files: Iterable[ParameterSet], level: Level, scenario: str | None, for_members: bool
) -> list[Layer]:
    """Return the layers of the files of one argument. `scenario` is the one that was asked for.

    Whatever a file lists is taken out of the earlier ones, even if it leaves that to be worked out again.
    With `for_members`, a name may have a value for each member.
    """
    layers: list[Layer] = []
    for file in files:
        if {"model", "posterior"} <= {x.name for x in file.settings} - set(runner.outline.slices):
            message = f"{file.label} contains a posterior, not one set of values"
            raise error("E503", message, f"give it as {option('draws')}")
        origin = Origin(file.label, level, _scenario_of(runner.outline, file, level, scenario))
        listed = runner.settable.layer(file.settings, origin, for_members)
        layers = [x if x.role == "default" else x.without(listed.all_masks()) for x in layers]
        layers += _layers_of(runner, file, listed)
    return layers


def is_old_result(file: ParameterSet) -> bool:
    """Return whether a parameter file is a result of format version 1, which has no `provenance`."""
    return "model" in file.json_fields and "provenance" not in file.json_fields


def _scenario_of(outline: Outline, file: ParameterSet, level: Level, asked: str | None) -> str | None:
    """Return the scenario that a file was made under, if this spec has it.

    The scenario of another model counts only if one of that name is `asked` for.
    """
    json_fields = file.json_fields
    scenario = json_fields.get("scenario", json_fields.get(MADE_UNDER) if level is Level.DEFAULTS else None)
    if not isinstance(scenario, str) or scenario not in outline.scenarios:
        return None
    if scenario != asked and json_fields.get("model", outline.name) != outline.name:
        return None
    return scenario


def _layers_of(runner: Runner, file: ParameterSet, listed: Layer) -> list[Layer]:
    """Return the layers of one file, each with one role. `listed` holds all the values that it lists."""
    outline, json_fields = runner.outline, file.json_fields
    if not json_fields:
        return [listed]
    by_role = dict.fromkeys(ROLES, listed.only({}))
    scheduled: list[str] = []
    if "provenance" in json_fields:
        by_role, scheduled = _recorded_roles(outline, file, listed.origin)
    elif (
        "model" in json_fields
        and ("seed" in json_fields or "r0" in json_fields)
        and "estimates" not in json_fields
    ):
        by_role |= _inferred_roles(runner, json_fields, listed)
    scheduled = scheduled or list(map(str, json_fields.get(MADE_WITH_SCHEDULE) or ()))
    origin = listed.origin._replace(scheduled=tuple(scheduled))

    # What was worked out is left out. A value that has been edited since counts as set, and so does one that
    # the spec can no longer work out.
    followers = by_role["follows"].only(dict.fromkeys(outline.followers, np.True_))
    worked_out = [_unedited(outline, listed, by_role["event"]), _unedited(outline, listed, followers)]
    layers = []
    if origin.scenario is not None:
        by_scenario = _unedited(outline, listed, by_role["scenario"])
        worked_out.append(by_scenario)
        layers += [by_role["default"]._replace(role="default"), by_scenario._replace(role="scenario")]
    # A result lists no initial values. A parameter that it does not list has been taken out.
    layers.append(by_role["set"].only(dict.fromkeys([*listed.values, *outline.compartments], np.True_)))
    layers.append(listed.without(masks_of(worked_out)))
    layers = [layer._replace(origin=origin, places=listed.places) for layer in layers]
    if origin.scenario is not None:
        removed = {
            split_element(name)[0] for name in json_fields.get("parameters", ())
        } - listed.values.keys()
        known = masks_of([listed, *(x for x in layers if x.role == "set")]) | dict.fromkeys(removed, np.True_)
        layers.append(_unlisted_effect(Stack(runner, layers), origin, known))
    return layers


def _unedited(outline: Outline, listed: Layer, recorded: Layer) -> Layer:
    """Return the part of `listed` that still has the `recorded` values."""
    masks: dict[str, Mask] = {}
    has_members = members_in(outline, listed.values)
    for name in recorded.values.keys() & listed.values.keys():
        is_same = np.equal(listed.values[name], recorded.values[name])
        if name in has_members:
            is_same = is_same.all(axis=0)
        masks[name] = is_same & recorded.mask(name)
    return listed.only(masks)


def _unlisted_effect(stack: Stack, origin: Origin, known: Mapping[str, Mask]) -> Layer:
    """Return what a result's scenario set, apart from the strata that are `known` from the file.

    Another scenario starts from these values too. `stack` holds the result's other layers.
    """
    own = scenario_masks(stack.runner.outline, origin.scenario)
    unlisted = {name: mask & ~known.get(name, np.False_) for name, mask in own.items()}
    names = [name for name, mask in unlisted.items() if mask.any()]
    start: Values = {}
    if names:
        runner, values = stack.resolve(origin.scenario)
        counts = set(members_in(runner.outline, values).values())
        if len(counts) <= 1:  # an ensemble refuses values with several counts
            start = runner.starting_values(values, names, counts.pop() if counts else None)
    return Layer(origin, start, role="scenario").only(unlisted)


def _recorded_roles(
    outline: Outline, file: ParameterSet, origin: Origin
) -> tuple[dict[str, Layer], list[str]]:
    """Return the values in a file's `provenance` by role, and the names that followed a schedule.

    Values that do not fit the spec are skipped.
    """
    by_role: dict[str, dict[str, Any]] = {role: {} for role in ROLES}
    scheduled = []
    try:
        for entry in file.json_fields["provenance"]:
            name, value = entry["name"], np.array(entry["value"], dtype=float)  # null becomes NaN
            if entry.get("role") == "schedule":
                scheduled.append(str(name))
            if name in outline.slices and value.shape in ((), outline.shape(name)):
                if np.isinf(value).any():
                    raise ValueError
                if not np.isnan(value).all():
                    by_role[entry["role"]][name] = value if value.ndim else float(value)
    except (KeyError, TypeError, ValueError, OverflowError):
        hint = "make the result again, or keep only its `parameters`"
        raise error("E503", f"the `provenance` in {file.label} is damaged", hint) from None
    return {role: Layer.from_values(origin, values) for role, values in by_role.items()}, scheduled


def _inferred_roles(runner: Runner, json_fields: Mapping[str, Any], listed: Layer) -> dict[str, Layer]:
    """Return the values by role for a run or an analysis that has no provenance.

    A value that equals what its formula gives is taken to follow that formula.
    """
    from compartc.model.evaluate import Point
    from compartc.model.timeline import changes_until, timed_settings

    scenario = listed.origin.scenario
    runner, numbers = Stack(runner).resolve(scenario)
    graph, outline = runner.program.graph, runner.outline
    values = listed.over({})
    if any(np.shape(value) != outline.shape(name) for name, value in values.items()):
        return {}
    point = Point(graph, outline.start, values)
    follows = {
        name: _is_close(point.of_name(name, graph.parameters[name].default), values[name])
        for name in outline.followers
        if name in values
    }
    own = scenario_masks(outline, scenario)
    by_role = {"scenario": listed.only(follows).only(own), "follows": listed.only(follows).without(own)}
    given = listed.without(follows).over({})
    time = json_fields.get("at")
    if isinstance(time, float):
        timed = {setting.target for event in timed_settings(graph) for setting in event.assignments}
        before_events = {**numbers, **{name: value for name, value in given.items() if name not in timed}}
        with contextlib.suppress(CompartcError):
            changed = changes_until(graph, before_events, time)
            by_events = {name: _is_close(changed[name], values[name]) for name in changed if name in values}
            by_role["event"] = listed.only(by_events)
    elif json_fields["model"] == outline.name:
        with contextlib.suppress(CompartcError, KeyError, IndexError, TypeError, ValueError):
            by_role["set"] = _initial_values(runner, {**numbers, **given}, json_fields, listed.origin)
    return by_role


def _is_close(a: Any, b: Any) -> Mask:
    return np.isclose(a, b, rtol=_ROUNDING, atol=0)


def _initial_values(runner: Runner, values: Values, json_fields: Mapping[str, Any], origin: Origin) -> Layer:
    """Return the initial values that were set in a run, as its first row shows them.

    Return none if they do not reproduce that row, as when an event at the start has changed them.
    """
    outline, columns = runner.outline, json_fields["columns"]
    if columns["t"][0] != outline.start:
        return Layer(origin, {})
    first_row: dict[str, Any] = {}
    for name in outline.compartments:
        numbers = [float(columns[title][0]) for title in outline.strata(name)]
        first_row[name] = np.reshape(numbers, outline.shape(name)) if outline.shape(name) else numbers[0]
    # The rows of a stochastic run hold whole numbers.
    atol = 0.0 if json_fields["seed"] is None else 0.5

    def differing(given: Values) -> Layer:
        run = runner.run(given, RunOptions(times=[outline.start], backend="numpy"))
        same = {
            name: np.isclose(run.column(name)[0], value, rtol=_ROUNDING, atol=atol)
            for name, value in first_row.items()
        }
        return Layer.from_values(origin, first_row).without(same)

    initial = differing(values)
    if initial.values and differing(initial.over(values)).values:
        return Layer(origin, {})
    return initial
