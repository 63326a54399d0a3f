"""The main loop of the method `sde`: it deals members to lanes, and takes each from stop to stop."""

from typing import Any

import numpy as np

from compartc.runtime.core.memory import Doubles, Words
from compartc.runtime.core.model import GAMMA, WHITE
from compartc.runtime.core.operations import slack
from compartc.runtime.core.run import (
    BAD_RATE,
    FAILED,
    HALTED,
    LIMITED,
    NEGATIVE,
    STALLED,
    TOO_SLOW,
    begin_member,
    begin_stop,
    copy_row,
    fire_event,
    is_first_example,
    load_member,
    next_event,
    origin_of,
    record_stop,
    save_member,
    stage_of,
    with_warning_flag,
)
from compartc.runtime.core.states import LOST, UNSTARTED
from compartc.runtime.jit.primitives import entry, fused, inner, neighbour, pointer_to
from compartc.runtime.jumps.between_jumps import any_condition_changed, track_peaks
from compartc.runtime.jumps.random import random_bits, seed_member
from compartc.runtime.jumps.state import count_steps
from compartc.runtime.noise.draws import standard_normal
from compartc.runtime.noise.gamma_flows import move_gamma_flows
from compartc.runtime.noise.limiting import count_overshoots, flag_overshoots, limit_flows
from compartc.runtime.noise.processes import (
    as_noise_processes,
    draw_initial_noise,
    read_noise_arguments,
    reset_step_noise,
    transition_of,
)
from compartc.runtime.noise.state import (
    AMOUNTS,
    BEFORE,
    DECAYS,
    NORMALS,
    PACK_STEP,
    PACK_TIME,
    PACK_TROUBLE,
    PRESENT,
    SIGNS,
    SPREADS,
    DiffusionRun,
    as_diffusion_run,
    in_pack,
)
from compartc.runtime.noise.step_size import choose_step, flag_long_for_noise, step_to_condition

# After so many steps, a member whose step is far too short to reach the end gives up.
_STEPS_ON_TRIAL = 1_000_000


@entry
def diffuse_members(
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
    """Advance the members. Return -1 at the end, or once halted.

    Before that, return the lane of any member that is the first with its outcome; the next call, in which
    `first` is above 0, goes on from there. The arguments are those of `jump_members`.
    """
    lead = as_diffusion_run(handle)
    most_steps, dt, key, offset, halt, streams = settings
    if not first:
        lead.next_member = 0
        for lane in range(lead.lanes):
            run = neighbour(lead, lane)
            run.times, run.row_count, run.halt = pointer_to(times), len(times), pointer_to(halt)
            run.most_steps, run.dt, run.is_resumable = most_steps, dt, records.shape[1] > 0
            _vacate_lane(run)
    while True:
        width, count = 0, 0
        for lane in range(lead.lanes):
            run = neighbour(lead, lane)
            while not run.steps_left and (run.member >= 0 or lead.next_member < len(outcomes)):
                member = run.member
                if member >= 0:
                    _end_block(run)
                else:
                    member, lead.next_member = lead.next_member, lead.next_member + 1
                    stage, origin = stage_of(records, member), origin_of(records, member)
                    if stage == LOST:
                        continue
                    run.member, run.rows = member, pointer_to(rows[member])
                    if stage == UNSTARTED:
                        begin_member(run, pointer_to(p[origin]), pointer_to(y0[origin]))
                        seed_member(run, pointer_to(key), offset + member)
                        draw_initial_noise(run)
                    else:
                        load_member(run, pointer_to(p[origin]), pointer_to(records[member]))
                        _copy_stream(pointer_to(streams[member]), run.random)
                    _enter_lane(run)
                if _begin_block(run):
                    break
                if run.status == HALTED:
                    return -1
                if run.is_resumable:
                    save_member(run, pointer_to(records[member]))
                    _copy_stream(run.random, pointer_to(streams[member]))
                outcomes[member] = _outcome_of(run)
                _vacate_lane(run)
                if is_first_example(lead, outcomes[member], member):
                    return lane
            if run.steps_left:
                width, count = lane + 1, min(count, run.steps_left) if count else run.steps_left
        if not width:
            return -1
        _step_lanes(lead, width, count)


@inner
def _copy_stream(source: Words, target: Words) -> None:
    for k in range(4):
        target[k] = source[k]


@inner
def _enter_lane(run: DiffusionRun) -> None:
    """Reset what a lane keeps of its member."""
    run.shortage = run.negative = run.backward_flow = run.measures = run.long_for_noise = 0
    run.is_at_stop, run.short_enough = 1, np.inf
    for i in range(run.compartments):
        run.highest[i] = run.overshoots[i] = run.overshot[i] = 0.0


@inner
def _vacate_lane(run: DiffusionRun) -> None:
    """Leave the lane without a member. A step of length 0 there never reports trouble."""
    run.member, run.steps_left = -1, 0
    run.pack[PACK_STEP * run.stride] = 0.0


@inner
def _outcome_of(run: DiffusionRun) -> int:
    """Return the outcome of a member that has finished."""
    flag_long_for_noise(run)
    flag_overshoots(run)
    outcome = 0
    if run.status:
        outcome = FAILED
    elif run.shortage:
        outcome = LIMITED
    elif run.negative or run.backward_flow:
        outcome = NEGATIVE
    return with_warning_flag(run, outcome)


@inner
def _step_lanes(lead: DiffusionRun, width: int, count: int) -> None:
    """Take `count` steps in the first `width` lanes, or fewer if one has trouble. That ends its block."""
    noise = as_noise_processes(lead.noise)
    pack, taken, has_trouble = lead.pack, 0, False
    while taken < count and not has_trouble:
        for k in range(noise.count):
            if noise.families[k] == GAMMA:
                continue
            normals = in_pack(lead, NORMALS, noise.first + k)
            for lane in range(width):
                pack[normals + lane] = standard_normal(neighbour(lead, lane))
            # With one white noise, the step is the same for either sign.
            if noise.white_count > 1 and noise.families[k] == WHITE:
                signs = in_pack(lead, SIGNS, noise.first + k)
                for lane in range(width):
                    pack[signs + lane] = 2.0 * np.int64(random_bits(neighbour(lead, lane)) & np.uint64(1)) - 1
        has_trouble = lead.diffuse(width, lead.t, lead.y, lead.env, pack) != 0.0
        taken += 1
    for lane in range(width):
        run = neighbour(lead, lane)
        if run.steps_left:
            run.steps_left -= taken
            run.steps_to_measure -= taken
            run.steps += taken
            if run.steps_left and run.pack[PACK_TROUBLE * run.stride]:
                run.steps_left, run.block_end = 0, run.pack[PACK_TIME * run.stride]


@inner
def _begin_block(run: DiffusionRun) -> bool:
    """See to any stop and rows, and put the member in the pack for its next steps. Return False at the end.

    The steps divide the time up to the next row or stop evenly. A default step is chosen anew at each row, so
    a member that pauses at a row goes on as it would have without the pause.
    """
    while count_steps(run, 0):
        if run.is_at_stop or run.stop - run.t <= slack(run.t):
            if not run.is_at_stop:
                run.t = run.stop
            if not _settle_stop(run):
                break
            continue
        while run.row < run.row_count and run.times[run.row] <= run.t + slack(run.t):
            copy_row(run)
            if not run.dt:
                run.steps_to_measure = 0
        if run.steps_to_measure <= 0:
            choose_step(run)
        until = run.stop if run.times[run.row] > run.stop - slack(run.stop) else run.times[run.row]
        needed = max(np.ceil((until - run.t) / run.longest_step - 1e-6), 1.0)
        if not run.longest_step > slack(run.t):
            run.status = STALLED
        elif run.steps > _STEPS_ON_TRIAL and (run.end - run.t) / run.longest_step > run.most_steps:
            run.status = TOO_SLOW
        else:
            count = 1 if run.takes_single_steps else int(min(needed, run.steps_to_measure))
            run.step = (until - run.t) / needed
            run.block_end = until if count == needed else run.t + count * run.step
            if run.has_conditions:
                shorter = step_to_condition(run, run.step)
                if shorter < run.step:
                    run.step, run.block_end = shorter, run.t + shorter
            if as_noise_processes(run.noise).gamma_count:
                move_gamma_flows(run, run.t, 0.5 * run.step)
            if not run.status:
                run.steps_left = count
                _pack_member(run)
                return True
    return False


@inner
def _settle_stop(run: DiffusionRun) -> bool:
    """Fire the events of a stop, write its rows, and return whether the member goes on."""
    begin_stop(run)
    event = next_event(run)
    while event >= 0:
        fire_event(run, event)
        event = next_event(run)
    _note_extremes(run)
    if not record_stop(run):
        return False
    run.stop = min(run.stop, run.end)
    run.is_at_stop = run.steps_to_measure = 0
    run.steps += 1
    read_noise_arguments(run, as_noise_processes(run.noise))
    for k in range(run.packed_env_size):
        run.pack[in_pack(run, AMOUNTS, run.flow_count + k)] = run.env[k]
    return True


@fused
def _pack_member(run: DiffusionRun) -> None:
    """Copy the member's state to the pack, with the step and what follows from it for each noise."""
    noise, pack = as_noise_processes(run.noise), run.pack
    pack[PACK_TIME * run.stride], pack[PACK_STEP * run.stride] = run.t, run.step
    for i in range(run.size):
        pack[in_pack(run, PRESENT, i)] = run.y[i]
    for k in range(noise.count):
        decay, spread = transition_of(noise, k, run.step)
        pack[in_pack(run, DECAYS, noise.first + k)] = decay
        pack[in_pack(run, SPREADS, noise.first + k)] = spread


@inner
def _end_block(run: DiffusionRun) -> None:
    """Take the member out of the pack, and finish its last step."""
    noise = as_noise_processes(run.noise)
    run.t = run.block_end
    for i in range(run.size):
        run.y[i] = run.pack[in_pack(run, PRESENT, i)]
    reset_step_noise(run, noise)
    if run.pack[PACK_TROUBLE * run.stride]:
        _mend_step(run)
    if noise.gamma_count and not run.status:
        move_gamma_flows(run, run.t - 0.5 * run.step, 0.5 * run.step)
    if not run.status:
        _note_extremes(run)
        track_peaks(run, run.t)
        run.is_at_stop = run.has_conditions and any_condition_changed(run, run.t)


@inner
def _mend_step(run: DiffusionRun) -> None:
    """Limit the flows of a step that overdrew a compartment. If it gave no finite state, fail before it."""
    first_noise = as_noise_processes(run.noise).first
    for i in range(run.size):
        run.before[i] = run.pack[in_pack(run, BEFORE, i)] if i < first_noise else run.y[i]
        if not abs(run.y[i]) < np.inf and not run.status:
            run.status, run.culprit = BAD_RATE, i
    if run.status:
        run.t -= run.step
        for i in range(run.size):
            run.y[i] = run.before[i]
        return
    for flow in range(run.flow_count):
        run.amounts[flow] = run.pack[in_pack(run, AMOUNTS, flow)]
    count_overshoots(run)
    limit_flows(run)


@inner
def _note_extremes(run: DiffusionRun) -> None:
    """Record each compartment's highest value, and the first that is below 0 by more than rounding."""
    for i in range(run.compartments):
        run.highest[i] = max(run.highest[i], run.y[i])
        if run.y[i] < -1e-9 and not run.negative:
            run.negative, run.negative_t = i + 1, run.t
