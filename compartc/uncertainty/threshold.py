"""The threshold over a sweep's two names, for the contour on its heat maps."""

import re
from typing import NamedTuple

from compartc.diagnostics import CompartcError, Diagnostic
from compartc.model.infection.population import find_infection
from compartc.model.omissions import is_seasonal_warning
from compartc.simulate.dispatch import Workers
from compartc.simulate.options import RunOptions
from compartc.simulate.trajectory import Vector
from compartc.uncertainty.sweep import Experiment, SweepPlan

# Points along each name: many where R0 is found for all of them at once.
_FINE, _COARSE = 41, 9


class ThresholdGrid(NamedTuple):
    """A reproduction number over a `grid` of its own, as `values` of shape (scenarios, *grid).

    `label` says what the contour at 1 is.
    """

    label: str
    grid: list[Vector]
    values: Vector
    caveats: list[Diagnostic]


def threshold_over(sweep: SweepPlan) -> ThresholdGrid | None:
    """Return R0 over the sweep's ranges, or the periodic R0 if seasonal, or None without either."""
    outline = sweep.outline
    if sweep.experiment.draws or "R0" in (*outline.parameters, *outline.formulas):
        return None
    try:
        find_infection(sweep.experiment.runner.program.graph)
        found = _measured(sweep, "R0", "R0", _COARSE if outline.axes else _FINE)
        if any(map(is_seasonal_warning, found.caveats)):
            asked = (x for x in sweep.measures if re.fullmatch(r"periodic_R0\([^()]*\)", x.strip()))
            return _measured(sweep, next(asked, "periodic_R0()"), "periodic R0", _COARSE)
        return found
    except CompartcError:
        return None


def _measured(sweep: SweepPlan, measure: str, name: str, points: int) -> ThresholdGrid:
    """Return `measure` on a grid with this many points along each name. `name` is for the label."""
    stack = sweep.experiment.stack
    experiment = Experiment(stack, [measure], RunOptions(), sweep.at)
    on_grid = SweepPlan(experiment, [item.on_grid(points) for item in sweep.varied], sweep.scenarios)
    values = on_grid.gather(Workers())[on_grid.titles[measure]].reshape(on_grid.shape[:3])
    changes = any(stack.resolve(x)[0].program.graph.changes_in_a_run for x in sweep.scenarios)
    time = sweep.outline.start if sweep.at is None else sweep.at
    names_time = changes if measure == "R0" else sweep.at is not None
    when = f" at t = {time:g}" if names_time else ""
    return ThresholdGrid(
        f"{name} = 1{when}", list(on_grid.grid.values()), values, on_grid.outcomes.plain_caveats
    )
