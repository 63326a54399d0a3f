"""Warns where a parameter file keeps a scenario from acting, or brings one along."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from compartc.diagnostics import Diagnostic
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
    """One of each kind for a file, however many `scenarios` stand side by side.

    What is `varied`, or set by name, overrides a scenario on purpose.
    """
    if not (origins := dict.fromkeys(setting.origin for setting in settings if setting.origin)):
        return []
    scenarios = list(dict.fromkeys(scenarios))
    chosen = [*(x for x in settings if not x.origin), *(Setting(name, 0.0) for name in varied)]
    on_purpose = runner.settable.check(chosen, {}, for_members=True)
    found = (
        warning
        for origin in origins
        for warning in (
            _undone(runner, settings, origin, scenarios, on_purpose),
            _brought(runner, settings, origin, scenarios),
            _unscheduled(runner, settings, origin, scenarios),
        )
    )
    return list(filter(None, found))


def _undone(
    runner: Runner,
    settings: Sequence[Setting],
    origin: Origin,
    scenarios: list[str | None],
    on_purpose: Values,
) -> Diagnostic | None:
    undone = {
        scenario: culprits
        for scenario in scenarios
        if scenario is not None and scenario != origin.scenario
        if (culprits := _culprits(runner, settings, origin, scenario, on_purpose, len(scenarios) > 1))
    }
    if not undone:
        return None
    places = {x.name: x.place for culprits in undone.values() for x in culprits}
    direct = {name for scenario in undone for name in runner.outline.reaches[scenario].sets}
    cut = [name for name in places if origin.is_defaults or name not in direct]
    hints = ["give it as `--defaults`, so that scenarios act on top of it"] * (not origin.is_defaults)
    hints += [f"leave out {listed(cut)}, which would follow what a scenario sets"] * bool(cut)
    message = (
        f"{origin.label} sets {listed(places)}, which undoes the "
        f"scenario{'s' * (len(undone) > 1)} {listed(undone)}"
    )
    return Diagnostic("W501", message, "; ".join(hints), next(iter(places.values())))


def _culprits(
    runner: Runner,
    settings: Sequence[Setting],
    origin: Origin,
    scenario: str,
    on_purpose: Values,
    is_compared: bool,
) -> list[Setting]:
    """The settings of one file that hide what the scenario would do."""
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
    found = []
    for setting in suspects:
        name, is_own = setting.name, set_by(outline, scenario, setting.name)
        is_moved = acted[name] != plain[name]
        is_hidden = is_moved & ~is_own if origin.is_defaults else is_moved | is_own
        is_hidden = is_hidden & ~np.isnan(setting.value) & np.isnan(on_purpose.get(name, np.nan))
        if (is_hidden & (is_compared | ~np.isclose(setting.value, acted[name], rtol=1e-13, atol=0))).any():
            found.append(setting)
    return found


def _start(runner: Runner, values: Values, names: Iterable[str]) -> dict[str, Any]:
    """Of the first member, if there are several."""
    return starting_values(runner, some_members(runner.outline, values, 0), names)


def _brought(
    runner: Runner, settings: Sequence[Setting], origin: Origin, scenarios: list[str | None]
) -> Diagnostic | None:
    if (made := origin.scenario) is None or scenarios in ([made], [None]):
        return None
    sets = runner.outline.reaches[made].sets
    if None not in scenarios and not any(x.origin == origin and x.name in sets for x in settings):
        return None
    message = (
        f"{origin.label} was made under the scenario `{made}`, and brings its {listed(sets)} to the others"
    )
    hint = "to compare scenarios, make it without one, or copy the values that you want to a plain file"
    return Diagnostic("W502", message, hint)


def _unscheduled(
    runner: Runner, settings: Sequence[Setting], origin: Origin, scenarios: list[str | None]
) -> Diagnostic | None:
    outline = runner.outline
    columns = [
        name for x in settings if x.origin == origin and x.name == SCHEDULE for name in x.value.columns
    ]
    fixed = {
        scenario: name
        for scenario in scenarios
        for name, _ in map(split_element, columns)
        if scenario not in (None, origin.scenario) and name not in outline.reaches[scenario or ""].reads
        if (set_by(outline, scenario, name) & strata_among(outline, name, columns)).any()
    }
    if not fixed:
        return None
    name = next(iter(fixed.values()))
    message = (
        f"the scenario{'s' * (len(fixed) > 1)} {listed(map(str, fixed))} set{'s' * (len(fixed) == 1)} "
        f"{listed(dict.fromkeys(fixed.values()))} anew, in place of the values over time in {origin.label}"
    )
    return Diagnostic("W501", message, f"to act on top of those, write, say, `{name} = 0.5 * {name}`")
