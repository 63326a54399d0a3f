"""What deterministic and stochastic runs share: their state, their rows of results, and events.

A run goes from stop to stop. At a stop, switches are set and events fire; between stops, neither happens. A
member is one set of parameters and initial values in an ensemble. It pauses where its last row is written,
and can be resumed there from its record (see `core.states`).
"""

from typing import Any, TypeVar

import numpy as np

from compartc.runtime.core.memory import Doubles, Ints, Kernel, aligned_zeros
from compartc.runtime.core.model import Model
from compartc.runtime.core.operations import AFTER, ARRIVING, AT, slack
from compartc.runtime.core.states import (
    PAUSED,
    SAVED_ARRIVAL,
    SAVED_ORIGIN,
    SAVED_PHASE,
    SAVED_ROW,
    SAVED_STAGE,
    SAVED_STATE,
    SAVED_TIME,
    UNSTARTED,
    carry_slot_of,
)
from compartc.runtime.core.vectors import all_finite, copy_values, fill_values
from compartc.runtime.jit.primitives import fused, inner, kernel_pointer, new_runs, starting_at

# The values of `Run.status`: why a run stopped early. It is 0 while all is well.
STALLED, TOO_SLOW, BAD_START, CHATTER, EVENT_LOOP, BAD_ACTION, BAD_TIMING, BETWEEN_STEPS = range(1, 9)
BAD_RATE, BELOW_ZERO, OVERFLOW, HALTED, BAD_DELAY, TANGLED, TOO_FREQUENT, SHORT_DELAY = range(9, 17)
BAD_NOISE = 17
# A member's outcome, unless it is 0: something went negative; it failed; a count limited a flow or an event.
NEGATIVE, FAILED, LIMITED = 1, 2, 3
# A flag beside the outcome: the member was solved, but its numbers come with a warning.
WARNED = 4
# It stands for no member, and is larger than any.
NO_MEMBER = 2**62


class Run:
    """The state of a solver, which is reused for member after member. Compiled, it is a C struct."""

    # What kernels and methods take to find the run: its address, or in plain Python the run itself.
    handle: int
    # Of the model
    start: float
    size: int
    compartments: int
    public_size: int
    p_size: int
    env_size: int
    columns: int
    recorded: Ints
    frequency: int
    refresh: Kernel
    events: int
    # For each event: whether it has set times, and whether it cannot fire at the very start.
    is_timed: Ints
    waits: Ints
    # Whether rows are written between the instant of a stop and what comes just after it.
    has_early_rows: int
    triggers: Kernel
    fire: Kernel
    peaks: int
    peak_slots: Ints
    watched: Kernel
    schedule_slot: int
    schedule_width: int
    # Where in a record the method's own part begins.
    carry_slot: int
    # Of the job. The first run deals out the members, and knows the first to have had each outcome.
    times: Doubles
    row_count: int
    end: float
    rtol: float
    most_steps: int
    next_member: int
    examples: Ints
    # Whether members are saved to their records; and the width that a record needs, if it is too narrow.
    is_resumable: int
    requested_width: int
    # Of the member
    member: int
    # The rows of its schedule, flattened; and the number of the present one.
    schedule: Doubles
    schedule_row: int
    # The results, flattened from (times, columns); and the next row to write.
    rows: Doubles
    row: int
    t: float
    y: Doubles
    env: Doubles
    steps: int
    status: int
    # The event, guard, flow, delay or state that `status` is about.
    culprit: int
    # The flow or the threshold to warn of, counted from 1.
    warned_of: int
    warned_t: float
    # The time of the next known stop.
    stop: float
    longest_step: float
    arrived_at: float
    phase: int
    # How many events have fired at this stop.
    fired: int
    # Whether this stop has brought only the next row of a schedule.
    is_schedule_only: int
    has_begun: int
    # Whether the next stop is the rest of the one at which the member paused.
    is_resumed: int
    # Each event's trigger, and then its next time; its trigger when last seen; whether it is yet to fire.
    due: Doubles
    last_due: Doubles
    pending: Doubles
    # Scratch space: for the values whose peaks are tracked, and for two numbers.
    heights: Doubles
    scratch: Doubles


AnyRun = TypeVar("AnyRun", bound=Run)


def allocate_runs(
    kind: type[AnyRun], model: Model, count: int, own: dict[str, int], **common: Any
) -> list[AnyRun]:
    """Return `count` new runs of a model.

    `own` has the size of each vector that every run gets for itself. `common` has the fields that they share.
    """
    events = model.events.total
    runs = new_runs(kind, count)
    statement_kinds = np.array(model.event_kinds, dtype=np.int64).reshape(-1, 3)
    kinds = np.repeat(statement_kinds, model.events.sizes, axis=0)
    common = {
        "compartments": model.compartments,
        "public_size": model.public_size,
        "p_size": model.p_size,
        "env_size": model.env_size,
        "columns": model.columns,
        **kernels_of(model, "refresh", "triggers", "fire", "watched"),
        "start": np.float64(model.start),
        "size": len(model.labels),
        "recorded": np.array(model.recorded_positions, dtype=np.int64),
        "frequency": model.frequency,
        "events": events,
        "is_timed": kinds[:, 0].copy(),
        "waits": kinds[:, 1].copy(),
        "has_early_rows": int(not kinds[:, 0].all() and not (model.network and model.peaks)),
        "peaks": len(model.peaks),
        "peak_slots": np.array(model.peaks, dtype=np.int64),
        "schedule_slot": model.schedule[0],
        "schedule_width": model.schedule[1],
        "carry_slot": carry_slot_of(model),
        "examples": np.full(WARNED + 1, NO_MEMBER),
        "member": -1,
    } | common
    sizes = {
        "y": len(model.labels),
        "env": model.env_size,
        "due": 2 * events,
        "last_due": events,
        "pending": events,
        "heights": len(model.peaks),
        "scratch": 2,
    } | own
    for run in runs:
        set_fields(run, common | {name: aligned_zeros(size) for name, size in sizes.items()})
    return runs


def kernels_of(model: Model, *names: str) -> dict[str, Any]:
    """Return pointers to those of the named kernels that the model has. Numba compiles them now."""
    return {name: kernel_pointer(model.kernels[name]) for name in names if name in model.kernels}


def set_fields(run: Run, values: dict[str, Any]) -> None:
    """Set these fields of a run."""
    for name, value in values.items():
        setattr(run, name, value)


@fused
def stage_of(records: Doubles, member: int) -> int:
    """Return a member's stage. `records` has the shape (members, width), or is empty."""
    return int(records[member, SAVED_STAGE]) if records.shape[1] else UNSTARTED


@fused
def origin_of(records: Doubles, member: int) -> int:
    """Return the row of `p` and `y0` that a member started from."""
    return int(records[member, SAVED_ORIGIN]) if records.shape[1] else member


@inner
def begin_member(run: Run, p: Doubles, y0: Doubles) -> None:
    """Reset the run to the start, with these parameters and initial values."""
    run.t = run.arrived_at = run.start
    run.end = run.times[run.row_count - 1]
    run.row = run.steps = run.status = run.warned_of = run.has_begun = run.is_resumed = run.schedule_row = 0
    copy_values(p, run.env, run.p_size)
    run.schedule = starting_at(p, run.p_size)
    fill_values(run.env, run.p_size, run.env_size, 0.0)
    copy_values(y0, run.y, run.public_size)
    fill_values(run.y, run.public_size, run.size, 0.0)
    for k in range(run.events):
        run.last_due[k] = run.pending[k] = 0.0


@inner
def load_member(run: Run, p: Doubles, record: Doubles) -> None:
    """Resume a member from its record. `p` is the row that it started from, which holds its schedule.

    The count of steps, and what there is to warn of, begin afresh.
    """
    run.t, run.arrived_at = record[SAVED_TIME], record[SAVED_ARRIVAL]
    run.end = run.times[run.row_count - 1]
    run.row = run.steps = run.status = run.warned_of = 0
    run.has_begun = run.is_resumed = 1
    # As after an event, the instant of arriving is over: a value that is set does not pass those between.
    run.phase = max(int(record[SAVED_PHASE]), AT)
    run.schedule, run.schedule_row = starting_at(p, run.p_size), int(record[SAVED_ROW])
    copy_values(starting_at(record, SAVED_STATE), run.y, run.size)
    copy_values(starting_at(record, SAVED_STATE + run.size), run.env, run.env_size)
    for k in range(run.events):
        run.last_due[k], run.pending[k] = record[run.carry_slot - run.events + k], 0.0


@inner
def save_member(run: Run, record: Doubles) -> None:
    """Write a member that has paused to its record, up to the part that is the method's own."""
    record[SAVED_STAGE], record[SAVED_PHASE], record[SAVED_ROW] = PAUSED, run.phase, run.schedule_row
    record[SAVED_TIME], record[SAVED_ARRIVAL] = run.t, run.arrived_at
    copy_values(run.y, starting_at(record, SAVED_STATE), run.size)
    copy_values(run.env, starting_at(record, SAVED_STATE + run.size), run.env_size)
    for k in range(run.events):
        record[run.carry_slot - run.events + k] = run.last_due[k]


@fused
def close_row(run: Run) -> None:
    """Append the recorded values of `env` to the states in the present row, and move to the next."""
    for k in range(run.columns - run.size):
        run.rows[run.row * run.columns + run.size + k] = run.env[run.recorded[k]]
    run.row += 1


@inner
def copy_row(run: Run) -> None:
    """Write the present state as the next row."""
    copy_values(run.y, starting_at(run.rows, run.row * run.columns), run.size)
    close_row(run)


@inner
def note_peaks(run: Run, t: float, y: Doubles, heights: Doubles) -> None:
    """Evaluate into `heights` the values whose peaks are tracked, and record any new maximum."""
    run.watched(run.handle, t, y, run.env, heights)
    for k in range(run.peaks):
        if heights[k] > run.env[run.peak_slots[k]]:
            run.env[run.peak_slots[k]] = heights[k]
            run.env[run.peak_slots[k] + 1] = t


@inner
def record_stop(run: Run) -> bool:
    """Write the rows that fall on this stop, and return whether the run goes on."""
    if run.peaks:
        note_peaks(run, run.t, run.y, run.heights)
    while run.row < run.row_count and run.times[run.row] <= run.t + slack(run.t):
        copy_row(run)
    return run.row < run.row_count and not run.status


@fused
def begin_stop(run: Run) -> None:
    """Begin the first phase of a stop; or if the member paused in this one, go on in the same phase."""
    if not run.is_resumed:
        run.phase = ARRIVING if run.events else AFTER
    run.fired = run.is_schedule_only = run.is_resumed = 0
    # A switch may move within rounding of an event's time, which must not fire it again.
    if run.events and run.t - run.arrived_at > 2.0 * slack(run.t):
        run.arrived_at = run.t
        for k in range(run.events):
            if run.is_timed[k]:
                run.last_due[k] = 0.0


@inner
def next_event(run: Run) -> int:
    """Set the switches at a stop. Return the event to fire, or -1 with the next stop in `run.stop`.

    It also returns -1 if the member pauses within the stop. `run.stop` then means nothing.
    """
    while not run.status:
        run.stop = run.refresh(run.phase, run.t, run.y, run.env, run.scratch)
        event = _first_due(run) if run.events else -1
        if event >= 0:
            run.phase = max(run.phase, AT)
            return -1 if run.status else event
        if run.phase == AFTER:
            for k in range(run.events):
                if run.due[run.events + k] < run.stop:
                    run.stop, run.culprit = run.due[run.events + k], k
            break
        # A row at 5 comes before `when t > 5`, and so does a pause.
        if run.has_early_rows and not record_stop(run) and run.is_resumable:
            break
        run.phase = AFTER
    return -1


@inner
def _first_due(run: Run) -> int:
    """Return the first event in the spec that has fallen due and not yet fired, or -1."""
    run.triggers(0, run.t, run.y, run.env, run.due)
    first = -1
    for k in range(run.events):
        trigger = run.due[k]
        if np.isnan(trigger):
            run.status, run.culprit = BAD_TIMING, k
        elif trigger != 0.0 and trigger != run.last_due[k] and (run.has_begun or not run.waits[k]):
            run.pending[k] = 1.0
        run.last_due[k] = trigger
        if run.pending[k] and first < 0:
            first = k
    run.has_begun = 1
    return first


@inner
def fire_event(run: Run, event: int) -> None:
    """Apply an event's actions. With a schedule, event 0 loads its next row."""
    run.pending[event] = 0.0
    run.fired += 1
    run.is_schedule_only = run.schedule_width > 0 and event == 0 and run.fired == 1
    if run.schedule_width and event == 0:
        run.schedule_row += 1
        values = starting_at(run.schedule, run.schedule_row * run.schedule_width)
        copy_values(values, starting_at(run.env, run.schedule_slot), run.schedule_width)
    was_finite = all_finite(run.env, run.p_size)
    run.fire(event, run.t, run.y, run.env, run.scratch)
    if not all_finite(run.y, run.size) or (was_finite and not all_finite(run.env, run.p_size)):
        run.status, run.culprit = BAD_ACTION, event
    if run.fired > 100 + 10 * run.events:
        run.status, run.culprit = EVENT_LOOP, event


@inner
def max_step_size(run: Run, is_curved: int, has_series: bool) -> float:
    """Return the longest step allowed, so that none misses a pulse in a smooth function of time.

    Nothing marks such a pulse. A Taylor series sees all of a plain wave, so its steps need only leave enough
    samples in each period.
    """
    turn = np.pi if has_series and not is_curved else 0.1 * np.pi
    longest = (run.end - run.start) / 500 if is_curved else np.inf
    if run.peaks:  # where the solution is a polynomial, one step could hold several
        longest = min(longest, (run.end - run.start) / (16 if has_series else 32))
    return min(longest, turn / run.env[run.frequency]) if run.frequency >= 0 else longest


@fused
def with_warning_flag(run: Run, outcome: int) -> int:
    """Return the outcome, with the flag WARNED if the run has a warning and did not fail."""
    return outcome + WARNED if run.warned_of and outcome != FAILED else outcome


@fused
def is_first_example(first: Run, outcome: int, member: int) -> bool:
    """Return whether this member is so far the example of its outcome, or of a warning.

    Python then puts its trouble in words.
    """
    if not outcome:
        return False
    is_first = False
    for kind in (outcome & ~WARNED, outcome & WARNED):
        if kind and member < first.examples[kind]:
            first.examples[kind], is_first = member, True
    return is_first
