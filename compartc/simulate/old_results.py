"""Warns where a result of format version 1 gives another run than it did then.

Such a result has no `provenance`. Given as `params`, it then set each of its `parameters` and nothing else.
Now it repeats the run that made it.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from compartc.diagnostics import Diagnostic
from compartc.simulate.basis import starting_values
from compartc.simulate.runner import Runner
from compartc.simulate.values import members_in, some_members
from compartc.spelling import listed, split_element
from compartc.tables.parameters import ParameterSet, Setting


def is_old_result(file: ParameterSet) -> bool:
    """Return whether a parameter file is a result that has no `provenance`."""
    return "model" in file.heading and "provenance" not in file.heading


def reading_changes(
    runner: Runner,
    file: ParameterSet,
    settings: Sequence[Setting],
    scenario: str | None,
    varied: Iterable[str],
) -> list[Diagnostic]:
    """Return a warning that names what is now read differently in `file`, if that can change this run.

    `settings` are all those of the run, `scenario` is the one that was asked for, and `varied` names what
    the caller will give other values.
    """
    own = [x for x in settings if x.origin and x.origin.label == file.label]
    listed_values = runner.settable.check(file.settings, {})
    set_by_name = runner.settable.check([x for x in settings if not x.origin], {}, for_members=True)
    is_own_scenario = scenario is not None and scenario == file.heading.get("scenario")
    restored = [
        x.name
        for x in own
        if x.name not in listed_values
        and x.name not in set_by_name
        and not (x.role == "scenario" and is_own_scenario)
    ]
    fixed = {x.name for x in own if x.role == "set" and not np.isnan(x.value).any()}
    freed = [name for name in listed_values if name not in fixed and name not in set_by_name]
    moved = []
    if freed:
        scenario_runner, values = runner.under(scenario, settings, for_members=True)
        graph, outline = scenario_runner.program.graph, scenario_runner.outline
        changing = {split_element(name)[0] for name in (*varied, *outline.scheduled)}
        changing |= members_in(outline, values).keys()
        changing |= {assignment.target for event in graph.own_events for assignment in event.assignments}
        following = graph.followers(changing)
        start = starting_values(scenario_runner, some_members(outline, values, 0), freed)
        for name in freed:
            is_listed = ~np.isnan(listed_values[name])
            differs = is_listed & ~np.isclose(start[name], listed_values[name], rtol=1e-12, atol=0)
            if name in following or differs.any():
                moved.append(name)
    changes = []
    if restored:
        changes.append(f"it also sets {listed(restored)}")
    if moved:
        changes.append(f"it no longer fixes {listed(moved)}")
    if not changes:
        return []
    message = (
        f"{file.label} is a result of an earlier release, and now repeats its run: {', and '.join(changes)}"
    )
    hint = "for the old reading, give a file that holds only what stands under its key `parameters`"
    return [Diagnostic("W509", message, hint)]
