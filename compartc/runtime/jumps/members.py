"""The main loop for stochastic runs: from stop to stop, by exact jumps, leaps or fixed steps."""

from typing import Any

import numpy as np

from compartc.runtime.core.memory import Doubles
from compartc.runtime.core.operations import slack
from compartc.runtime.core.run import (
    BAD_ACTION,
    BELOW_ZERO,
    FAILED,
    HALTED,
    LIMITED,
    TOO_FREQUENT,
    begin_member,
    begin_stop,
    fire_event,
    is_first_with,
    max_step_size,
    next_event,
    record_stop,
    with_caution,
)
from compartc.runtime.jit.machine import IS_COMPILED, entry, inner, pointer_to
from compartc.runtime.jumps.binomial_steps import forget_steps, judge_steps
from compartc.runtime.jumps.boxes import WIDEST, recompute_sums
from compartc.runtime.jumps.counting import CARRY, LACKING, rounded_by_chance
from compartc.runtime.jumps.random import exponential, seed_member, uniform
from compartc.runtime.jumps.state import JumpRun, as_jump_run, goes_on, note_lack

# How many jumps are made between two looks at `halt`.
_BURST = 4096 if IS_COMPILED else 64
# Over so many stops at set times, the pace of a run is measured.
_STOPS = 2000


@entry
def jump_members(
    handle: Any,
    first: int,
    times: Doubles,
    p: Doubles,
    y0: Doubles,
    rows: Doubles,
    outcomes: Any,
    settings: Any,
) -> int:
    """Simulate the members from `first` on. Return -1 at the end, or once halted.

    Before that, return 0 whenever a member is the first with its outcome. `p` and `y0` have a row for each
    member; `rows` is (members, times, columns).
    """
    run = as_jump_run(handle)
    most_steps, rtol, stride, scale, key, offset, halt = settings
    run.times, run.row_count, run.halt = pointer_to(times), len(times), pointer_to(halt)
    run.most_steps, run.rtol, run.dt_stride, run.dt_scale = most_steps, rtol, stride, scale
    for member in range(first, len(outcomes)):
        run.rows, run.next_member = pointer_to(rows[member]), member + 1
        begin_member(run, pointer_to(p[member]), pointer_to(y0[member]))
        seed_member(run, pointer_to(key), offset + member)
        if stride:
            forget_steps(run)
        _jump_to_end(run)
        if run.status == HALTED:
            break
        if stride and not run.is_discrete:
            judge_steps(run)
        outcome = 0
        if run.status:
            outcome = FAILED
        elif run.lacking:
            outcome = LIMITED
        outcomes[member] = with_caution(run, outcome)
        if is_first_with(run, outcomes[member], member):
            return 0
    return -1


@inner
def _jump_to_end(run: JumpRun) -> None:
    """Simulate one member. Give up early if it would need far too many stops."""
    run.box_radius = WIDEST
    run.window = (run.end - run.start) / 500
    run.leap = np.inf
    run.lacking = run.n_accepted = run.n_rejected = run.to_narrow = 0
    if run.is_direct:
        run.wait = exponential(run)
    stops, mark, pace = 0, run.t, 0.0
    while goes_on(run, 1):
        begin_stop(run)
        event = next_event(run)
        while event >= 0:
            _fire_in_counts(run, event)
            event = next_event(run)
        recompute_sums(run)
        if not record_stop(run):
            break
        run.stop = min(run.stop, run.end)
        run.longest_step = max_step_size(run, 1, False)
        run.is_stale, run.burst = 1, _BURST
        if run.stop - run.t <= slack(run.t):
            run.t = run.stop
        elif run.rtol or run.dt_stride:
            run.leap_to_stop(run.handle)
        else:
            while not run.jump(run.handle) and goes_on(run, _BURST):
                pass
        if run.t >= run.stop:
            stops += 1
        if stops == _STOPS:
            last_pace, pace = pace, (run.t - mark) / _STOPS
            stops, mark = 0, run.t
            if pace <= 2.0 * last_pace and run.end - run.t > 3.0 * pace * run.most_steps:
                run.status = TOO_FREQUENT


@inner
def _fire_in_counts(run: JumpRun, event: int) -> None:
    """Fire an event, and round the compartments to whole numbers at random. A negative one fails."""
    if run.changes_counts[event]:
        run.scratch[CARRY], run.scratch[LACKING] = uniform(run), -1.0
    fire_event(run, event)
    if run.status == BAD_ACTION or not run.changes_counts[event]:
        return
    if run.scratch[LACKING] >= 0.0:
        note_lack(run, int(run.scratch[LACKING]), -1, event)
    for i in range(run.compartments):
        if run.y[i] < -1e-6:
            run.status, run.culprit = BELOW_ZERO, event
            return
        run.y[i] = rounded_by_chance(max(run.y[i], 0.0), run.scratch)
