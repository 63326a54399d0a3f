"""Warns where one source of values undoes another, or a saved result is used otherwise than it was made.

Each source, such as a parameter file, is a layer. From lowest to highest, the layers are the defaults, the
draws, the schedules, the scenario, the parameter files, what is set by name, and what is varied. A mask says
which strata of an array a layer gives. A follower is a parameter whose default reads another parameter.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from compartc.diagnostics import Diagnostic, once_each
from compartc.diagnostics.options import option
from compartc.simulate.layers.layer import Layer, Level, Origin, masks_of
from compartc.simulate.layers.stack import Stack
from compartc.simulate.schedules import columns_of
from compartc.simulate.values import Mask, Values, column_masks, members_in, scenario_masks, some_members
from compartc.spelling import listed, split_element
from compartc.tables.parameters import ParameterSet

# Two ways to work out one value may differ by rounding.
_ROUNDING = 1e-13


def conflict_warnings(stack: Stack, scenarios: list[str | None], varied: list[str]) -> list[Diagnostic]:
    """Return the warnings for runs under these scenarios, in which the caller varies the names in `varied`.

    A file gets at most one warning of each kind, however many scenarios are compared. What is varied or set
    by name overrides a scenario on purpose, and gets none.
    """
    runner = stack.runner
    varied_masks = column_masks(runner.outline, map(runner.settable.spelling, varied))
    origins = list(dict.fromkeys(x.origin for x in stack.layers if x.origin.level < Level.SET))
    warnings = [_overridden_draws(stack, varied_masks)]
    warnings += [_missing_schedule(stack, origin, varied_masks) for origin in origins]
    for file in stack.old_results:
        warnings += [_changed_meaning(stack, file, scenario, varied_masks) for scenario in scenarios]
    for origin in origins:
        if all(layer.is_empty for layer in _layers_from(stack, origin)):
            continue
        warnings.append(_undone_scenarios(stack, origin, scenarios, varied_masks))
        warnings.append(_carried_scenario(stack, origin, scenarios))
        warnings.append(_replaced_schedule(stack, origin, scenarios))
        warnings += [_overridden_constants(stack, origin, scenario) for scenario in scenarios]
    return once_each(warning for warning in warnings if warning is not None)


def _layers_from(stack: Stack, origin: Origin) -> list[Layer]:
    return [layer for layer in stack.layers if layer.origin == origin]


def _names_set(stack: Stack) -> set[str]:
    """Return the names that are set by name, wholly or in some stratum."""
    return {name for layer in stack.layers if layer.origin.level is Level.SET for name in layer.values}


def _starting_values(stack: Stack, scenario: str | None, names: Iterable[str]) -> Values:
    """Return the values of these names at the start of a run, for the first member if there are several."""
    runner, values = stack.resolve(scenario)
    return runner.starting_values(some_members(runner.outline, values, 0), names)


# Draws and schedules


def _overridden_draws(stack: Stack, varied: dict[str, Mask]) -> Diagnostic | None:
    """Return the warning that higher layers replace columns of the draws, or None."""
    if stack.draws is None:
        return None
    outline = stack.runner.outline
    constants = masks_of(layer for layer in stack.layers if layer.origin.level > Level.DRAWS)
    scheduled = column_masks(outline, columns_of(stack.schedules))
    lost = []
    for title, column in stack.draws.constants.items():
        [(name, mask)] = column_masks(outline, [title]).items()
        is_replaced = any(
            (mask & masks.get(name, np.False_)).any() for masks in (constants, scheduled, varied)
        )
        if is_replaced and np.ptp(column) > 0:
            lost.append(title)
    if not lost:
        return None
    verb, pronoun = ("are", "their") if len(lost) > 1 else ("is", "its")
    message = (
        f"{listed(lost)} {verb} given other values than in the draws, "
        f"so the results lack {pronoun} uncertainty"
    )
    hint = "to act on top of each draw, write a scenario such as `beta = 0.7 * beta`"
    return Diagnostic("W501", message, hint)


def _missing_schedule(stack: Stack, origin: Origin, varied: dict[str, Mask]) -> Diagnostic | None:
    """Return the warning that a result was made with a schedule that is not given now, or None."""
    scheduled = {split_element(column)[0] for column in columns_of(stack.schedules)}
    present = scheduled | _names_set(stack) | varied.keys()
    missing = [column for column in origin.scheduled if split_element(column)[0] not in present]
    if not missing:
        return None
    message = f"{origin.label} was made with {listed(missing)} changing over time, but here that is constant"
    hint = f"give the same {option('schedule')} again; the result of {option('varying')} is itself one"
    return Diagnostic("W501", message, hint)


def _replaced_schedule(stack: Stack, origin: Origin, scenarios: list[str | None]) -> Diagnostic | None:
    """Return the warning that scenarios replace the values over time that come from `origin`, or None."""
    outline = stack.runner.outline
    schedules = [schedule for layer in _layers_from(stack, origin) for schedule in layer.schedules]
    if not schedules:
        return None
    scheduled = column_masks(outline, columns_of(schedules))
    # For each scenario, the scheduled parameters that it sets without reading them.
    replaced: dict[str, list[str]] = {}
    for scenario in scenarios:
        if scenario is None or scenario == origin.scenario:
            continue
        own = scenario_masks(outline, scenario)
        for name, mask in scheduled.items():
            if name not in outline.reaches[scenario].reads and (mask & own.get(name, np.False_)).any():
                replaced.setdefault(scenario, []).append(name)
    if not replaced:
        return None
    names = list(dict.fromkeys(name for own_names in replaced.values() for name in own_names))
    noun, verb = ("scenarios", "set") if len(replaced) > 1 else ("scenario", "sets")
    message = (
        f"the {noun} {listed(replaced)} {verb} {listed(names)} anew, "
        f"in place of the values over time in {origin.label}"
    )
    return Diagnostic("W501", message, f"to act on top of those, write, say, `{names[0]} = 0.5 * {names[0]}`")


def _overridden_constants(stack: Stack, origin: Origin, scenario: str | None) -> Diagnostic | None:
    """Return the warning that a parameter file overrides columns of a schedule that never change, or None.

    Such a column is a plain default, whereas one that changes would override the file.
    """
    if origin.level is not Level.SCHEDULE or not any(x.origin.level is Level.PARAMS for x in stack.layers):
        return None
    outline = stack.runner.outline
    _, values = stack.resolve(scenario)
    lost = []
    for layer in _layers_from(stack, origin):
        for name, value in layer.values.items():
            is_from_file = [x is not None and x.level is Level.PARAMS for x in stack.sources(name, scenario)]
            is_overridden = layer.mask(name) & np.reshape(is_from_file, outline.shape(name))
            if is_overridden.any() and (is_overridden & (values.get(name, value) != value)).any():
                lost.append(name)
    if not lost:
        return None
    message = f"{origin.label} holds {listed(lost)} constant, so a parameter file overrides it there"
    return Diagnostic("W501", message, f"to let the schedule win, give that file as {option('defaults')}")


# Scenarios


def _undone_scenarios(
    stack: Stack, origin: Origin, scenarios: list[str | None], varied: dict[str, Mask]
) -> Diagnostic | None:
    """Return the warning that the values from `origin` hide what some scenarios would do, or None."""
    undone = []
    names: list[str] = []
    for scenario in scenarios:
        if scenario is None or scenario == origin.scenario:
            continue
        hiding = _names_hiding(stack, origin, scenario, varied, is_compared=len(scenarios) > 1)
        if hiding:
            undone.append(scenario)
            names += [name for name in hiding if name not in names]
    if not undone:
        return None
    hints = []
    followers = names
    if origin.level > Level.SCENARIO:
        hints.append(f"give it as {option('defaults')}, so that scenarios act on top of it")
        set_directly = {name for scenario in undone for name in stack.runner.outline.reaches[scenario].sets}
        followers = [name for name in names if name not in set_directly]
    if followers:
        hints.append(f"leave out {listed(followers)}, which would follow what a scenario sets")
    noun = "scenarios" if len(undone) > 1 else "scenario"
    message = f"{origin.label} sets {listed(names)}, which undoes the {noun} {listed(undone)}"
    places = {name: place for layer in _layers_from(stack, origin) for name, place in layer.places.items()}
    return Diagnostic("W501", message, "; ".join(hints), places.get(names[0]))


def _names_hiding(
    stack: Stack, origin: Origin, scenario: str, varied: dict[str, Mask], is_compared: bool
) -> list[str]:
    """Return the names that take their values from `origin`, where the scenario would have changed them.

    Unless scenarios are compared, a value that equals what the scenario would give is harmless.
    """
    outline = stack.runner.outline
    effects = outline.reaches[scenario]
    # The strata that the scenario may reach, and in which the value from `origin` wins.
    reached = [*effects.moves, *effects.sets] if origin.level > Level.SCENARIO else effects.moves
    winning: dict[str, Mask] = {}
    for name, mask in masks_of(x for x in _layers_from(stack, origin) if x.role != "default").items():
        if name in reached:
            is_source = [source == origin for source in stack.sources(name, scenario)]
            wins = mask & np.reshape(is_source, outline.shape(name)) & ~varied.get(name, np.False_)
            if wins.any():
                winning[name] = wins
    if not winning:
        return []

    # Take those values away, and compare the start of a run with the scenario and without it. Lower layers
    # must not step in for a follower, or two files that both hide the scenario would excuse each other.
    own = scenario_masks(outline, scenario)
    followers = {name: mask & ~own.get(name, np.False_) for name, mask in winning.items()}
    whole = dict.fromkeys(winning, np.True_)
    rest = [layer.without(whole if layer.origin == origin else followers) for layer in stack.layers]
    with_scenario = _starting_values(stack._replace(layers=rest), scenario, winning)
    plain = [layer._replace(origin=layer.origin._replace(scenario=None)) for layer in rest]
    without_scenario = _starting_values(stack._replace(layers=plain), None, winning)

    _, values = stack.resolve(scenario)
    names = []
    for name, wins in winning.items():
        is_hidden = wins & (own.get(name, np.False_) | (with_scenario[name] != without_scenario[name]))
        if not is_compared:
            is_hidden = is_hidden & ~np.isclose(values[name], with_scenario[name], rtol=_ROUNDING, atol=0)
        if is_hidden.any():
            names.append(name)
    return names


def _carried_scenario(stack: Stack, origin: Origin, scenarios: list[str | None]) -> Diagnostic | None:
    """Return the warning that a result carries its own scenario's effect into other scenarios, or None."""
    if origin.scenario is None or scenarios in ([origin.scenario], [None]):
        return None
    names = stack.runner.outline.reaches[origin.scenario].sets
    if None not in scenarios and names.keys().isdisjoint(masks_of(_layers_from(stack, origin))):
        return None
    message = (
        f"{origin.label} was made under the scenario `{origin.scenario}`, "
        f"and brings its {listed(names)} to the others"
    )
    hint = "to compare scenarios, make it without one, or copy the values that you want to a plain file"
    return Diagnostic("W502", message, hint)


# Results of format version 1


def _changed_meaning(
    stack: Stack, file: ParameterSet, scenario: str | None, varied: dict[str, Mask]
) -> Diagnostic | None:
    """Return the warning that a result without provenance gives another run than it once did, or None.

    In its own release it set each of its `parameters`, and nothing else. Now it repeats the run that made it.
    """
    layers = [layer for layer in stack.layers if layer.origin.label == file.label]
    listed_values = stack.runner.settable.layer(file.settings, layers[0].origin)
    set_by_name = _names_set(stack)
    # A scenario that was asked for applied then too. One that a result brings along did not.
    is_inherited = stack.asked_scenario is None and scenario == stack.inherited_scenario
    applied_then = scenario is not None and not is_inherited and scenario == file.json_fields.get("scenario")
    restored = masks_of(layer for layer in layers if not (layer.role == "scenario" and applied_then))
    added = [name for name in restored if name not in listed_values.values and name not in set_by_name]
    fixed = {name for name, mask in masks_of(x for x in layers if x.role == "set").items() if mask.all()}
    freed = [name for name in listed_values.values if name not in fixed and name not in set_by_name]
    moved = _moved_from(stack, scenario, listed_values, freed, varied) if freed else []
    changes = []
    if added:
        changes.append(f"it also sets {listed(added)}")
    if moved:
        changes.append(f"it no longer fixes {listed(moved)}")
    if not changes:
        return None
    message = (
        f"{file.label} is a result of an earlier release, and now repeats its run: {', and '.join(changes)}"
    )
    hint = "for the old reading, give a file that holds only what stands under its key `parameters`"
    return Diagnostic("W509", message, hint)


def _moved_from(
    stack: Stack, scenario: str | None, layer: Layer, names: Sequence[str], varied: Iterable[str]
) -> list[str]:
    """Return those of `names` that start at other values than `layer` has, or that may change later."""
    runner, values = stack.resolve(scenario)
    graph, outline = runner.program.graph, runner.outline
    changing = {*varied, *members_in(outline, values)}
    changing |= {split_element(column)[0] for column in outline.scheduled}
    changing |= {assignment.target for event in graph.own_events for assignment in event.assignments}
    following = graph.followers(changing)
    start = _starting_values(stack, scenario, names)
    moved = []
    for name in names:
        differs = layer.mask(name) & ~np.isclose(start[name], layer.values[name], rtol=1e-12, atol=0)
        if name in following or differs.any():
            moved.append(name)
    return moved
