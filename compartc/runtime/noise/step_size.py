"""Chooses the step of a run by `sde` from the member's present state, and notes a step that is too long.

No draw has a say in the length of its own step, so none is biased.
"""

import numpy as np

from compartc.runtime.core.memory import Doubles
from compartc.runtime.core.model import OU
from compartc.runtime.core.vectors import copy_values, fill_values, sum_of_magnitudes
from compartc.runtime.jit.primitives import inner, starting_at
from compartc.runtime.jumps.between_jumps import any_condition_changed
from compartc.runtime.noise.limiting import evaluate_parts
from compartc.runtime.noise.processes import NoiseProcesses, as_noise_processes
from compartc.runtime.noise.state import LONG_FOR_DRIFT, LONG_FOR_NOISE, DiffusionRun, add_flow

# The step times the fastest rate, or times the variance of the strongest noise: by default, and at most.
_DEFAULT_SHARE, _LONG_SHARE = 0.025, 0.25
# Noise such as sqrt(I) dW grows without bound per head as I falls, so it shortens a step by at most this.
_MOST_SHORTENING = 256.0
# How many steps a default length lasts, and how many steps of a given length may pass unmeasured.
_DEFAULT_STEPS, _MOST_UNMEASURED = 16, 512
# How often a step is halved to find where a condition changes.
_BISECTIONS = 7


@inner
def choose_step(run: DiffusionRun) -> None:
    """Set `longest_step`, and for how many steps it holds."""
    noise = as_noise_processes(run.noise)
    rate, strength = _fastest_rates(run, noise)
    _note_backward_flow(run, run.probed)
    for k in range(noise.count):
        if noise.families[k] == OU and noise.arguments[k]:
            rate = max(rate, 0.25 / noise.arguments[noise.count + k])
    if run.frequency >= 0:
        rate = max(rate, 0.5 * run.env[run.frequency])
    if run.dt:
        run.longest_step = run.dt
        run.steps_to_measure = min(max(run.steps, 4), _MOST_UNMEASURED)
    else:
        for_drift = min(_DEFAULT_SHARE / rate, run.longest_default)
        run.longest_step = max(min(_DEFAULT_SHARE / strength, for_drift), for_drift / _MOST_SHORTENING)
        run.steps_to_measure = int(min(run.longest_default / run.longest_step, _DEFAULT_STEPS))

    step = min(run.longest_step, run.times[run.row] - run.t)
    run.measures += 1
    if step * rate > _LONG_SHARE:
        run.warned_of = LONG_FOR_DRIFT
        run.short_enough = min(run.short_enough, _DEFAULT_SHARE / rate)
    if step * strength > _LONG_SHARE:
        run.long_for_noise += 1
        if run.long_for_noise == 1:
            run.short_enough = min(run.short_enough, _DEFAULT_SHARE / strength)


@inner
def step_to_condition(run: DiffusionRun, h: float) -> float:
    """Return the step h; or less, if the drift alone would change the condition of a `when` within it.

    The step then ends just after that change, so the event fires on time if the noise is faint.
    """
    run.flow_rates(0, run.t, run.y, run.env, run.rates)
    copy_values(run.y, run.before, run.size)
    too_short, long_enough, trial = 0.0, h, h
    for _ in range(_BISECTIONS + 1):
        for flow in range(run.flow_count):
            add_flow(run, run.y, flow, trial * run.rates[flow])
        has_changed = any_condition_changed(run, run.t + trial)
        copy_values(run.before, run.y, run.size)
        if has_changed:
            long_enough = trial
        elif trial == h:
            break
        else:
            too_short = trial
        trial = 0.5 * (too_short + long_enough)
    return long_enough


@inner
def flag_long_for_noise(run: DiffusionRun) -> None:
    """Set `warned_of` if the step was long for the noise most of the time, and not just on a visit to 0."""
    if 2 * run.long_for_noise > run.measures and not run.warned_of:
        run.warned_of = LONG_FOR_NOISE


@inner
def _note_backward_flow(run: DiffusionRun, drifts: Doubles) -> None:
    """Record the first time that the drift of a one-way flow is negative, by more than rounding."""
    for flow in range(run.flow_count):
        if drifts[flow] < 0.0 and run.is_one_way[flow] and not run.backward_flow:
            rounding = 1e-12 * sum_of_magnitudes(run.y, 0, run.compartments)
            if -drifts[flow] * run.longest_default > rounding:
                run.backward_flow, run.backward_t = flow + 1, run.t


@inner
def _fastest_rates(run: DiffusionRun, noise: NoiseProcesses) -> tuple[float, float]:
    """Return the fastest rate of the drift, and the largest variance per head and time of the white noise.

    Both come from the slopes of the flows in each compartment, with all its strata moved together. Slopes are
    taken over two adjacent intervals, and the lesser counts, so that a rate's jump is not taken for one.
    `run.probed` is left with each flow's drift.
    """
    flows, count = run.flow_count, run.compartment_count
    base, near, far = run.probed, starting_at(run.probed, 2 * flows), starting_at(run.probed, 4 * flows)
    copy_values(run.y, run.trial, run.size)
    evaluate_parts(run, noise, base)
    # A compartment that is empty and that no flow touches has no rate to follow.
    activity, largest = run.shares, 0.0
    for i in range(run.compartments):
        activity[i] = abs(run.y[i])
        largest = max(largest, activity[i])
    for flow in range(flows):
        for k in range(run.first_changes[flow], run.first_changes[flow + 1]):
            activity[run.changed_states[k]] += abs(base[flow]) + abs(base[flows + flow])

    fill_values(run.slopes, 0, 2 * count * count, 0.0)
    for column in range(count):
        first, last = run.compartment_starts[column], run.compartment_starts[column + 1]
        shift, is_active = 1e-12 * largest if largest else 1e-9, False
        for i in range(first, last):
            shift = max(shift, 1e-6 * abs(run.y[i]))
            is_active |= activity[i] > 0.0
        if not is_active:
            continue
        for i in range(first, last):
            run.trial[i] = run.y[i] + shift
        evaluate_parts(run, noise, near)
        for i in range(first, last):
            run.trial[i] = run.y[i] + 2.0 * shift
        evaluate_parts(run, noise, far)
        for i in range(first, last):
            run.trial[i] = run.y[i]
        for j in range(2 * flows):
            near[j] = min(abs(near[j] - base[j]), abs(far[j] - near[j])) / shift
        _add_column(run, near, starting_at(run.slopes, column * count))
        if noise.white_count:
            _add_column(run, starting_at(near, flows), starting_at(run.slopes, (count + column) * count))
    squared_rate = _largest_loop(run.slopes, count)
    return np.sqrt(squared_rate), _largest_loop(starting_at(run.slopes, count * count), count)


@inner
def _add_column(run: DiffusionRun, flow_slopes: Doubles, column: Doubles) -> None:
    """Write for each compartment the sum of the slopes of its flows, in the stratum where that is largest."""
    fill_values(run.totals, 0, run.size, 0.0)
    for flow in range(run.flow_count):
        for k in range(run.first_changes[flow], run.first_changes[flow + 1]):
            run.totals[run.changed_states[k]] += abs(run.changes[k]) * flow_slopes[flow]
    for row in range(run.compartment_count):
        for i in range(run.compartment_starts[row], run.compartment_starts[row + 1]):
            column[row] = max(column[row], run.totals[i])


@inner
def _largest_loop(slopes: Doubles, count: int) -> float:
    """Return the largest product of the elements (i, j) and (j, i). It does not depend on the units."""
    largest = np.float64(0.0)
    for i in range(count):
        for j in range(i + 1):
            product = slopes[i * count + j] * slopes[j * count + i]
            if largest < product < np.inf:
                largest = product
    return largest
