"""Delay equations by the method of steps: recording the history, and stopping at breakpoints.

A kink is a jump in a value or in a derivative, whose order is its smoothness. Each delay repeats a kink
later, one order smoother. `core.history` describes how the history is stored.
"""

from typing import Any

import numpy as np

from compartc.runtime.core.history import (
    COEFFICIENTS,
    HEADER,
    LAG_SLOT,
    LAGS,
    PIECE_LENGTH,
    PIECE_START,
    PIECES,
    POWERS,
    SINCE,
    SMOOTHNESS,
    UNTIL,
    _recall,
    time_tolerance,
)
from compartc.runtime.core.memory import Doubles
from compartc.runtime.core.model import Model
from compartc.runtime.core.run import BAD_DELAY, SHORT_DELAY, kernels_of
from compartc.runtime.core.vectors import copy_values, fill_values
from compartc.runtime.jit.machine import IS_COMPILED, fused, inner, method_pointer, starting_at
from compartc.runtime.ode.scipy_steps import states_at
from compartc.runtime.ode.state import (
    MORE_ROOM,
    MOST_ATTEMPTS,
    MOST_ATTEMPTS_IN_PYTHON,
    OdeRun,
    as_ode_run,
)

# The Chebyshev points in [0, 1] at which each step is sampled.
_NODES = (1.0 - np.cos(np.pi * np.arange(POWERS) / (POWERS - 1))) / 2.0
# From the changes since the first node to the coefficients, so that a constant stays exact.
_FITTING = np.linalg.inv(_NODES[1:, None] ** np.arange(1, POWERS)).ravel()
# The smoothness where there is no kink, and how many pieces a history first has room for.
_SMOOTH, _FIRST_ROOM = 99.0, 32
# A run is held back by a short delay if, in a window of attempts, so many steps were cut for not converging.
_WINDOW, _MANY_CUTS = 500, 10


def remembering(model: Model) -> tuple[dict[str, Any], dict[str, int]]:
    """Return the fields that runs with delays share, and the sizes of their own vectors."""
    count = model.delays.total
    methods = [begin_history, mark_stop]
    if not model.grid:
        methods.append(remember_step)
    common = kernels_of(model, "delayed", "delays") | {
        **{method.__name__: method_pointer(method) for method in methods},
        "lags": count,
        "lag_slot": model.lag_slot,
        "nesting": len(model.delays.ends),
        "grid_step": np.float64(model.grid[0] if model.grid else 0.0),
        "room": _FIRST_ROOM,
    }
    size = model.env_size + HEADER + 2 * count + _FIRST_ROOM * (COEFFICIENTS + POWERS * count)
    return common, {"env": size, "lag_samples": (POWERS + 1) * count}


@fused
def _piece(run: OdeRun, k: int) -> Doubles:
    return starting_at(run.env, run.env_size + HEADER + 2 * run.lags + k * (COEFFICIENTS + POWERS * run.lags))


@fused
def _piece_count(run: OdeRun) -> int:
    return int(run.env[run.env_size + PIECES])


def begin_history(handle: Any) -> float:
    """Check the lengths of the delays, and start the history with a constant piece."""
    run = as_ode_run(handle)
    header = starting_at(run.env, run.env_size)
    count, samples = run.lags, run.lag_samples
    lengths = starting_at(header, HEADER)
    for _ in range(run.nesting):  # a delay may stand within another
        run.delays(0, run.t, run.y, run.env, samples)
        copy_values(samples, starting_at(run.env, run.lag_slot), count)
    run.shortest_delay, run.longest_delay, distinct = np.inf, 0.0, 0
    for k in range(count):
        length = lengths[k] = samples[count + k]
        steps = length / run.grid_step if run.grid_step else 0.0
        if not 0.0 <= length < np.inf or abs(steps - np.rint(steps)) > 1e-9:
            run.status, run.culprit, run.t_new = BAD_DELAY, k, length
        elif length:
            run.shortest_delay = min(run.shortest_delay, length)
            run.longest_delay = max(run.longest_delay, length)
            if k == 0 or length != lengths[k - 1]:
                distinct += 1
    # Each delay takes a kink one derivative further. With many delays, there would be too many to stop at.
    if distinct <= 4:
        run.kink_depth = 5.0
    elif distinct <= 8:
        run.kink_depth = 3.0
    elif distinct <= 20:
        run.kink_depth = 2.0
    else:
        run.kink_depth = 1.0
    header[SINCE] = run.t
    header[UNTIL] = np.inf
    header[PIECES] = 0.0
    header[LAGS] = count
    header[LAG_SLOT] = run.lag_slot
    fill_values(lengths, count, 2 * count, 0.0)
    _add_constant_piece(run, run.t - 1.0 - 2.0 * run.longest_delay, _SMOOTH)
    run.model_stop = run.window_start = run.t
    run.tries = run.attempts = run.cuts = 0
    run.window_advance = 0.0
    return 0.0


@inner
def _open_piece(run: OdeRun, t: float, smoothness: float) -> Doubles:
    """Return the piece that begins at `t`: the last one if it does, or else a new one."""
    last = _piece_count(run) - 1
    if last >= 0 and _piece(run, last)[PIECE_START] == t:
        _piece(run, last)[SMOOTHNESS] = min(_piece(run, last)[SMOOTHNESS], smoothness)
        return _piece(run, last)
    run.env[run.env_size + PIECES] = last + 2
    piece = _piece(run, last + 1)
    piece[PIECE_START], piece[SMOOTHNESS] = t, smoothness
    return piece


@inner
def _add_constant_piece(run: OdeRun, t: float, smoothness: float) -> None:
    """Begin a constant piece at `t`, with the values in `run.lag_samples`."""
    piece = _open_piece(run, t, smoothness)
    piece[PIECE_LENGTH] = 1.0
    fill_values(piece, COEFFICIENTS, COEFFICIENTS + POWERS * run.lags, 0.0)
    for k in range(run.lags):
        piece[COEFFICIENTS + POWERS * k] = run.lag_samples[k]


@inner
def _make_room(run: OdeRun) -> None:
    """Drop the pieces that no delay reaches any more. If that is not enough, ask for more room."""
    count, width, oldest = _piece_count(run), COEFFICIENTS + POWERS * run.lags, 0
    if count + 2 <= run.room:
        return
    reach = run.t - run.longest_delay - 2.0 * time_tolerance(run.t, run.longest_delay)
    while oldest + 1 < count and _piece(run, oldest + 1)[PIECE_START] < reach:
        oldest += 1
    kept, pieces = _piece(run, oldest), _piece(run, 0)
    for i in range((count - oldest) * width):
        pieces[i] = kept[i]
    run.env[run.env_size + PIECES] = count - oldest
    fill_values(run.env, run.env_size + HEADER + run.lags, run.env_size + HEADER + 2 * run.lags, 0.0)
    if 2 * (count - oldest) > run.room:
        run.needs = MORE_ROOM


def mark_stop(handle: Any) -> float:
    """Record a settled stop in the history, and bring the next stop forward to any earlier kink."""
    run = as_ode_run(handle)
    lengths, count = starting_at(run.env, run.env_size + HEADER), _piece_count(run)
    is_kink = run.t < run.model_stop and not run.fired and not run.has_switched
    smoothness = _SMOOTH if is_kink else 0.0
    run.model_stop = run.stop
    for k in range(run.lags):
        if not run.grid_step and lengths[k] and (k == 0 or lengths[k] != lengths[k - 1]):
            for j in range(count):
                reached, order = _piece(run, j)[PIECE_START] + lengths[k], _piece(run, j)[SMOOTHNESS]
                if order < run.kink_depth and reached > run.t + time_tolerance(run.t, lengths[k]):
                    if reached < run.stop - time_tolerance(reached, lengths[k]):
                        run.stop = reached
                    break
                if order < run.kink_depth and reached >= run.t - time_tolerance(run.t, lengths[k]):
                    smoothness = min(smoothness, order + 1.0)
    if smoothness < run.kink_depth and not run.grid_step:
        for k in range(run.lags):
            next_kink = run.t + lengths[k]
            if (
                run.t + time_tolerance(run.t, lengths[k])
                < next_kink
                < run.stop - time_tolerance(next_kink, lengths[k])
            ):
                run.stop = next_kink
    run.delayed(handle, run.t, run.y, run.env, run.lag_samples)
    _add_constant_piece(run, run.t, smoothness)
    run.env[run.env_size + UNTIL] = np.inf if run.grid_step else run.stop
    _make_room(run)
    return 0.0


def remember_step(handle: Any) -> float:
    """Fit a piece of history to the last step. Return 1 if the step stands, or else 0.

    A step that is longer than a delay has read a guess at its own past. It is repeated until the two agree,
    and shortened after every five tries.
    """
    run = as_ode_run(handle)
    count, samples, h = run.lags, run.lag_samples, run.t_new - run.t
    for j in range(POWERS):
        run.scratch[0] = t = run.t + _NODES[j] * h if j < POWERS - 1 else run.t_new
        states_at(run, run.scratch, 1, run.probe, 0)
        run.delayed(handle, t, run.probe, run.env, starting_at(samples, j * count))
    guessed, lagged = starting_at(samples, POWERS * count), starting_at(run.env, run.lag_slot)
    copy_values(lagged, guessed, count)
    piece = _open_piece(run, run.t, _SMOOTH)
    piece[PIECE_LENGTH] = h
    for k in range(count):
        coefficients = starting_at(piece, COEFFICIENTS + POWERS * k)
        coefficients[0] = samples[k]
        for i in range(POWERS - 1):
            total = 0.0
            for j in range(POWERS - 1):
                total += _FITTING[i * (POWERS - 1) + j] * (samples[(j + 1) * count + k] - samples[k])
            coefficients[i + 1] = total
    _make_room(run)
    has_converged = True
    if h > run.shortest_delay:
        _recall(run.t_new, run.env, run.env_size)
        for k in range(count):
            size = abs(samples[k]) + abs(samples[(POWERS - 1) * count + k]) + abs(lagged[k])
            if abs(lagged[k] - guessed[k]) > run.rtol * size and run.env[run.env_size + HEADER + k]:
                has_converged, run.short_delay = False, k
        _count_attempt(run)
    run.tries = 0 if has_converged else run.tries + 1
    if not has_converged:
        run.h, run.is_fresh = h, 1
        if run.tries % 5 == 0:
            run.h, run.cuts = 0.4 * h, run.cuts + 1
    return 1.0 if has_converged and not run.status else 0.0


@inner
def _count_attempt(run: OdeRun) -> None:
    """Give up early where a short delay in a stiff model keeps the steps too short to reach the end.

    Plain Python waits for six windows before it leaves a run to compiled code, which may do no better.
    """
    run.attempts += 1
    if run.attempts % _WINDOW:
        return
    advance = run.t - run.window_start
    if run.cuts >= _MANY_CUTS and 0.0 < advance <= 2.0 * run.window_advance:
        needed = _WINDOW * (run.end - run.t) / advance
        is_long_in_python = (
            not IS_COMPILED and run.attempts >= 6 * _WINDOW and needed > MOST_ATTEMPTS_IN_PYTHON
        )
        if needed > MOST_ATTEMPTS or is_long_in_python:
            run.status, run.attempts_needed = SHORT_DELAY, needed
    run.cuts, run.window_start, run.window_advance = 0, run.t, advance
