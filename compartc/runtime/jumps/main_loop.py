"""The main loop for stochastic runs: from stop to stop, by exact jumps, leaps or fixed steps."""

from typing import Any

import numpy as np

from compartc.runtime.core.memory import Doubles, Words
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
    is_first_example,
    load_member,
    max_step_size,
    next_event,
    origin_of,
    record_stop,
    save_member,
    stage_of,
    with_warning_flag,
)
from compartc.runtime.core.states import ALTERED, LOST, SAVED_STAGE, UNSTARTED
from compartc.runtime.core.vectors import copy_values
from compartc.runtime.jit.primitives import IS_COMPILED, entry, fused, inner, pointer_to, starting_at
from compartc.runtime.jumps.binomial_steps import (
    STEP_SUMS,
    as_binomial_steps,
    flag_long_steps,
    forget_rates,
    is_between_steps,
    reset_step_sums,
)
from compartc.runtime.jumps.counting import CARRY, SHORTAGE, round_stochastically
from compartc.runtime.jumps.random import exponential, seed_member, uniform
from compartc.runtime.jumps.rate_bounds import as_rate_bounds, recompute_sums, reset_bounds
from compartc.runtime.jumps.state import JumpRun, as_jump_run, count_steps, note_shortage
from compartc.runtime.jumps.tau_leaping import as_tau_leaping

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
    records: Doubles,
    rows: Doubles,
    outcomes: Any,
    settings: Any,
) -> int:
    """Advance the members from `first` on. Return -1 at the end, or once halted.

    Before that, return 0 whenever a member is the first with its outcome. `MemberStates` explains `p`, `y0`
    and `records`; `rows` is (members, times, columns).
    """
    run = as_jump_run(handle)
    most_steps, rtol, stride, scale, key, offset, halt, streams, waits = settings
    run.times, run.row_count, run.halt = pointer_to(times), len(times), pointer_to(halt)
    run.most_steps, run.rtol = most_steps, rtol
    if run.stepping:
        steps = as_binomial_steps(run.stepping)
        steps.stride, steps.scale = stride, scale
    run.is_resumable = records.shape[1] > 0
    for member in range(first, len(outcomes)):
        stage, origin = stage_of(records, member), origin_of(records, member)
        if stage == LOST:
            continue
        run.rows, run.next_member = pointer_to(rows[member]), member + 1
        if stage == UNSTARTED:
            _begin_jumps(run, pointer_to(p[origin]), pointer_to(y0[origin]), pointer_to(key), offset + member)
        else:
            _load_jumps(run, pointer_to(p[origin]), pointer_to(records[member]), pointer_to(streams[member]))
            run.wait = waits[member]
        _jump_to_end(run)
        if run.status == HALTED:
            break
        if run.is_resumable:
            _save_jumps(run, pointer_to(records[member]), pointer_to(streams[member]))
            waits[member] = run.wait
        if run.stepping:
            flag_long_steps(run, as_binomial_steps(run.stepping))
        outcome = 0
        if run.status:
            outcome = FAILED
        elif run.shortage:
            outcome = LIMITED
        outcomes[member] = with_warning_flag(run, outcome)
        if is_first_example(run, outcomes[member], member):
            return 0
    return -1


@fused
def _begin_jumps(run: JumpRun, p: Doubles, y0: Doubles, key: Words, number: int) -> None:
    """Start the member with this number in the whole ensemble."""
    begin_member(run, p, y0)
    seed_member(run, key, number)
    if run.noise:
        run.start_noise(run.handle)
    if run.is_direct:
        run.wait = exponential(run)
    if run.stepping:
        reset_step_sums(run, as_binomial_steps(run.stepping))


@inner
def _load_jumps(run: JumpRun, p: Doubles, record: Doubles, stream: Words) -> None:
    """Resume a member. Bounds and the lengths of leaps are not saved, but found again."""
    load_member(run, p, record)
    for k in range(4):
        run.random[k] = stream[k]
    if run.stepping:
        sums = as_binomial_steps(run.stepping).sums
        copy_values(starting_at(record, run.carry_slot), sums, STEP_SUMS * run.flow_count)
    if record[SAVED_STAGE] == ALTERED:
        forget_rates(run)


@inner
def _save_jumps(run: JumpRun, record: Doubles, stream: Words) -> None:
    """Save a member. If it has failed, its random numbers will serve the member that takes its position."""
    save_member(run, record)
    if run.status:
        run.wait = exponential(run)  # the last one may have had a part in the failure
    for k in range(4):
        stream[k] = run.random[k]
    if run.stepping:
        sums = as_binomial_steps(run.stepping).sums
        copy_values(sums, starting_at(record, run.carry_slot), STEP_SUMS * run.flow_count)


@inner
def _jump_to_end(run: JumpRun) -> None:
    """Advance one member through its rows. Give up early if it would need far too many stops."""
    run.shortage = 0
    if run.thinning:
        reset_bounds(run, as_rate_bounds(run.thinning))
    if run.leaping:
        as_tau_leaping(run.leaping).length = np.inf
    # The end of a run cuts a step of fixed length, but a pause must not: that would change the process.
    last_stop = np.inf if run.is_resumable and is_between_steps(run, run.end) else run.end
    stops, mark, pace = 0, run.t, 0.0
    while run.row < run.row_count and count_steps(run, 1):
        begin_stop(run)
        event = next_event(run)
        while event >= 0:
            _fire_and_round(run, event)
            forget_rates(run)
            event = next_event(run)
        recompute_sums(run)
        if not record_stop(run):
            break
        is_last_stretch = run.stop > run.end + slack(run.end)
        run.stop = min(run.stop, last_stop)
        run.longest_step = max_step_size(run, 1, False)
        run.is_stale, run.burst = 1, _BURST
        if run.stop - run.t <= slack(run.t):
            run.t = run.stop
        elif run.leaping or run.stepping:
            run.leap_to_stop(run.handle)
        else:
            while not run.jump(run.handle) and count_steps(run, _BURST):
                pass
        is_mere_pause = run.row == run.row_count or (is_last_stretch and run.t >= run.end)
        if not is_mere_pause:
            forget_rates(run)
        if run.t >= run.stop:
            stops += 1
        if stops == _STOPS:
            last_pace, pace = pace, (run.t - mark) / _STOPS
            stops, mark = 0, run.t
            if pace <= 2.0 * last_pace and run.end - run.t > 3.0 * pace * run.most_steps:
                run.status = TOO_FREQUENT


@inner
def _fire_and_round(run: JumpRun, event: int) -> None:
    """Fire an event, and round the compartments to whole numbers at random. A negative one fails."""
    if run.changes_counts[event]:
        run.scratch[CARRY], run.scratch[SHORTAGE] = uniform(run), -1.0
    fire_event(run, event)
    if run.status == BAD_ACTION or not run.changes_counts[event]:
        return
    if run.scratch[SHORTAGE] >= 0.0:
        note_shortage(run, int(run.scratch[SHORTAGE]), -1, event)
    for i in range(run.compartments):
        if run.y[i] < -1e-6:
            run.status, run.culprit = BELOW_ZERO, event
            return
        run.y[i] = round_stochastically(max(run.y[i], 0.0), run.scratch)
