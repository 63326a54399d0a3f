"""The main loop for differential equations: from stop to stop, with the switches fixed in between.

Each member has its own step sizes. Those that step by Taylor series do so together, each in a SIMD lane.
"""

from typing import Any

import numpy as np

from compartc.runtime.core.memory import Doubles
from compartc.runtime.core.operations import slack
from compartc.runtime.core.run import (
    STALLED,
    TOO_SLOW,
    close_row,
    is_first_example,
    max_step_size,
    record_stop,
    with_warning_flag,
)
from compartc.runtime.core.vectors import copy_values
from compartc.runtime.jit.primitives import entry, fused, inner, neighbour, pointer_to, starting_at
from compartc.runtime.ode.members import finish_member, outcome_of, settle_stop, start_member
from compartc.runtime.ode.negativity import may_reverse
from compartc.runtime.ode.sampling import as_event_locator, may_be_negative
from compartc.runtime.ode.scipy_steps import (
    STEP_WINDOW,
    enter_lane,
    note_step,
    states_at,
    stays_in_lane,
    step_in_lanes,
    take_step,
)
from compartc.runtime.ode.state import AUTO, EXPLICIT, SIGN_METHOD, OdeRun, as_ode_run
from compartc.runtime.ode.step_control import loosen_atol, reset_atol, tighten_atol

# A Taylor step seldom holds more rows than this.
_ROWS_COUNTED = 8


@entry
def solve_members(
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
    """Advance the members from `first` on through `times`, and finish those under way. Return -1 at the end.

    Before that, return the lane of any run that needs Python: because it lacks a method or room, or is the
    first with its outcome. `p`, `y0` and `records` are those of `MemberStates`, and `rows` has the shape
    (members, times, columns).
    """
    leader = as_ode_run(handle)
    most_steps, rtol, atol, method, order = settings
    leader.next_member = first
    while True:
        waiting = 0
        for lane in range(min(leader.lanes, len(outcomes))):
            run = neighbour(leader, lane)
            while run.member >= 0 or leader.next_member < len(outcomes):
                if run.member < 0:
                    member = leader.next_member
                    run.times = pointer_to(times)
                    run.row_count = len(times)
                    run.rows = pointer_to(rows[member])
                    run.most_steps, run.rtol, run.given_atol = most_steps, rtol, atol
                    run.given_method, run.method, run.order = method, method, order
                    start_member(run, member, p, y0, records)
                    if run.pending_request:
                        return lane
                    run.member, leader.next_member = member, member + 1
                    _begin_stepping(run)
                if run.is_in_lane or _advance(run):
                    waiting = lane + 1
                    break
                if not finish_member(run, records):
                    return lane
                member = run.member
                run.member = -1
                outcomes[member] = with_warning_flag(run, outcome_of(run))
                if is_first_example(leader, outcomes[member], member):
                    return lane
        if not waiting:
            return -1
        _step_until_one_leaves(leader, waiting, order)


@inner
def _step_until_one_leaves(leader: OdeRun, lanes: int, order: int) -> None:
    """Take Taylor steps in all lanes, and write their rows, until some run leaves its lane."""
    has_left = False
    while not has_left:
        step_in_lanes(leader, lanes, order)
        for lane in range(lanes):
            run = neighbour(leader, lane)
            if not run.is_in_lane:
                continue
            if stays_in_lane(run):
                run.steps += 1
                _write_rows(run, run.t_new)
                continue
            has_left = True
            if not run.order:
                run.longest_step = max(max_step_size(run, run.is_curved, False), run.least_step_limit)
                tighten_atol(run)


@inner
def _begin_stepping(run: OdeRun) -> None:
    """Put a member that has just started, or been resumed, at its first stop."""
    reset_atol(run)
    run.progress_t, run.mean_step = run.t, 0.0
    run.is_at_stop, run.has_step = 1, 0
    # Limits on the step follow from the length of the run, and a first advance may be next to nothing.
    run.least_step_limit = 1000.0 * slack(run.t) if run.is_resumable else 0.0
    if not run.is_resumed:
        run.h = 0.0
        run.active_method = EXPLICIT if run.method == AUTO else run.method
        run.n_unsuited = run.n_suited = 0
    locator = as_event_locator(run.locator)
    for k in range(run.guards):
        locator.flips[k] = locator.flipped_at[k] = 0.0


@fused
def _advance(run: OdeRun) -> bool:
    """Advance a run as far as it can go alone. Return whether it waits for a step in its lane."""
    while run.row < run.row_count and not (run.status or run.pending_request):
        if run.has_step:
            if run.watches_signs or not may_be_negative(run):
                _accept_step(run)
            else:
                run.pending_request = SIGN_METHOD
        elif run.is_at_stop:
            if run.lags and run.guards and run.steps:
                run.note_delayed_jump(run.handle)
            settle_stop(run)
            if not record_stop(run):
                break
            run.stop = min(run.stop, run.end)
            run.longest_step = max(max_step_size(run, run.is_curved, run.order > 0), run.least_step_limit)
            if run.stop - run.t <= slack(run.t):
                run.t = run.stop
                _count_step(run)
            else:
                run.is_at_stop, run.is_fresh = 0, 1
                tighten_atol(run)
        elif run.order:
            enter_lane(run)
            is_watched = run.guards or run.peaks or run.n_unsuited or run.balance_count or may_reverse(run)
            next_count = (run.steps // STEP_WINDOW + 1) * STEP_WINDOW - 1
            run.unwatched_steps = 0 if is_watched else min(next_count, run.most_steps)
            return True
        elif take_step(run):
            run.has_step = not run.lags or run.remember_step(run.handle) > 0.0
        elif run.pending_request or loosen_atol(run):
            run.is_fresh = 1
        elif run.guards and run.nudge_across(run.handle):
            run.is_at_stop = 1
        else:
            run.status = STALLED
    return False


@fused
def _accept_step(run: OdeRun) -> None:
    """Move to the end of the accepted step, or to the first switch in it, writing rows on the way."""
    crossing = run.first_crossing(run.handle) if run.guards else np.inf
    has_crossed = crossing <= run.t_new
    reached = crossing if has_crossed else run.t_new
    y = run.slope if has_crossed else run.y_new  # `slope` is free to hold the state at the crossing
    run.reached, run.reached_y, run.first_row = reached, y, run.row
    if run.peaks:
        run.locate_peaks(run.handle)
    _write_rows(run, reached)
    if has_crossed:
        run.scratch[0] = crossing
        states_at(run, run.scratch, 1, y, 0)
    if run.watches_signs:
        run.watch_signs(run.handle)
    run.t = reached
    run.has_step = 0
    run.is_at_stop = has_crossed or reached >= run.stop
    copy_values(y, run.y, run.size)
    _count_step(run)
    if has_crossed:
        run.count_flip(run.handle)
    tighten_atol(run)


@fused
def _write_rows(run: OdeRun, reached: float) -> None:
    """Write the rows before the time `reached`, from the dense output of the last step."""
    first = last = run.row
    before = reached - slack(reached)
    # Among lanes, the processor cannot predict where a search ends. So the first rows are counted instead.
    if run.order and first + _ROWS_COUNTED <= run.row_count:
        for k in range(_ROWS_COUNTED):
            last += run.times[first + k] < before
    while last < run.row_count and run.times[last] < before:
        last += 1
    if last > first:
        rows = starting_at(run.rows, first * run.columns)
        states_at(run, starting_at(run.times, first), last - first, rows, run.columns)
        while run.row < last and run.columns > run.size:
            if run.lags or run.sliding:  # evaluating the rates sets the delayed values and the shares
                run.rates(
                    run.handle,
                    run.times[run.row],
                    starting_at(run.rows, run.row * run.columns),
                    run.env,
                    run.probe,
                )
            close_row(run)
        run.row = last


@fused
def _count_step(run: OdeRun) -> None:
    """Count a step. Give up early on a run that gains no speed and would need far too many."""
    run.steps += 1
    note_step(run)
    if run.steps % STEP_WINDOW == 0:
        pace = (run.t - run.progress_t) / STEP_WINDOW
        if pace <= 2.0 * run.mean_step and run.end - run.t > 3.0 * pace * run.most_steps:
            run.status = TOO_SLOW
        run.progress_t, run.mean_step = run.t, pace
    if run.steps > run.most_steps:
        run.status = TOO_SLOW
