"""Keeps the history of a model with delays, and stops at the kinks that they carry forward."""

from typing import Any

import numpy as np

from compartc.runtime.core.history import (
    BEGINS,
    COEFFICIENTS,
    HEADER,
    LAG_SLOT,
    LAGS,
    LASTS,
    PIECES,
    POWERS,
    SINCE,
    SMOOTHNESS,
    UNTIL,
    _recall,
    blur,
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
    Solving,
    as_solving,
)

_NODES = (1.0 - np.cos(np.pi * np.arange(POWERS) / (POWERS - 1))) / 2.0
# From the changes since the first node to the coefficients, so that a constant stays exact.
_FITTING = np.linalg.inv(_NODES[1:, None] ** np.arange(1, POWERS)).ravel()
_SMOOTH, _FIRST_ROOM = 99.0, 32
# A run is held back by a short delay if, in a window of attempts, so many steps were cut for not converging.
_WINDOW, _MANY_CUTS = 500, 10


def remembering(model: Model) -> tuple[dict[str, Any], dict[str, int]]:
    """What each run has in common, and the sizes of its own vectors."""
    count, methods = model.delays.total, (begin_history, mark_stop, remember_step)
    common = kernels_of(model, "delayed", "delays") | {
        **{x.__name__: method_pointer(x) for x in methods[: 2 if model.grid else 3]},
        "lags": count,
        "lag_slot": model.lag_slot,
        "nesting": len(model.delays.ends),
        "grid_step": np.float64(model.grid[0] if model.grid else 0.0),
        "room": _FIRST_ROOM,
    }
    size = model.env_size + HEADER + 2 * count + _FIRST_ROOM * (COEFFICIENTS + POWERS * count)
    return common, {"env": size, "lag_samples": (POWERS + 1) * count}


@fused
def _piece(run: Solving, k: int) -> Doubles:
    return starting_at(run.env, run.env_size + HEADER + 2 * run.lags + k * (COEFFICIENTS + POWERS * run.lags))


@fused
def _piece_count(run: Solving) -> int:
    return int(run.env[run.env_size + PIECES])


def begin_history(handle: Any) -> float:
    run = as_solving(handle)
    header, count, found = starting_at(run.env, run.env_size), run.lags, run.lag_samples
    lengths = starting_at(header, HEADER)
    for _ in range(run.nesting):  # a delay may stand within another
        run.delays(0, run.t, run.y, run.env, found)
        copy_values(found, starting_at(run.env, run.lag_slot), count)
    run.shortest_delay, run.longest_delay, kinds = np.inf, 0.0, 0
    for k in range(count):
        length = lengths[k] = found[count + k]
        steps = length / run.grid_step if run.grid_step else 0.0
        if not 0.0 <= length < np.inf or abs(steps - np.rint(steps)) > 1e-9:
            run.status, run.culprit, run.t_new = BAD_DELAY, k, length
        elif length:
            run.shortest_delay, run.longest_delay = (
                min(run.shortest_delay, length),
                max(run.longest_delay, length),
            )
            kinds += k == 0 or length != lengths[k - 1]
    # Each delay takes a kink one derivative further. With many delays, there would be too many to stop at.
    run.kink_depth = 5.0 if kinds <= 4 else 3.0 if kinds <= 8 else 2.0 if kinds <= 20 else 1.0
    header[SINCE] = run.t
    header[UNTIL] = np.inf
    header[PIECES] = 0.0
    header[LAGS] = count
    header[LAG_SLOT] = run.lag_slot
    fill_values(lengths, count, 2 * count, 0.0)
    _hold(run, run.t - 1.0 - 2.0 * run.longest_delay, _SMOOTH)
    run.own_stop, run.tries = run.t, 0
    run.attempts, run.cuts, run.window_start, run.window_advance = 0, 0, run.t, 0.0
    return 0.0


@inner
def _open_piece(run: Solving, t: float, smoothness: float) -> Doubles:
    """A new one, or the last if that begins then."""
    last = _piece_count(run) - 1
    if last >= 0 and _piece(run, last)[BEGINS] == t:
        _piece(run, last)[SMOOTHNESS] = min(_piece(run, last)[SMOOTHNESS], smoothness)
        return _piece(run, last)
    run.env[run.env_size + PIECES], piece = last + 2, _piece(run, last + 1)
    piece[BEGINS], piece[SMOOTHNESS] = t, smoothness
    return piece


@inner
def _hold(run: Solving, t: float, smoothness: float) -> None:
    """From then on, the values are those in `lag_samples`."""
    piece = _open_piece(run, t, smoothness)
    piece[LASTS] = 1.0
    fill_values(piece, COEFFICIENTS, COEFFICIENTS + POWERS * run.lags, 0.0)
    for k in range(run.lags):
        piece[COEFFICIENTS + POWERS * k] = run.lag_samples[k]


@inner
def _make_room(run: Solving) -> None:
    """Forgets what no delay reaches any more. If that is not enough, the run needs more."""
    count, width, oldest = _piece_count(run), COEFFICIENTS + POWERS * run.lags, 0
    if count + 2 <= run.room:
        return
    reach = run.t - run.longest_delay - 2.0 * blur(run.t, run.longest_delay)
    while oldest + 1 < count and _piece(run, oldest + 1)[BEGINS] < reach:
        oldest += 1
    kept, pieces = _piece(run, oldest), _piece(run, 0)
    for i in range((count - oldest) * width):
        pieces[i] = kept[i]
    run.env[run.env_size + PIECES] = count - oldest
    fill_values(run.env, run.env_size + HEADER + run.lags, run.env_size + HEADER + 2 * run.lags, 0.0)
    if 2 * (count - oldest) > run.room:
        run.needs = MORE_ROOM


def mark_stop(handle: Any) -> float:
    """After a stop is settled: notes how smooth things are, and brings the next stop forward to a kink."""
    run = as_solving(handle)
    lengths, count = starting_at(run.env, run.env_size + HEADER), _piece_count(run)
    is_kink = run.t < run.own_stop and not run.fired and not run.has_switched
    smoothness, run.own_stop = _SMOOTH if is_kink else 0.0, run.stop
    for k in range(0 if run.grid_step else run.lags):
        if lengths[k] and (k == 0 or lengths[k] != lengths[k - 1]):
            for j in range(count):
                reached, order = _piece(run, j)[BEGINS] + lengths[k], _piece(run, j)[SMOOTHNESS]
                if order < run.kink_depth and reached > run.t + blur(run.t, lengths[k]):
                    run.stop = reached if reached < run.stop - blur(reached, lengths[k]) else run.stop
                    break
                if order < run.kink_depth and reached >= run.t - blur(run.t, lengths[k]):
                    smoothness = min(smoothness, order + 1.0)
    for k in range(run.lags if smoothness < run.kink_depth and not run.grid_step else 0):
        own = run.t + lengths[k]
        if run.t + blur(run.t, lengths[k]) < own < run.stop - blur(own, lengths[k]):
            run.stop = own
    run.delayed(handle, run.t, run.y, run.env, run.lag_samples)
    _hold(run, run.t, smoothness)
    run.env[run.env_size + UNTIL] = np.inf if run.grid_step else run.stop
    _make_room(run)
    return 0.0


def remember_step(handle: Any) -> float:
    """Returns whether the step stands. One that is longer than a delay has read a guess at its own past."""
    run = as_solving(handle)
    count, found, h = run.lags, run.lag_samples, run.t_new - run.t
    for j in range(POWERS):
        run.unused[0] = t = run.t + _NODES[j] * h if j < POWERS - 1 else run.t_new
        states_at(run, run.unused, 1, run.probe, 0)
        run.delayed(handle, t, run.probe, run.env, starting_at(found, j * count))
    guessed, lagged = starting_at(found, POWERS * count), starting_at(run.env, run.lag_slot)
    copy_values(lagged, guessed, count)
    piece = _open_piece(run, run.t, _SMOOTH)
    piece[LASTS] = h
    for k in range(count):
        own = starting_at(piece, COEFFICIENTS + POWERS * k)
        own[0] = found[k]
        for i in range(POWERS - 1):
            total = 0.0
            for j in range(POWERS - 1):
                total += _FITTING[i * (POWERS - 1) + j] * (found[(j + 1) * count + k] - found[k])
            own[i + 1] = total
    _make_room(run)
    is_sound = True
    if h > run.shortest_delay:
        _recall(run.t_new, run.env, run.env_size)
        for k in range(count):
            size = abs(found[k]) + abs(found[(POWERS - 1) * count + k]) + abs(lagged[k])
            if abs(lagged[k] - guessed[k]) > run.rtol * size and run.env[run.env_size + HEADER + k]:
                is_sound, run.short_delay = False, k
        _count_attempt(run)
    run.tries = 0 if is_sound else run.tries + 1
    if not is_sound:
        run.h, run.is_fresh = h, 1
        if run.tries % 5 == 0:
            run.h, run.cuts = 0.4 * h, run.cuts + 1
    return 1.0 if is_sound and not run.status else 0.0


@inner
def _count_attempt(run: Solving) -> None:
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
