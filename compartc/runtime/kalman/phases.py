"""The loop of a Kalman filter over the phases of its stages. Python can stop after any, and look."""

from typing import Any

from compartc.runtime.core.operations import AT
from compartc.runtime.core.run import begin_member
from compartc.runtime.core.vectors import copy_values
from compartc.runtime.jit.primitives import entry, inner, pointer_to, starting_at
from compartc.runtime.kalman.covariance import clear_state, map_covariance, measure_variances, move_mean
from compartc.runtime.kalman.prediction import predict_until
from compartc.runtime.kalman.state import (
    MOST_ARGUMENTS,
    MOVING,
    OBSERVATION_WIDTH,
    OF_PROBES,
    PHASES_IN_A_STAGE,
    PREDICTING,
    RESETTING,
    TERM_ARGUMENTS,
    TERM_WIDTH,
    UPDATING,
    KalmanRun,
    as_kalman_run,
    as_linearisation,
)
from compartc.runtime.kalman.tangents import add_row, differentiate_rates, reset_tangents
from compartc.runtime.kalman.update import update_stage


@entry
def run_kalman_phases(handle: Any, p: Any, y0: Any, first: int, last: int) -> int:
    """Run the phases from `first` up to `last`, counted over all stages, and return the status.

    Phase 0 starts from `p` and `y0`, and from the covariance that Python has set.
    """
    run = as_kalman_run(handle)
    if first == 0:
        begin_member(run, pointer_to(p), pointer_to(y0))
        run.stop, run.row = run.t, run.row_count  # with no rows left, a stop can pause
        measure_variances(run)
    for counted in range(first, last):
        stage, phase = counted // PHASES_IN_A_STAGE, counted % PHASES_IN_A_STAGE
        first_seen, last_seen = run.observation_ends[stage], run.observation_ends[stage + 1]
        is_updated = last_seen > first_seen and not run.is_path
        if run.status:
            break
        if phase == PREDICTING:
            _arrive_at_stage(run, stage)
        elif phase == UPDATING and is_updated:
            update_stage(run, first_seen, last_seen)
        elif phase == MOVING and is_updated:
            move_mean(run)
        elif phase == RESETTING:
            for k in range(run.reset_ends[stage], run.reset_ends[stage + 1]):
                clear_state(run, run.resets[2 * k], run.resets[2 * k + 1])
    return run.status


@inner
def _arrive_at_stage(run: KalmanRun, stage: int) -> None:
    """Predict up to a stage, add the intervals that end there to their sums, and evaluate the arguments."""
    predict_until(run, run.stage_times[stage])
    dynamics, probes = as_linearisation(run.dynamics), as_linearisation(run.probes)
    copy_values(run.env, probes.env, run.parameters)
    for k in range(run.setting_ends[stage], run.setting_ends[stage + 1]):
        probes.env[run.setting_slots[k]] = run.setting_values[k]
    if run.addition_ends[stage + 1] > run.addition_ends[stage]:
        _evaluate_probes(run)
        reset_tangents(run)
        for k in range(run.addition_ends[stage], run.addition_ends[stage + 1]):
            position, probe = run.additions[2 * k], run.additions[2 * k + 1]
            run.y[run.order[position]] += probes.values[probe]
            tangent = starting_at(probes.tangents, probes.first_slope + probe * probes.width)
            add_row(starting_at(dynamics.tangents, position * dynamics.width), 1.0, tangent, probes.width)
        if not run.is_path:
            map_covariance(run)
    if run.observation_ends[stage + 1] > run.observation_ends[stage]:
        _evaluate_probes(run)
    for number in range(run.observation_ends[stage], run.observation_ends[stage + 1]):
        for k in range(MOST_ARGUMENTS):
            probe = run.observations[number * OBSERVATION_WIDTH + OF_PROBES + k]
            run.terms[number * TERM_WIDTH + TERM_ARGUMENTS + k] = probes.values[probe] if probe >= 0 else 1.0


@inner
def _evaluate_probes(run: KalmanRun) -> None:
    probes = as_linearisation(run.probes)
    probes.refresh(AT, run.t, run.y, probes.env, run.scratch)
    probes.rates(0, run.t, run.y, probes.env, probes.values)
    if not run.is_path:
        differentiate_rates(probes, run.t, run.y)
