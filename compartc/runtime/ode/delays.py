"""Delay equations by the method of steps: recording the history, and stopping at breakpoints.

A kink is a jump in a value or in a derivative, whose order is its smoothness. Each delay repeats a kink
later, one order smoother, and the run stops at those echoes (Bellen and Zennaro 2003, "Numerical Methods for
Delay Differential Equations", chapter 4). `core.history` describes how the history is stored.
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
from compartc.runtime.core.memory import Doubles, Kernel, aligned_zeros
from compartc.runtime.core.model import Model
from compartc.runtime.core.operations import slack
from compartc.runtime.core.run import BAD_DELAY, SHORT_DELAY
from compartc.runtime.core.vectors import copy_values, fill_values
from compartc.runtime.jit.primitives import (
    IS_COMPILED,
    fused,
    handle_caster,
    inner,
    kernel_pointer,
    method_pointer,
    new_struct,
    starting_at,
)
from compartc.runtime.ode.scipy_steps import states_at
from compartc.runtime.ode.state import LONGER_HISTORY, OdeRun, as_ode_run

# The Chebyshev points in [0, 1] at which each step is sampled.
_NODES = (1.0 - np.cos(np.pi * np.arange(POWERS) / (POWERS - 1))) / 2.0
# From the changes since the first node to the coefficients, so that a constant stays exact.
_FITTING = np.linalg.inv(_NODES[1:, None] ** np.arange(1, POWERS)).ravel()
# The smoothness where there is no kink, and how many pieces a history first has room for.
_SMOOTH, _FIRST_ROOM = 99.0, 32
# A run is held back by a short delay if, in a window of attempts, so many steps were cut for not converging.
_WINDOW, _MANY_CUTS = 500, 10
# How many attempts at steps longer than a delay take a minute or so: in compiled code, and in plain Python.
MOST_ATTEMPTS, _MOST_ATTEMPTS_IN_PYTHON = 10_000_000, 100_000


class DelayHistory:
    """What a run needs to keep its history. The pieces lie in `env`, where the model's kernels read them.

    Nothing here need outlast a pause: `begin_history` works it out again.
    """

    # Of the model: its kernel `delays`, the deepest that delays could nest, and in discrete time its step.
    delays: Kernel
    lag_slot: int
    nesting: int
    grid_step: float
    # The delayed values at each of the POWERS nodes of a step, and then those that the step read at its end.
    samples: Doubles
    # Of the delays that are not 0.
    shortest_delay: float
    longest_delay: float
    # Only kinks of a lower order than this have echoes that are stopped at.
    kink_depth: float
    # The next stop at which the model's own rates may jump. Any stop before it is an echo or a pause.
    model_stop: float
    # How often the present step has failed to converge.
    tries: int
    # Attempts at steps longer than a delay; and of the last window of them, the cuts, start and advance.
    attempts: int
    cuts: int
    window_start: float
    window_advance: float
    # The delay that last kept a step from converging, and the attempts that the run would still need.
    short_delay: int
    attempts_needed: float


as_delay_history = handle_caster(DelayHistory)


def add_delays(model: Model, run: OdeRun) -> None:
    """Give a new run a `DelayHistory`, room for the pieces, and the methods that keep them."""
    count = model.delays.total
    run.lags = count
    run.delayed = kernel_pointer(model.kernels["delayed"])
    run.history = new_struct(
        DelayHistory,
        delays=kernel_pointer(model.kernels["delays"]),
        lag_slot=model.lag_slot,
        nesting=len(model.delays.ends),
        grid_step=np.float64(model.grid[0] if model.grid else 0.0),
        samples=aligned_zeros((POWERS + 1) * count),
    )
    run.history_capacity = HEADER + 2 * count + _FIRST_ROOM * (COEFFICIENTS + POWERS * count)
    run.env = aligned_zeros(model.env_size + run.history_capacity)
    run.begin_history = method_pointer(begin_history)
    run.mark_stop = method_pointer(mark_stop)
    if not model.grid:
        run.remember_step = method_pointer(remember_step)


@fused
def _size_with(run: OdeRun, pieces: int) -> int:
    """Return the length of a history that has so many pieces."""
    return HEADER + 2 * run.lags + pieces * (COEFFICIENTS + POWERS * run.lags)


@fused
def _piece(run: OdeRun, k: int) -> Doubles:
    """Return the k-th piece of the history, counted from the oldest that is kept."""
    return starting_at(run.env, run.env_size + _size_with(run, k))


@fused
def _piece_count(run: OdeRun) -> int:
    return int(run.env[run.env_size + PIECES])


def begin_history(handle: Any) -> float:
    """Check the lengths of a member's delays. Unless it is resumed, start its history with a constant."""
    run = as_ode_run(handle)
    history = as_delay_history(run.history)
    header = starting_at(run.env, run.env_size)
    count, samples = run.lags, history.samples
    lengths = starting_at(header, HEADER)
    if not run.is_resumed:
        for _ in range(history.nesting):  # a delay may stand within another
            history.delays(0, run.t, run.y, run.env, samples)
            copy_values(samples, starting_at(run.env, history.lag_slot), count)
        copy_values(starting_at(samples, count), lengths, count)
    history.shortest_delay, history.longest_delay, distinct = np.inf, 0.0, 0
    for k in range(count):
        length = lengths[k]
        steps = length / history.grid_step if history.grid_step else 0.0
        if not 0.0 <= length < np.inf or abs(steps - np.rint(steps)) > 1e-9:
            run.status, run.culprit, run.t_new = BAD_DELAY, k, length
        elif length:
            history.shortest_delay = min(history.shortest_delay, length)
            history.longest_delay = max(history.longest_delay, length)
            if k == 0 or length != lengths[k - 1]:
                distinct += 1
    # Each delay takes a kink one derivative further. With many delays, there would be too many to stop at.
    if distinct <= 4:
        history.kink_depth = 5.0
    elif distinct <= 8:
        history.kink_depth = 3.0
    elif distinct <= 20:
        history.kink_depth = 2.0
    else:
        history.kink_depth = 1.0
    history.tries = history.attempts = history.cuts = 0
    history.window_start, history.window_advance = run.t, 0.0
    # The start is a jump, and so is a state that was set. A pause adds none to what its stop has marked.
    history.model_stop = np.inf if run.is_resumed and not run.is_altered else run.t
    if not run.is_resumed:
        header[SINCE] = run.t
        header[UNTIL] = np.inf
        header[PIECES] = 0.0
        header[LAGS] = count
        header[LAG_SLOT] = history.lag_slot
        fill_values(lengths, count, 2 * count, 0.0)
        _add_constant_piece(run, run.t - 1.0 - 2.0 * history.longest_delay, _SMOOTH)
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
    """Begin a constant piece at `t`, with the first values in the history's `samples`."""
    history = as_delay_history(run.history)
    piece = _open_piece(run, t, smoothness)
    piece[PIECE_LENGTH] = 1.0
    fill_values(piece, COEFFICIENTS, COEFFICIENTS + POWERS * run.lags, 0.0)
    for k in range(run.lags):
        piece[COEFFICIENTS + POWERS * k] = history.samples[k]


@inner
def _make_room(run: OdeRun) -> None:
    """Drop the pieces that no delay reaches any more. If they still fill half the room, ask for more."""
    history = as_delay_history(run.history)
    count, oldest = _piece_count(run), 0
    reach = run.t - history.longest_delay - 2.0 * time_tolerance(run.t, history.longest_delay)
    while oldest + 1 < count and _piece(run, oldest + 1)[PIECE_START] < reach:
        oldest += 1
    kept, pieces = _piece(run, oldest), _piece(run, 0)
    for i in range((count - oldest) * (COEFFICIENTS + POWERS * run.lags)):
        pieces[i] = kept[i]
    run.env[run.env_size + PIECES] = count - oldest
    fill_values(run.env, run.env_size + HEADER + run.lags, run.env_size + HEADER + 2 * run.lags, 0.0)
    if _size_with(run, 2 * (count - oldest)) > run.history_capacity:
        run.pending_request = LONGER_HISTORY


@fused
def _is_full(run: OdeRun) -> bool:
    """Return whether the history lacks room for two more pieces: a step's and a stop's."""
    return _size_with(run, _piece_count(run) + 2) > run.history_capacity


def mark_stop(handle: Any) -> float:
    """Record a settled stop in the history, and bring the next stop forward to any earlier echo."""
    run = as_ode_run(handle)
    history = as_delay_history(run.history)
    lengths, count = starting_at(run.env, run.env_size + HEADER), _piece_count(run)
    may_jump = run.t + slack(run.t) >= history.model_stop or run.fired > 0 or run.has_switched > 0
    smoothness = 0.0 if may_jump else _SMOOTH
    history.model_stop = run.stop
    for k in range(run.lags):
        if not history.grid_step and lengths[k] and (k == 0 or lengths[k] != lengths[k - 1]):
            for j in range(count):
                echo, order = _piece(run, j)[PIECE_START] + lengths[k], _piece(run, j)[SMOOTHNESS]
                if order < history.kink_depth and echo > run.t + time_tolerance(run.t, lengths[k]):
                    if echo < run.stop - time_tolerance(echo, lengths[k]):
                        run.stop = echo
                    break
                if order < history.kink_depth and echo >= run.t - time_tolerance(run.t, lengths[k]):
                    smoothness = min(smoothness, order + 1.0)
    if smoothness < history.kink_depth and not history.grid_step:
        for k in range(run.lags):
            echo = run.t + lengths[k]
            if run.t + time_tolerance(run.t, lengths[k]) < echo < run.stop - time_tolerance(echo, lengths[k]):
                run.stop = echo
    run.delayed(handle, run.t, run.y, run.env, history.samples)
    _add_constant_piece(run, run.t, smoothness)
    run.env[run.env_size + UNTIL] = np.inf if history.grid_step else run.stop
    # A member takes into a pause only what it will read again, with the two spare pieces.
    if _is_full(run) or (run.is_resumable and run.t + slack(run.t) >= run.end):
        _make_room(run)
    run.history_size = _size_with(run, _piece_count(run) + 2)
    return 0.0


def remember_step(handle: Any) -> float:
    """Fit a piece of history to the last step. Return 1 if the step stands, or else 0.

    A step that is longer than a delay has read a guess at its own past. It is repeated until the two agree,
    and shortened after every five tries.
    """
    run = as_ode_run(handle)
    history = as_delay_history(run.history)
    count, samples, h = run.lags, history.samples, run.t_new - run.t
    for j in range(POWERS):
        run.scratch[0] = t = run.t + _NODES[j] * h if j < POWERS - 1 else run.t_new
        states_at(run, run.scratch, 1, run.probe, 0)
        run.delayed(handle, t, run.probe, run.env, starting_at(samples, j * count))
    guessed, lagged = starting_at(samples, POWERS * count), starting_at(run.env, history.lag_slot)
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
    if _is_full(run):
        _make_room(run)
    has_converged = True
    if h > history.shortest_delay:
        _recall(run.t_new, run.env, run.env_size)
        for k in range(count):
            size = abs(samples[k]) + abs(samples[(POWERS - 1) * count + k]) + abs(lagged[k])
            if abs(lagged[k] - guessed[k]) > run.rtol * size and run.env[run.env_size + HEADER + k]:
                has_converged, history.short_delay = False, k
        _count_attempt(run)
    history.tries = 0 if has_converged else history.tries + 1
    if not has_converged:
        run.h, run.is_fresh = h, 1
        if history.tries % 5 == 0:
            run.h, history.cuts = 0.4 * h, history.cuts + 1
    return 1.0 if has_converged and not run.status else 0.0


@inner
def _count_attempt(run: OdeRun) -> None:
    """Give up early where a short delay in a stiff model keeps the steps too short to reach the end.

    Plain Python waits for six windows before it leaves a run to compiled code, which may do no better.
    """
    history = as_delay_history(run.history)
    history.attempts += 1
    if history.attempts % _WINDOW:
        return
    advance = run.t - history.window_start
    if history.cuts >= _MANY_CUTS and 0.0 < advance <= 2.0 * history.window_advance:
        needed = _WINDOW * (run.end - run.t) / advance
        is_long_in_python = (
            not IS_COMPILED and history.attempts >= 6 * _WINDOW and needed > _MOST_ATTEMPTS_IN_PYTHON
        )
        if needed > MOST_ATTEMPTS or is_long_in_python:
            run.status, history.attempts_needed = SHORT_DELAY, needed
    history.cuts, history.window_start, history.window_advance = 0, run.t, advance
