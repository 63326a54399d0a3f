"""The main loop for difference equations: y(t + step) = y(t) + step * rates(t, y)."""

from typing import Any

from compartc.runtime.core.memory import Doubles
from compartc.runtime.core.operations import slack
from compartc.runtime.core.run import (
    BETWEEN_STEPS,
    STALLED,
    TOO_SLOW,
    is_first_with,
    record_stop,
)
from compartc.runtime.core.vectors import add_scaled, all_finite, copy_values
from compartc.runtime.jit.machine import entry, inner, pointer_to
from compartc.runtime.ode.scipy_steps import note_step
from compartc.runtime.ode.state import (
    OdeRun,
    as_ode_run,
    begin_ode_run,
    may_reverse,
    newly_negative,
    newly_reversed,
    note_negative,
    outcome_of,
    settle,
)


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
    settings: Any,
) -> int:
    """Solve the members from `first` on, with arrays as for `solve_members`. Return -1 at the end.

    Before that, return 0 whenever a member needs more room, or is the first with its outcome.
    """
    run = as_ode_run(handle)
    most_steps, step, origin, stride, scale = settings
    run.times, run.row_count, run.most_steps = pointer_to(times), len(times), most_steps
    for member in range(first, len(outcomes)):
        run.rows, run.next_member = pointer_to(rows[member]), member + 1
        begin_ode_run(run, pointer_to(p[member]), pointer_to(y0[member]))
        if (run.end - run.start) / step > most_steps:
            run.status = TOO_SLOW
        while not run.status:
            settle(run)
            if run.needs:  # it begins again, with more room
                run.next_member = member
                return 0
            if not record_stop(run):
                break
            run.steps += 1
            note_step(run)
            _iterate(run, step, (origin + run.steps * stride) / scale)
        outcomes[member] = outcome_of(run)
        if is_first_with(run, outcomes[member], member):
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
            run.reversed, run.reversed_t = newly_reversed(run, run.t, run.y, step) + 1, run.t
        index = newly_negative(run, run.y_new)
        if index >= 0:
            note_negative(run, index, run.t, run.y, -1)
        run.t = t_new
        copy_values(run.y_new, run.y, run.size)
