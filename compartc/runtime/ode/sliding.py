"""Motion along thresholds that both sides push towards, as Filippov defines it.

See Filippov (1988), "Differential Equations with Discontinuous Righthand Sides"; and for the projection onto
the thresholds, Dieci and Lopez (2009), SIAM J. Numer. Anal. 47, 2023-2051.

The rates are a mix of those on the two sides, such that each threshold's value stays at 0. Side 0 is the
lower one of all that slide, and side j + 1 differs from it in the j-th. While any slide, the run's kernels
are replaced by the mixed ones here. A threshold's share is the weight of its upper side in the mix, and its
drift is how fast its value changes.
"""

from typing import Any

import numpy as np

from compartc.runtime.core.memory import Doubles, Ints, Kernel, aligned_zeros
from compartc.runtime.core.model import Model
from compartc.runtime.core.operations import AFTER
from compartc.runtime.core.run import CHATTER, TANGLED, kernels_of
from compartc.runtime.core.vectors import copy_values, fill_values
from compartc.runtime.jit.primitives import (
    fused,
    handle_caster,
    inner,
    kernel_pointer,
    method_pointer,
    new_struct,
    starting_at,
)
from compartc.runtime.ode.negativity import as_sign_watch
from compartc.runtime.ode.state import AUTO, BEFORE_EVENTS, EXPLICIT, ON_STARTING, OdeRun, as_ode_run

# The holds that force a threshold's comparisons to one side.
_LOWER, _UPPER = -1.0, -2.0
_MOST_AT_ONCE = 128


class SlidingMode:
    """The workspace of a run that may slide. What outlasts a pause is in `env`, as `Thresholds` says."""

    # For each threshold: its guard; whether a formula could mean two things while it slides; and where in
    # `env` it says whether that holds for these parameters, or -1.
    threshold_guards: Ints
    is_doubtful: Ints
    caveat_slots: Ints
    # How many may slide at once; where in `env` the holds begin; and how many values `refresh` sets.
    most_sliding: int
    holds: int
    kept_size: int
    # The model's own kernels, and those that take their places while any threshold slides.
    drifts: Kernel
    plain_rates: Kernel
    plain_margins: Kernel
    plain_watched: Kernel
    plain_one_way_flows: Kernel
    plain_delayed: Kernel
    mixed_rates: Kernel
    mixed_margins: Kernel
    mixed_watched: Kernel
    mixed_one_way_flows: Kernel
    mixed_delayed: Kernel
    # The thresholds that slide, and their shares.
    sliders: Doubles
    shares: Doubles
    # For each side: its switches and constants, after the run's own; and its rates.
    sides: Doubles
    side_rates: Doubles
    # The thresholds' drifts, their values, and then the rates that the drifts follow from.
    motion: Doubles
    # The linear equations for the shares, flattened from (sliders, sliders + 1).
    equations: Doubles
    # Scratch space: for a kernel's values on two sides, for the guards' margins, and for a state.
    side_values: Doubles
    margins: Doubles
    unprojected: Doubles


as_sliding_mode = handle_caster(SlidingMode)


def add_sliding(model: Model, run: OdeRun) -> None:
    """Give a new run a `SlidingMode`, and the method that reviews its thresholds."""
    assert model.thresholds
    guards = np.concatenate([np.arange(*span) for span in model.thresholds.guards])
    caveats = [model.thresholds.caveats.get(model.guards.holding(k)) for k in guards]
    most = min(len(guards), _MOST_AT_ONCE)
    size = len(model.labels)
    kept = model.thresholds.kept_end - model.p_size
    widest = max(size, model.guards.total, len(model.peaks), len(model.one_way), model.delays.total)
    run.thresholds = len(guards)
    run.review_thresholds = method_pointer(review_thresholds)
    run.sliding_mode = new_struct(
        SlidingMode,
        threshold_guards=guards,
        is_doubtful=np.array([caveat is not None for caveat in caveats], np.int64),
        caveat_slots=np.array([caveat[2] if caveat else -1 for caveat in caveats], np.int64),
        most_sliding=most,
        holds=model.thresholds.holds,
        kept_size=kept,
        drifts=kernel_pointer(model.kernels["drifts"]),
        sliders=aligned_zeros(most),
        shares=aligned_zeros(most),
        sides=aligned_zeros((most + 2) * kept),
        side_rates=aligned_zeros((most + 1) * size),
        motion=aligned_zeros(2 * len(guards) + size),
        equations=aligned_zeros((most + 1) ** 2),
        side_values=aligned_zeros(2 * widest),
        margins=aligned_zeros(model.guards.total),
        unprojected=aligned_zeros(size),
    )
    plain = kernels_of(model, "margins", "watched", "one_way_flows", "delayed")
    plain["rates"] = kernel_pointer(model.kernels["rates"], model.arithmetic)
    mixed = {
        "rates": mixed_rates,
        "margins": mixed_margins,
        "watched": mixed_watched,
        "one_way_flows": mixed_flows,
        "delayed": mixed_delayed,
    }
    for name, kernel in plain.items():
        setattr(run.sliding_mode, f"plain_{name}", kernel)
        setattr(run.sliding_mode, f"mixed_{name}", kernel_pointer(mixed[name]))


@fused
def _side(run: OdeRun, j: int) -> Doubles:
    """Return the switches and constants of side j. Side -1 is the run's own, on the thresholds."""
    mode = as_sliding_mode(run.sliding_mode)
    return starting_at(mode.sides, (j + 1) * mode.kept_size)


@fused
def _take_side(run: OdeRun, j: int) -> None:
    """Load the switches and constants of side j into `env`."""
    mode = as_sliding_mode(run.sliding_mode)
    copy_values(_side(run, j), starting_at(run.env, run.p_size), mode.kept_size)


@fused
def _slider(run: OdeRun, j: int) -> int:
    """Return the number of the j-th threshold that slides."""
    mode = as_sliding_mode(run.sliding_mode)
    return int(mode.sliders[j])


@inner
def _find_sides(run: OdeRun) -> None:
    """Work out and store the switches and constants of each side. This overwrites the shares."""
    mode = as_sliding_mode(run.sliding_mode)
    kept, holds = starting_at(run.env, run.p_size), starting_at(run.env, mode.holds)
    for j in range(run.sliding):
        mode.shares[j] = holds[_slider(run, j)]
    for side in range(run.sliding + 1):
        for j in range(run.sliding):
            holds[_slider(run, j)] = _UPPER if j + 1 == side else _LOWER
        _take_side(run, -1)
        run.refresh(AFTER, run.t, run.y, run.env, run.scratch)
        copy_values(kept, _side(run, side), mode.kept_size)
    for j in range(run.sliding):
        holds[_slider(run, j)] = mode.shares[j]
    _take_side(run, -1)


@inner
def _solve_shares(run: OdeRun, t: float, y: Doubles, of_values: int) -> bool:
    """Set the rates on each side, and solve for the shares that cancel each threshold's drift.

    With `of_values`, they cancel its value instead. Return False if no shares do.
    """
    mode = as_sliding_mode(run.sliding_mode)
    count, size, rows = run.sliding, run.size, mode.equations
    for side in range(count + 1):
        _take_side(run, side)
        mode.plain_rates(0, t, y, run.env, starting_at(mode.motion, 2 * run.thresholds))
        copy_values(
            starting_at(mode.motion, 2 * run.thresholds), starting_at(mode.side_rates, side * size), size
        )
        mode.drifts(0, t, y, run.env, mode.motion)
        for i in range(count):
            drift, row = mode.motion[_slider(run, i)], starting_at(rows, i * (count + 1))
            if side:
                row[side - 1] = drift + row[count]
            else:
                row[count] = -drift
    _take_side(run, -1)
    for i in range(count):
        row = starting_at(rows, i * (count + 1))
        if of_values:
            row[count] = -mode.motion[run.thresholds + _slider(run, i)]
        mode.shares[i] = row[i]
    # Each side pushes back, so the diagonal is negative, and elimination needs no pivots.
    for i in range(count):
        row = starting_at(rows, i * (count + 1))
        if not row[i] < 1e-9 * min(mode.shares[i], 0.0):
            return False
        for other in range(count):
            target = starting_at(rows, other * (count + 1))
            factor = 0.0 if other == i else target[i] / row[i]
            if factor:
                for j in range(i, count + 1):
                    target[j] -= factor * row[j]
    for i in range(count):
        mode.shares[i] = rows[i * (count + 1) + count] / rows[i * (count + 2)]
    return True


@inner
def _add_differences(run: OdeRun, out: Doubles) -> None:
    """Add to `out` each share times the difference that its upper side makes to the rates.

    What rounding alone leaves of a value or a rate becomes 0, so an empty compartment stays so.
    """
    mode = as_sliding_mode(run.sliding_mode)
    for i in range(run.size):
        moved = 0.0
        for j in range(run.sliding):
            change = mode.shares[j] * (mode.side_rates[(j + 1) * run.size + i] - mode.side_rates[i])
            out[i] += change
            moved += abs(change)
        if abs(out[i]) < 1e-12 * moved:
            out[i] = 0.0


@inner
def _mix(run: OdeRun, t: float, y: Doubles) -> bool:
    """Set the shares, also in `env`, and return whether a mix exists. If not, take the nearer side."""
    mode = as_sliding_mode(run.sliding_mode)
    is_found = _solve_shares(run, t, y, 0)
    for j in range(run.sliding):
        if not is_found:
            mode.shares[j] = 1.0 if mode.motion[_slider(run, j)] > 0.0 else 0.0
        run.env[mode.holds + run.thresholds + _slider(run, j)] = 1.0 + min(max(mode.shares[j], 0.0), 1.0)
    return is_found


def mixed_rates(handle: Any, t: float, y: Doubles, env: Doubles, out: Doubles) -> float:
    """Write the mix of the rates on all sides."""
    run = as_ode_run(handle)
    mode = as_sliding_mode(run.sliding_mode)
    _mix(run, t, y)
    copy_values(mode.side_rates, out, run.size)
    _add_differences(run, out)
    return 0.0


def mixed_margins(handle: Any, t: float, y: Doubles, env: Doubles, out: Doubles) -> float:
    """Write each guard's least margin on any side. A slider's is its share's distance from 0 or 1."""
    run = as_ode_run(handle)
    mode = as_sliding_mode(run.sliding_mode)
    is_found = _mix(run, t, y)
    fill_values(out, 0, run.guards, np.inf)
    for side in range(run.sliding + 1):
        _take_side(run, side)
        mode.plain_margins(0, t, y, run.env, mode.side_values)
        for k in range(run.guards):
            out[k] = min(out[k], mode.side_values[k])
    _take_side(run, -1)
    for j in range(run.sliding):
        out[mode.threshold_guards[_slider(run, j)]] = (
            min(mode.shares[j], 1.0 - mode.shares[j]) if is_found else -1.0
        )
    return 0.0


@inner
def _mixed_values(run: OdeRun, kernel: Kernel, count: int, t: float, y: Doubles, out: Doubles) -> float:
    """Write the mix of the `count` values that a kernel gives on each side. It may read `out[0]`."""
    mode = as_sliding_mode(run.sliding_mode)
    lower, upper, given = mode.side_values, starting_at(mode.side_values, count), out[0]
    _mix(run, t, y)
    for side in range(run.sliding + 1):
        values = upper if side else lower
        values[0] = given
        _take_side(run, side)
        kernel(0, t, y, run.env, values)
        for k in range(count):
            out[k] = out[k] + mode.shares[side - 1] * (upper[k] - lower[k]) if side else lower[k]
    _take_side(run, -1)
    return 0.0


def mixed_watched(handle: Any, t: float, y: Doubles, env: Doubles, out: Doubles) -> float:
    """Write the mix of the values whose peaks are tracked."""
    run = as_ode_run(handle)
    mode = as_sliding_mode(run.sliding_mode)
    return _mixed_values(run, mode.plain_watched, run.peaks, t, y, out)


def mixed_flows(handle: Any, t: float, y: Doubles, env: Doubles, out: Doubles) -> float:
    """Write the mix of what `one_way_flows` gives on each side."""
    run = as_ode_run(handle)
    mode = as_sliding_mode(run.sliding_mode)
    return _mixed_values(run, mode.plain_one_way_flows, as_sign_watch(run.signs).one_way, t, y, out)


def mixed_delayed(handle: Any, t: float, y: Doubles, env: Doubles, out: Doubles) -> float:
    """Write the mix of the present values of all that is delayed."""
    run = as_ode_run(handle)
    mode = as_sliding_mode(run.sliding_mode)
    return _mixed_values(run, mode.plain_delayed, run.lags, t, y, out)


@inner
def _release(run: OdeRun, j: int) -> None:
    """Stop the j-th slider from sliding. The last one takes its place."""
    mode = as_sliding_mode(run.sliding_mode)
    run.env[mode.holds + run.thresholds + _slider(run, j)] = 0.0
    run.sliding -= 1
    mode.sliders[j] = mode.sliders[run.sliding]


@inner
def _release_leaving(run: OdeRun) -> None:
    """Release sliders, the worst first, until all shares lie between 0 and 1."""
    mode = as_sliding_mode(run.sliding_mode)
    while run.sliding:
        _find_sides(run)
        worst = run.sliding - 1
        if _mix(run, run.t, run.y):
            excess = 0.0
            for j in range(run.sliding):
                outside = max(-mode.shares[j], mode.shares[j] - 1.0)
                if outside > excess:
                    worst, excess = j, outside
            if not excess:
                return
        _release(run, worst)


@inner
def _project(run: OdeRun) -> bool:
    """Move the state onto the thresholds, and return whether that was possible.

    It moves by the flows that differ between their sides, so all totals are kept.
    """
    _find_sides(run)
    if not _solve_shares(run, run.t, run.y, 1):
        return False
    _add_differences(run, run.y)
    return True


@inner
def _try_sliding(run: OdeRun, threshold: int) -> None:
    """Let a threshold slide, if both its sides push back."""
    mode = as_sliding_mode(run.sliding_mode)
    if run.sliding == mode.most_sliding:
        return
    copy_values(run.y, mode.unprojected, run.size)
    mode.sliders[run.sliding] = threshold
    run.sliding += 1
    new = run.sliding - 1
    if not (_project(run) and _mix(run, run.t, run.y) and 0.0 <= mode.shares[new] <= 1.0):
        _release(run, new)
        copy_values(mode.unprojected, run.y, run.size)
    elif new and not _are_independent(run):
        run.status = TANGLED


@inner
def _are_independent(run: OdeRun) -> bool:
    """Return whether the sliders' effects on the rates add up. If not, Filippov's mix is not unique."""
    mode = as_sliding_mode(run.sliding_mode)
    holds, found = starting_at(run.env, mode.holds), mode.side_values
    for j in range(run.sliding):
        holds[_slider(run, j)] = _UPPER
    run.refresh(AFTER, run.t, run.y, run.env, run.scratch)
    mode.plain_rates(0, run.t, run.y, run.env, found)
    _take_side(run, -1)
    for i in range(run.size):
        total, size = mode.side_rates[i], abs(mode.side_rates[i])
        for j in range(run.sliding):
            upper = mode.side_rates[(j + 1) * run.size + i]
            total, size = total + (upper - mode.side_rates[i]), size + abs(upper)
        if abs(total - found[i]) > 1e-9 * size:
            return False
    return True


@inner
def _refuse_duplicates(run: OdeRun) -> None:
    """Fail the run if the mix keeps a threshold at 0 that does not slide.

    That threshold is one that does slide, written in another way.
    """
    mode = as_sliding_mode(run.sliding_mode)
    lower, velocity, is_mixed = mode.side_values, starting_at(mode.motion, 2 * run.thresholds), False
    for j in range(run.sliding):
        is_mixed |= 1e-9 < mode.shares[j] < 1.0 - 1e-9
    copy_values(mode.side_rates, velocity, run.size)
    mode.drifts(0, run.t, run.y, run.env, mode.motion)
    copy_values(mode.motion, lower, run.thresholds)
    _add_differences(run, velocity)
    mode.drifts(0, run.t, run.y, run.env, mode.motion)
    if not is_mixed:
        return
    for k in range(run.thresholds):
        trace = 1e-9 * abs(lower[k])
        is_free = run.env[mode.holds + run.thresholds + k] == 0.0
        if (
            is_free
            and abs(mode.motion[k]) < trace
            and abs(mode.motion[run.thresholds + k]) < trace * (1.0 + abs(run.t))
        ):
            run.status, run.culprit = CHATTER, mode.threshold_guards[k]


@inner
def _review_before_events(run: OdeRun) -> None:
    """Decide which thresholds slide from this stop on, and set holds that keep their signs at 0."""
    mode = as_sliding_mode(run.sliding_mode)
    if run.sliding:
        _project(run)
        _release_leaving(run)
    if run.has_switched:
        mode.plain_margins(0, run.t, run.y, run.env, mode.margins)
        for k in range(run.thresholds):
            is_free = run.env[mode.holds + run.thresholds + k] == 0.0
            if is_free and (
                mode.margins[mode.threshold_guards[k]] < 0.0 or mode.threshold_guards[k] == run.culprit
            ):
                _try_sliding(run, k)
        _release_leaving(run)
        if run.sliding and run.thresholds > run.sliding:
            _refuse_duplicates(run)
    fill_values(run.env, mode.holds, mode.holds + run.thresholds, 0.0)
    mode.drifts(0, run.t, run.y, run.env, mode.motion)
    for j in range(run.sliding):
        run.env[mode.holds + _slider(run, j)] = (
            2.0 * abs(mode.motion[run.thresholds + _slider(run, j)]) + 1e-300
        )


@inner
def _review_after_events(run: OdeRun) -> None:
    """Review the sliders after a stop's events, which may have changed the state or the rates."""
    mode = as_sliding_mode(run.sliding_mode)
    mode.drifts(0, run.t, run.y, run.env, mode.motion)
    for j in range(run.sliding - 1, -1, -1):
        if not abs(mode.motion[run.thresholds + _slider(run, j)]) <= run.env[mode.holds + _slider(run, j)]:
            _release(run, j)
    _release_leaving(run)
    for j in range(run.sliding):
        slot = mode.caveat_slots[_slider(run, j)]
        if mode.is_doubtful[_slider(run, j)] and not run.warned_of and (slot < 0 or run.env[slot] != 0.0):
            run.warned_of, run.warned_t = _slider(run, j) + 1, run.t


@inner
def _recover_sliders(run: OdeRun) -> None:
    """Read from `env` which thresholds slide: none for a new member, and any for one that is resumed."""
    mode = as_sliding_mode(run.sliding_mode)
    run.sliding = 0
    for k in range(run.thresholds):
        if run.env[mode.holds + run.thresholds + k] != 0.0:
            mode.sliders[run.sliding] = k
            run.sliding += 1
    if run.sliding:  # a parameter may have been set, which the sides must know of
        run.refresh(run.phase, run.t, run.y, run.env, run.scratch)


def review_thresholds(handle: Any) -> float:
    """Update which thresholds slide at `run.review_moment`, and swap the kernels and the method to match."""
    run = as_ode_run(handle)
    mode = as_sliding_mode(run.sliding_mode)
    if run.review_moment == ON_STARTING:
        _recover_sliders(run)
    was_sliding = run.sliding > 0
    copy_values(starting_at(run.env, run.p_size), _side(run, -1), mode.kept_size)
    if run.review_moment == BEFORE_EVENTS:
        _review_before_events(run)
    elif run.sliding:
        _review_after_events(run)
    if run.sliding:
        run.rates, run.margins, run.watched = mode.mixed_rates, mode.mixed_margins, mode.mixed_watched
        run.one_way_flows, run.delayed = mode.mixed_one_way_flows, mode.mixed_delayed
        # Neither the series nor the Jacobian knows of the mix.
        run.method = run.active_method = EXPLICIT
        if not was_sliding:
            run.order = run.n_unsuited = 0
            run.h = 0.0
    else:
        run.rates, run.margins, run.watched = mode.plain_rates, mode.plain_margins, mode.plain_watched
        run.one_way_flows, run.delayed = mode.plain_one_way_flows, mode.plain_delayed
        if was_sliding:
            run.method = run.given_method
            run.active_method = EXPLICIT if run.method == AUTO else run.method
    return 0.0
