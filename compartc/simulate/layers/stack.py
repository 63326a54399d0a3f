"""Lays a scenario and schedules over a spec. Each may call for a runner of its own, and values to give it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from compartc.model.shadows import SCHEDULE, shadow_of
from compartc.simulate.layers.settings import check_scenario
from compartc.simulate.precedence import in_order
from compartc.simulate.schedules import Schedule, as_values, settings_apart, unscheduled
from compartc.simulate.values import Values, set_by, without
from compartc.tables.parameters import Setting

if TYPE_CHECKING:
    from compartc.simulate.runner import Runner


def layered(
    runner: Runner, scenario: str | None, settings: Sequence[Setting], for_members: bool
) -> tuple[Runner, Values]:
    """Return the runner and the values for a run with this scenario and these settings.

    A schedule takes the place of a default. One that was made under the scenario lies on top of the scenario.
    """
    below, scenario, above = in_order(scenario, settings)
    if not any(setting.name == SCHEDULE for setting in settings):
        return _under_scenario(runner, below, scenario, above, for_members)
    outline = runner.outline
    lower = [x.value for x in below if x.name == SCHEDULE]
    upper = [x.value for x in above if x.name == SCHEDULE]
    columns = [name for schedule in lower + upper for name in schedule.columns]
    below = settings_apart(outline, below, columns)
    above = settings_apart(outline, above, columns)
    runner, values = _under_scenario(_scheduled(runner, columns, lower), below, scenario, above, for_members)
    if upper:
        runner = _scheduled(runner, columns, upper)
        values = unscheduled(outline, values, [name for x in upper for name in x.columns])
    return runner, {**values, **as_values(outline, lower + upper)}


def _under_scenario(
    runner: Runner, below: list[Setting], scenario: str | None, above: list[Setting], for_members: bool
) -> tuple[Runner, Values]:
    """Return the runner and the values after applying `below`, then the scenario, then `above`."""
    outline, settable, program = runner.outline, runner.settable, runner.program
    if scenario is None:
        return runner, settable.check(below + above, {}, for_members)
    check_scenario(outline, scenario)
    defaults = settable.check(below, {}) if below else {}
    values = {
        name: left
        for name, value in defaults.items()
        if (left := without(value, set_by(outline, scenario, name))) is not None
    }
    reads = outline.reaches[scenario].reads
    numbers = outline.scenarios[scenario]
    shadows = {shadow_of(name): defaults[name] for name in reads if name in defaults}
    if shadows or (outline.scheduled and (reads or numbers is None)):
        runner = _over_defaults(runner, scenario)
        values |= shadows
    elif numbers is None:
        runner = runner.variant(f"scenario {scenario}", lambda: program.under(scenario))
    else:
        values |= numbers
    return runner, settable.check(above, values, for_members)


def _scheduled(runner: Runner, columns: list[str], schedules: list[Schedule]) -> Runner:
    """Return the runner of the model whose schedule has these `columns`.

    Those that belong to `schedules` take the place of their parameters' defaults.
    """
    from compartc.model.scheduling import with_schedule

    bound = [name for schedule in schedules for name in schedule.columns]
    label = f"schedule of {columns}, binding {bound}"
    program = runner.program
    return runner.variant(
        label, lambda: program.restated(label, with_schedule(program.graph, columns, bound))
    )


def _over_defaults(runner: Runner, scenario: str) -> Runner:
    """Return a runner for the scenario whose module takes the defaults that the scenario reads.

    New defaults then need no new module.
    """
    from compartc.model.scenarios import over_defaults

    label = f"scenario {scenario} over defaults"
    program = runner.program
    return runner.variant(label, lambda: program.restated(label, over_defaults(program.graph, scenario)))
