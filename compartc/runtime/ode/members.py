"""Starting, pausing and resuming one trajectory of a deterministic model.

A member is one trajectory of a batch, with its own parameters and initial state. A stop is a time at which
the integrator halts, because an event is due, a discontinuous term changes its branch, or the advance ends.
Both main loops, `continuous` and `discrete`, call this file at each stop.

A member pauses at a stop. When it is resumed, that stop is settled once more, without firing anything twice.
So a state that was set meanwhile is met just as one that an event has changed.

A paused member is saved as one row of doubles, its record, which `core.states` describes. This file writes
the record's last part, the carry: the integrator's memory (the positions that begin with `_CARRIED_`), then
each compartment's highest value, and then the history of the delays.

Compiled code cannot allocate or compile. Where it needs either, it sets `run.pending_request` and returns.
"""

from typing import Any

import numpy as np

from compartc.runtime.core.history import SINCE, UNTIL
from compartc.runtime.core.memory import Doubles
from compartc.runtime.core.model import Model
from compartc.runtime.core.run import (
    BAD_START,
    FAILED,
    NEGATIVE,
    begin_member,
    begin_stop,
    fire_event,
    load_member,
    next_event,
    save_member,
)
from compartc.runtime.core.states import ALTERED, LOST, SAVED_ORIGIN, SAVED_STAGE, UNSTARTED, carry_slot_of
from compartc.runtime.core.vectors import all_finite, copy_values, extremes, start_maxima
from compartc.runtime.jit.primitives import fused, inner, method_pointer, pointer_to, starting_at
from compartc.runtime.ode.negativity import as_sign_watch, newly_negative, note_negative
from compartc.runtime.ode.state import (
    AFTER_EVENTS,
    BEFORE_EVENTS,
    LONGER_HISTORY,
    ON_STARTING,
    RECORD_METHODS,
    OdeRun,
    as_ode_run,
)
from compartc.runtime.ode.step_control import choose_atol

# The positions in the carry of the run's fields of these names. The highest values begin at the last.
_CARRIED_H, _CARRIED_METHOD, _CARRIED_ORDER, _CARRIED_UNSUITED, _CARRIED_SUITED = range(5)
_CARRIED_STEPS, _CARRIED_SMALLEST, _CARRIED_LARGEST, _CARRIED_HISTORY_SIZE, _CARRIED_HIGHEST = range(5, 10)


@fused
def start_member(run: OdeRun, member: int, p: Doubles, y0: Doubles, records: Doubles) -> None:
    """Begin a member from its rows of `p` and `y0`, or resume it from its row of `records`.

    If this sets `run.pending_request`, it must be called again once Python has seen to that.
    """
    signs = as_sign_watch(run.signs)
    signs.negative = signs.reversed = run.has_switched = run.is_altered = 0
    run.is_resumable = records.shape[1] > 0
    origin, is_new = member, True
    if run.is_resumable:
        if not run.has_record_methods:
            run.pending_request = RECORD_METHODS
            return
        run.record = pointer_to(records[member])
        origin, is_new = int(run.record[SAVED_ORIGIN]), run.record[SAVED_STAGE] == UNSTARTED
    run.first_p = pointer_to(p[origin])
    if is_new:
        begin_member(run, run.first_p, pointer_to(y0[origin]))
        run.earlier_steps = 0
        run.smallest, run.largest = extremes(run.y, run.size)
        choose_atol(run)
        start_maxima(run.y, signs.highest, run.compartments)
    elif not run.load_record(run.handle):
        return
    # A member that will be resumed is expected to go as far again.
    run.horizon = 2.0 * run.end - run.start if run.is_resumable else run.end
    if not all_finite(run.y, run.size):
        run.status = BAD_START
    if run.lags:
        run.begin_history(run.handle)
    if run.thresholds:
        run.review_moment = ON_STARTING
        run.review_thresholds(run.handle)


@inner
def settle_stop(run: OdeRun) -> None:
    """Fix the branch of each discontinuous term at a stop, and fire the events that are due.

    Before and after the events, `sliding` decides whether the state crosses a threshold or slides on it.
    """
    if run.lags:
        run.env[run.env_size + SINCE], run.env[run.env_size + UNTIL] = run.t, np.inf
    # This review moves the state onto the thresholds, which would undo what was set during a pause.
    if run.thresholds and (run.sliding or run.has_switched) and not run.is_resumed:
        run.review_moment = BEFORE_EVENTS
        run.review_thresholds(run.handle)
    begin_stop(run)
    if run.events:
        run.fire_events(run.handle)
    elif not run.status:
        run.stop = run.refresh(run.phase, run.t, run.y, run.env, run.scratch)
    if run.sliding and not run.status:
        run.review_moment = AFTER_EVENTS
        run.review_thresholds(run.handle)
    if run.lags and not run.status:
        run.mark_stop(run.handle)
    run.has_switched = 0


def fire_events(handle: Any) -> float:
    """Set the switches at a stop, and fire each event that is due."""
    run = as_ode_run(handle)
    event = next_event(run)
    while event >= 0:
        fire_event(run, event)
        index = newly_negative(run, run.y)
        if index >= 0:
            note_negative(run, index, run.t, run.y, event)
        event = next_event(run)
    return 0.0


@fused
def finish_member(run: OdeRun, records: Doubles) -> bool:
    """Save a member that has stopped, if it will be resumed. Return whether it is done.

    If it is not, it waits for Python to meet its request or to widen its record.
    """
    if run.status:
        run.pending_request = 0
    elif run.is_resumable and not run.pending_request:
        run.record, run.record_width = pointer_to(records[run.member]), records.shape[1]
        run.save_record(run.handle)
    return not (run.pending_request or run.requested_width)


@fused
def outcome_of(run: OdeRun) -> int:
    """Return FAILED, NEGATIVE if a compartment or a one-way flow went below 0, or else 0."""
    if run.status:
        return FAILED
    signs = as_sign_watch(run.signs)
    return NEGATIVE if signs.negative or signs.reversed else 0


def carry_size_without_history(model: Model) -> int:
    """Return the length of a member's carry, to which the history of any delays is added as it grows."""
    return _CARRIED_HIGHEST + model.compartments


def set_step_count(model: Model, records: Doubles, count: int) -> None:
    """Set how many steps these members have taken. A difference equation finds its time from that."""
    records[:, carry_slot_of(model) + _CARRIED_STEPS] = count


def compile_record_methods() -> dict[str, Any]:
    """Return the fields with which runs load and save records. Numba compiles these methods only now."""
    return {
        "load_record": method_pointer(load_record),
        "save_record": method_pointer(save_record),
        "has_record_methods": 1,
    }


def save_record(handle: Any) -> float:
    """Write a member that has paused to `run.record`. If that is too narrow, ask for a wider one."""
    run = as_ode_run(handle)
    history_slot = run.carry_slot + _CARRIED_HIGHEST + run.compartments
    if history_slot + run.history_size > run.record_width:
        run.requested_width = history_slot + 3 * run.history_size // 2
        return 0.0
    save_member(run, run.record)
    carry = starting_at(run.record, run.carry_slot)
    carry[_CARRIED_H] = run.h
    carry[_CARRIED_METHOD] = run.active_method
    carry[_CARRIED_ORDER] = run.order
    carry[_CARRIED_UNSUITED] = run.n_unsuited
    carry[_CARRIED_SUITED] = run.n_suited
    carry[_CARRIED_STEPS] = run.earlier_steps + run.steps
    carry[_CARRIED_SMALLEST] = run.smallest
    carry[_CARRIED_LARGEST] = run.largest
    carry[_CARRIED_HISTORY_SIZE] = run.history_size
    copy_values(as_sign_watch(run.signs).highest, starting_at(carry, _CARRIED_HIGHEST), run.compartments)
    copy_values(starting_at(run.env, run.env_size), starting_at(run.record, history_slot), run.history_size)
    return 0.0


def load_record(handle: Any) -> float:
    """Resume the member in `run.record`. Return 1 if it can go on.

    It cannot if its history needs more room than this run has. Nor can one that has failed before, which is
    left with no rows to write and nothing to save.
    """
    run = as_ode_run(handle)
    carry = starting_at(run.record, run.carry_slot)
    if run.record[SAVED_STAGE] == LOST:
        run.row = run.row_count
        run.status = run.warned_of = run.is_resumable = 0
        return 0.0
    run.history_size = int(carry[_CARRIED_HISTORY_SIZE])
    if run.history_size > run.history_capacity:
        run.pending_request = LONGER_HISTORY
        return 0.0
    load_member(run, run.first_p, run.record)
    run.h = carry[_CARRIED_H]
    run.active_method = int(carry[_CARRIED_METHOD])
    run.order = int(carry[_CARRIED_ORDER])
    run.n_unsuited = int(carry[_CARRIED_UNSUITED])
    run.n_suited = int(carry[_CARRIED_SUITED])
    run.earlier_steps = int(carry[_CARRIED_STEPS])
    run.smallest = carry[_CARRIED_SMALLEST]
    run.largest = carry[_CARRIED_LARGEST]
    copy_values(starting_at(carry, _CARRIED_HIGHEST), as_sign_watch(run.signs).highest, run.compartments)
    history = starting_at(carry, _CARRIED_HIGHEST + run.compartments)
    copy_values(history, starting_at(run.env, run.env_size), run.history_size)
    run.is_altered = run.record[SAVED_STAGE] == ALTERED
    if run.is_altered:
        _adopt_altered_state(run)
    else:
        choose_atol(run)
    return 1.0


@inner
def _adopt_altered_state(run: OdeRun) -> None:
    """Fit the tolerances to a state that has been set, and accept any negative value in it as a start.

    After the start, only the scale of the whole state counts: a compartment that has decayed to 1e-100 is no
    reason to follow the others more closely.
    """
    highest = as_sign_watch(run.signs).highest
    smallest, largest = extremes(run.y, run.size)
    if run.t == run.start:
        run.smallest, run.largest = smallest, largest
        start_maxima(run.y, highest, run.compartments)
    elif largest > 0.0:
        run.smallest, run.largest = min(run.smallest, largest), largest
    choose_atol(run)
    # The tolerance below 0 is a share of the highest value, so an infinite one exempts a compartment.
    index = newly_negative(run, run.y)
    while index >= 0:
        highest[index] = np.inf
        index = newly_negative(run, run.y)
