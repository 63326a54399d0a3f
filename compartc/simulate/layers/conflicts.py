"""Warns where a parameter file keeps a scenario from acting, or brings one along."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from compartc.diagnostics import Diagnostic
from compartc.diagnostics.options import option
from compartc.model.shadows import SCHEDULE
from compartc.simulate.basis import starting_values
from compartc.simulate.precedence import in_order
from compartc.simulate.runner import Runner
from compartc.simulate.values import Values, set_by, some_members, strata_among
from compartc.spelling import listed, split_element
from compartc.tables.parameters import Origin, Setting


def scenario_warnings(
    runner: Runner, settings: Sequence[Setting], scenarios: Iterable[str | None], varied: Iterable[str] = ()
) -> list[Diagnostic]:
    """Return at most one warning of each kind for a file, however many `scenarios` are compared.

    What is `varied`, or set by name, overrides a scenario on purpose, and gives no warning.
    """
    origins = dict.fromkeys(setting.origin for setting in settings if setting.origin)
    if not origins:
        return []
    scenarios = list(dict.fromkeys(scenarios))
    chosen = [*(x for x in settings if not x.origin), *(Setting(name, 0.0) for name in varied)]
    on_purpose = runner.settable.check(chosen, {}, for_members=True)
    warnings = []
    for origin in origins:
        warnings += [
            _overridden_scenario_warning(runner, settings, origin, scenarios, on_purpose),
            _carried_scenario_warning(runner, settings, origin, scenarios),
            _replaced_schedule_warning(runner, settings, origin, scenarios),
        ]
    return [warning for warning in warnings if warning]


def _overridden_scenario_warning(
    runner: Runner,
    settings: Sequence[Setting],
    origin: Origin,
    scenarios: list[str | None],
    on_purpose: Values,
) -> Diagnostic | None:
    """Return the warning that the file `origin` hides what some scenarios would do, or None."""
    undone = {
        scenario: overriding
        for scenario in scenarios
        if scenario is not None and scenario != origin.scenario
        if (
            overriding := _overriding_settings(
                runner, settings, origin, scenario, on_purpose, len(scenarios) > 1
            )
        )
    }
    if not undone:
        return None
    places = {x.name: x.place for overriding in undone.values() for x in overriding}
    direct = {name for scenario in undone for name in runner.outline.reaches[scenario].sets}
    cut = [name for name in places if origin.is_defaults or name not in direct]
    hints = []
    if not origin.is_defaults:
        hints.append(f"give it as {option('defaults')}, so that scenarios act on top of it")
    if cut:
        hints.append(f"leave out {listed(cut)}, which would follow what a scenario sets")
    noun = "scenarios" if len(undone) > 1 else "scenario"
    message = f"{origin.label} sets {listed(places)}, which undoes the {noun} {listed(undone)}"
    return Diagnostic("W501", message, "; ".join(hints), next(iter(places.values())))


def _overriding_settings(
    runner: Runner,
    settings: Sequence[Setting],
    origin: Origin,
    scenario: str,
    on_purpose: Values,
    is_compared: bool,
) -> list[Setting]:
    """Return the settings of one file that hide what the scenario would do.

    Unless scenarios are compared, one that has the very value that the scenario would give is harmless.
    """
    outline, reach = runner.outline, runner.outline.reaches[scenario]
    below, _, above = in_order(scenario, settings)
    suspects = [
        x for x in below + above if x.origin == origin and (x.name in reach.sets or x.name in reach.moves)
    ]
    if origin.is_defaults:
        suspects = [
            x for x in suspects if x.name in reach.moves and not set_by(outline, scenario, x.name).all()
        ]
    if not suspects:
        return []
    names = {x.name for x in suspects}
    rest = [x for x in settings if x.origin != origin or x.name not in names]
    acted = _start(*runner.under(scenario, rest, for_members=True), names)
    plain = _start(runner, runner.settable.check([x for x in rest if x.role != "default"], {}, True), names)
    overriding = []
    for setting in suspects:
        name = setting.name
        is_own = set_by(outline, scenario, name)
        is_moved = acted[name] != plain[name]
        is_hidden = is_moved & ~is_own if origin.is_defaults else is_moved | is_own
        is_hidden = is_hidden & ~np.isnan(setting.value) & np.isnan(on_purpose.get(name, np.nan))
        if (is_hidden & (is_compared | ~np.isclose(setting.value, acted[name], rtol=1e-13, atol=0))).any():
            overriding.append(setting)
    return overriding


def _start(runner: Runner, values: Values, names: Iterable[str]) -> dict[str, Any]:
    """Return the values of these names at the start of the run, for the first member if there are several."""
    return starting_values(runner, some_members(runner.outline, values, 0), names)


def _carried_scenario_warning(
    runner: Runner, settings: Sequence[Setting], origin: Origin, scenarios: list[str | None]
) -> Diagnostic | None:
    """Return the warning that a result carries its own scenario's values into other scenarios, or None."""
    made = origin.scenario
    if made is None or scenarios in ([made], [None]):
        return None
    sets = runner.outline.reaches[made].sets
    if None not in scenarios and not any(x.origin == origin and x.name in sets for x in settings):
        return None
    message = (
        f"{origin.label} was made under the scenario `{made}`, and brings its {listed(sets)} to the others"
    )
    hint = "to compare scenarios, make it without one, or copy the values that you want to a plain file"
    return Diagnostic("W502", message, hint)


def _replaced_schedule_warning(
    runner: Runner, settings: Sequence[Setting], origin: Origin, scenarios: list[str | None]
) -> Diagnostic | None:
    """Return the warning that scenarios replace the values over time in the file `origin`, or None."""
    outline = runner.outline
    columns = [
        name for x in settings if x.origin == origin and x.name == SCHEDULE for name in x.value.columns
    ]
    # For each scenario, a scheduled parameter that it sets without reading it.
    fixed = {}
    for scenario in scenarios:
        if scenario is None or scenario == origin.scenario:
            continue
        for name, _ in map(split_element, columns):
            if name in outline.reaches[scenario].reads:
                continue
            if (set_by(outline, scenario, name) & strata_among(outline, name, columns)).any():
                fixed[scenario] = name
    if not fixed:
        return None
    name = next(iter(fixed.values()))
    noun, verb = ("scenarios", "set") if len(fixed) > 1 else ("scenario", "sets")
    message = (
        f"the {noun} {listed(map(str, fixed))} {verb} "
        f"{listed(dict.fromkeys(fixed.values()))} anew, in place of the values over time in {origin.label}"
    )
    return Diagnostic("W501", message, f"to act on top of those, write, say, `{name} = 0.5 * {name}`")
