"""The main loop for difference equations: y(t + step) = y(t) + step * rates(t, y)."""

from typing import Any

import numpy as np

from compartc.runtime.core.memory import Doubles
from compartc.runtime.core.model import Model
from compartc.runtime.core.operations import slack
from compartc.runtime.core.run import BETWEEN_STEPS, STALLED, TOO_SLOW, is_first_example, record_stop
from compartc.runtime.core.vectors import add_scaled, all_finite, copy_values
from compartc.runtime.jit.primitives import entry, handle_caster, inner, new_struct, pointer_to
from compartc.runtime.ode.members import finish_member, outcome_of, settle_stop, start_member
from compartc.runtime.ode.negativity import (
    as_sign_watch,
    may_reverse,
    newly_negative,
    newly_reversed,
    note_negative,
)
from compartc.runtime.ode.scipy_steps import note_step
from compartc.runtime.ode.state import OdeRun, as_ode_run


class TimeGrid:
    """The times of a difference equation. The k-th is (first + k * stride) / scale, which does not drift."""

    step: float
    first: float
    stride: float
    scale: float


as_time_grid = handle_caster(TimeGrid)


def new_time_grid(model: Model) -> Any:
    """Return the `TimeGrid` of a model in discrete time."""
    assert model.grid
    step, first, stride, scale = map(np.float64, model.grid)
    return new_struct(TimeGrid, step=step, first=first, stride=stride, scale=scale)


@entry
def iterate_members(
    handle: Any,
    first: int,
    times: Doubles,
    p: Doubles,
    y0: Doubles,
    records: Doubles,
    rows: Doubles,
    outcomes: Any,
    most_steps: int,
) -> int:
    """Advance the members from `first` on, with arrays as for `solve_members`. Return -1 at the end.

    Before that, return 0 whenever the run needs Python, or its member is the first with its outcome.
    """
    run = as_ode_run(handle)
    grid = as_time_grid(run.stepper)
    run.next_member = first
    while run.member >= 0 or run.next_member < len(outcomes):
        if run.member < 0:
            member = run.next_member
            run.times, run.row_count, run.most_steps = pointer_to(times), len(times), most_steps
            run.rows = pointer_to(rows[member])
            start_member(run, member, p, y0, records)
            if run.pending_request:
                return 0
            run.member, run.next_member = member, member + 1
            if run.row < run.row_count and (run.end - run.t) / grid.step > most_steps:
                run.status = TOO_SLOW
        while run.row < run.row_count and not (run.status or run.pending_request):
            settle_stop(run)
            if record_stop(run):
                run.steps += 1
                note_step(run)
                t_new = (grid.first + (run.earlier_steps + run.steps) * grid.stride) / grid.scale
                _iterate(run, grid.step, t_new)
        if not finish_member(run, records):
            return 0
        member = run.member
        run.member = -1
        outcomes[member] = outcome_of(run)
        if is_first_example(run, outcomes[member], member):
            return 0
    return -1


@inner
def _iterate(run: OdeRun, step: float, t_new: float) -> None:
    """Take one step to `t_new`, and note any state or flow that goes negative."""
    run.rates(0, run.t, run.y, run.env, run.slope)
    add_scaled(run.y, step, run.slope, run.y_new, run.size)
    if not all_finite(run.y_new, run.size):
        run.status = STALLED
    elif run.stop < t_new - slack(t_new):
        run.status, run.t = BETWEEN_STEPS, run.stop
    else:
        if may_reverse(run):
            signs = as_sign_watch(run.signs)
            signs.reversed, signs.reversed_t = newly_reversed(run, run.t, run.y, step) + 1, run.t
        index = newly_negative(run, run.y_new)
        if index >= 0:
            note_negative(run, index, run.t, run.y, -1)
        run.t = t_new
        copy_values(run.y_new, run.y, run.size)
