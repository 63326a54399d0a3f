"""The prediction step: the mean and its tangents by the classical Runge–Kutta method, from stop to stop.

Time is cut into segments of a few steps. Within one, each driver is a short series in Legendre polynomials
with standard normal coefficients. The tangents by those coefficients are a square root of the noise that the
segment adds, and a sample path draws them.

The last step of a segment is what is left over, so the result is continuous in the parameters even where the
number of steps changes.
"""

import numpy as np

from compartc.runtime.core.memory import Doubles
from compartc.runtime.core.operations import AFTER, AT, slack
from compartc.runtime.core.run import TOO_SLOW, begin_stop, fire_event, next_event
from compartc.runtime.core.vectors import copy_values, fill_values
from compartc.runtime.jit.primitives import fast, inner, starting_at
from compartc.runtime.kalman.covariance import (
    limit_variances,
    map_covariance,
    measure_variances,
    truncate_factor,
)
from compartc.runtime.kalman.state import OUT_OF_NORMALS, KalmanRun, as_linearisation
from compartc.runtime.kalman.tangents import differentiate_rates, reset_tangents

_MOST_STEPS_IN_A_SEGMENT = 4.0
# The steps of finite differences: along the diffusion, in roots of the unit of time; and for an event.
_ITO_NUDGE, _PULSE_NUDGE = 1e-3, 1e-6


@inner
def predict_until(run: KalmanRun, target: float) -> None:
    """Advance to a time, and let the events at that time happen."""
    while not run.status:
        has_arrived = target <= run.t + slack(run.t)
        if run.stop <= run.t + slack(run.t):
            run.is_resumable = 1 if has_arrived else 0
            _settle_filter(run)
        if has_arrived or run.status:
            return
        _predict_segment(run, min(target, run.stop))


@inner
def _settle_filter(run: KalmanRun) -> None:
    """Set the switches at a stop, and fire its events. An observation comes before `when t > …`."""
    begin_stop(run)
    event = next_event(run)
    while event >= 0:
        if run.is_pulse[event] and not run.is_path:
            _differentiate_pulse(run, event)
            map_covariance(run)
        fire_event(run, event)
        event = next_event(run)
    if run.phase != AFTER:
        run.is_resumed, run.phase, run.stop = 1, max(run.phase, AT), run.t


@inner
def _differentiate_pulse(run: KalmanRun, event: int) -> None:
    """Set the tangents of the states to those of an event's actions, by forward differences."""
    dynamics = as_linearisation(run.dynamics)
    reset_tangents(run)
    copy_values(run.y, run.y_base, run.size)
    copy_values(run.env, run.env_trial, run.env_size)
    run.fire(event, run.t, run.y_base, run.env_trial, run.scratch)
    for column in range(run.first_driver_column):
        nudge = 1e-3 * _PULSE_NUDGE
        for position in range(run.states):
            is_nudged = dynamics.tangents[position * dynamics.width + column]
            nudge = max(nudge, is_nudged * _PULSE_NUDGE * abs(run.y[run.order[position]]))
        copy_values(run.y, run.y_trial, run.size)
        for position in range(run.states):
            run.y_trial[run.order[position]] += nudge * dynamics.tangents[position * dynamics.width + column]
        copy_values(run.env, run.env_trial, run.env_size)
        run.fire(event, run.t, run.y_trial, run.env_trial, run.scratch)
        for position in range(run.states):
            change = run.y_trial[run.order[position]] - run.y_base[run.order[position]]
            dynamics.tangents[position * dynamics.width + column] = change / nudge


@inner
def _predict_segment(run: KalmanRun, end: float) -> None:
    """Advance by one segment towards a time before which there is no stop."""
    dynamics = as_linearisation(run.dynamics)
    reset_tangents(run)
    fill_values(run.driver_terms, 0, run.drivers * run.noise_terms, 0.0)
    _evaluate_slopes(run, 0.0, 1.0, True)
    step = _step_length(run)
    length, finish = end - run.t, end
    if length > _MOST_STEPS_IN_A_SEGMENT * step * (1.0 + 1e-9):
        length = _MOST_STEPS_IN_A_SEGMENT * step
        finish = run.t + length
    step = min(step, 0.5 * length)  # one step is too few for the polynomials
    if run.is_path:
        _draw_driver_terms(run, length)
    done = 0.0
    while done < length * (1.0 - 1e-9) and not run.status:
        h = length - done if length - done < step * (1.0 + 1e-8) else step
        _runge_kutta_step(run, done, h, length)
        done += h
    if not finish > run.t:
        run.status = TOO_SLOW
    run.t = finish
    if run.is_path:
        return
    for term in range(run.noise_terms):
        norm = np.sqrt((2 * term + 1) / length)
        for column in range(run.first_driver_column + term, run.used_columns, run.noise_terms):
            for position in range(run.states):
                dynamics.tangents[position * dynamics.width + column] *= norm
    map_covariance(run)
    measure_variances(run)
    if run.rank:
        truncate_factor(run)
    limit_variances(run)


@inner
def _step_length(run: KalmanRun) -> float:
    """Return the step, from the Jacobian that the tangents of the rates hold at the start of a segment.

    The fastest rate is estimated by the sums of sqrt|J[i, k] J[k, i]|, which no unit of a state changes.
    """
    if not run.step_tolerance:
        return run.step_limit
    dynamics = as_linearisation(run.dynamics)
    slopes, width = starting_at(dynamics.tangents, dynamics.first_slope), dynamics.width
    fastest = run.env[run.frequency] if run.frequency >= 0 else 0.0
    for block in range(run.blocks):
        first = run.block_starts[block]
        size = run.block_starts[block + 1] - first
        for i in range(size):
            total = 0.0
            for k in range(size):
                product = slopes[(first + i) * width + k] * slopes[(first + k) * width + i]
                if product != 0.0:
                    total += np.sqrt(abs(product))
            fastest = max(fastest, total)
    for k in range(run.states - run.first_shared):
        fastest = max(fastest, abs(slopes[(run.first_shared + k) * width + run.first_shared_column + k]))
    return min(run.step_limit, run.step_tolerance / fastest)


@inner
def _draw_driver_terms(run: KalmanRun, length: float) -> None:
    """Give each driver of a sample path its coefficients for a segment of this length."""
    if run.next_normal + run.drivers * run.noise_terms > run.normal_count:
        run.status = OUT_OF_NORMALS
        return
    for term in range(run.noise_terms):
        norm = np.sqrt((2 * term + 1) / length)
        for driver in range(run.drivers):
            normal = run.normals[run.next_normal]
            run.driver_terms[driver * run.noise_terms + term] = norm * normal
            run.next_normal += 1


@inner
def _runge_kutta_step(run: KalmanRun, done: float, h: float, length: float) -> None:
    """Take a step from `done` into a segment. The first finds the slopes at its start worked out."""
    dynamics = as_linearisation(run.dynamics)
    slopes = starting_at(dynamics.tangents, dynamics.first_slope)
    for stage in range(4):
        if stage or done or run.is_path:
            _evaluate_slopes(run, done + 0.5 * h * ((stage + 1) // 2), length, not run.is_path)
        _runge_kutta_stage(stage, h, dynamics.values, run.y, run.y_base, run.y_sum, run.states)
        if not run.is_path:
            count = run.states * dynamics.width
            _runge_kutta_stage(stage, h, slopes, dynamics.tangents, run.tangent_base, run.tangent_sum, count)
    for position in range(run.states):
        state = run.order[position]
        if run.is_positive[position] and run.y[state] < 0.0 <= run.y_base[state]:
            run.y[state] = 0.0
    run.steps += 1
    if run.steps > run.most_steps:
        run.status = TOO_SLOW


@fast
def _runge_kutta_stage(
    stage: int, h: float, slope: Doubles, value: Doubles, base: Doubles, total: Doubles, count: int
) -> None:
    """Add a stage's slope to the sum, and set `value` for the next stage, or to the step's result."""
    if stage == 0:
        for k in range(count):
            start = value[k]
            base[k], total[k], value[k] = start, slope[k], start + 0.5 * h * slope[k]
    elif stage < 3:
        for k in range(count):
            total[k] += 2.0 * slope[k]
            value[k] = base[k] + 0.5 * stage * h * slope[k]
    else:
        for k in range(count):
            value[k] = base[k] + h / 6.0 * (total[k] + slope[k])


@inner
def _evaluate_slopes(run: KalmanRun, elapsed: float, length: float, needs_tangents: bool) -> None:
    """Work out the rates at `y`, so far into a segment of this length."""
    dynamics = as_linearisation(run.dynamics)
    x = 2.0 * elapsed / length - 1.0
    polynomials = (1.0, x, 1.5 * x * x - 0.5)
    for driver in range(run.drivers):
        value, row = 0.0, (run.states + driver) * dynamics.width + run.driver_columns[driver]
        for term in range(run.noise_terms):
            value += run.driver_terms[driver * run.noise_terms + term] * polynomials[term]
            dynamics.tangents[row + term] = polynomials[term]
        run.y[run.states + driver] = value
    if run.has_guards:  # just short of the time, so that no switch of the next stop moves
        run.refresh(AFTER, run.t + elapsed * (1.0 - 1e-7), run.y, run.env, run.scratch)
    dynamics.rates(0, run.t + elapsed, run.y, run.env, dynamics.values)
    if run.has_ito_drivers:
        _correct_drift(run, run.t + elapsed)
    if needs_tangents:
        differentiate_rates(dynamics, run.t + elapsed, run.y)


@inner
def _correct_drift(run: KalmanRun, t: float) -> None:
    """Subtract (dG/dy) G / 2 from the rates, for the diffusion G of each white or gamma noise.

    Smooth drivers act in Stratonovich's sense (Wong and Zakai 1965), and these are meant in Itô's. Only
    what gamma noise takes from a compartment follows that compartment within an increment.
    """
    dynamics = as_linearisation(run.dynamics)
    rates, diffusion, nudged = dynamics.values, run.diffusion, run.row_weights
    fill_values(run.correction, 0, run.states, 0.0)
    for column in range(run.first_driver_column, run.used_columns, run.noise_terms):
        has_any, has_gamma = False, False
        for driver in range(run.drivers):
            if run.ito_columns[driver] == column:
                has_any, has_gamma = True, has_gamma or run.is_gamma[driver] != 0
        if not has_any:
            continue
        copy_values(run.y, run.y_trial, run.size)
        _rates_with_unit_noise(run, t, column, diffusion)
        for k in range(run.states):
            diffusion[k] -= rates[k]
            run.y_trial[k] += _ITO_NUDGE * (max(diffusion[k], 0.0) if has_gamma else diffusion[k])
        dynamics.rates(0, t, run.y_trial, run.env, run.rates_trial)
        _rates_with_unit_noise(run, t, column, nudged)
        for k in range(run.states):
            change = nudged[k] - run.rates_trial[k] - diffusion[k]
            run.correction[k] += change if abs(change) < np.inf else 0.0
    for k in range(run.states):
        rates[k] -= 0.5 * run.correction[k] / _ITO_NUDGE


@inner
def _rates_with_unit_noise(run: KalmanRun, t: float, column: int, out: Doubles) -> None:
    """Write the rates at `y_trial`, with 1 more in each white or gamma noise of a column."""
    for driver in range(run.drivers):
        if run.ito_columns[driver] == column:
            run.y_trial[run.states + driver] += 1.0
    as_linearisation(run.dynamics).rates(0, t, run.y_trial, run.env, out)
    copy_values(starting_at(run.y, run.states), starting_at(run.y_trial, run.states), run.drivers)
