"""Motion along thresholds that both sides push towards, as Filippov defines it.

The rates are a mix of those on the two sides, such that each threshold's value stays at 0. Side 0 is the
lower one of all that slide, and side j + 1 differs from it in the j-th. While any slide, the run's kernels
are replaced by the mixed ones here. A threshold's share is the weight of its upper side in the mix, and its
drift is how fast its value changes.
"""

from typing import Any

import numpy as np

from compartc.runtime.core.memory import Doubles, Kernel
from compartc.runtime.core.model import Model
from compartc.runtime.core.operations import AFTER
from compartc.runtime.core.run import CHATTER, TANGLED, kernels_of
from compartc.runtime.core.vectors import copy_values, fill_values
from compartc.runtime.jit.machine import fused, inner, kernel_pointer, method_pointer, starting_at
from compartc.runtime.ode.state import EXPLICIT, STIFF, OdeRun, as_ode_run, stop_sliding

# The holds that force a threshold's comparisons to one side.
_LOWER, _UPPER = -1.0, -2.0
_MOST_AT_ONCE = 128


def sliding(model: Model) -> tuple[dict[str, Any], dict[str, int]]:
    """Return the fields that runs with thresholds share, and the sizes of their own vectors."""
    assert model.thresholds
    guards = np.concatenate([np.arange(*span) for span in model.thresholds.guards])
    most = min(len(guards), _MOST_AT_ONCE)
    size = len(model.labels)
    kept = model.thresholds.kept_end - model.p_size
    plain = kernels_of(model, "margins", "watched", "one_way_flows", "delayed")
    plain["rates"] = kernel_pointer(model.kernels["rates"], model.arithmetic)
    mixed = {
        "rates": mixed_rates,
        "margins": mixed_margins,
        "watched": mixed_watched,
        "one_way_flows": mixed_flows,
        "delayed": mixed_delayed,
    }
    doubts = [model.thresholds.doubts.get(model.guards.holding(k)) for k in guards]
    common = {
        **kernels_of(model, "drifts"),
        **{f"plain_{name}": kernel for name, kernel in plain.items()},
        **{f"mixed_{name}": kernel_pointer(mixed[name]) for name in plain},
        "slide": method_pointer(review_thresholds),
        "rates": plain["rates"],
        "thresholds": len(guards),
        "threshold_guards": guards,
        "is_doubtful": np.array([doubt is not None for doubt in doubts], np.int64),
        "doubt_slots": np.array([doubt[2] if doubt else -1 for doubt in doubts], np.int64),
        "most_sliding": most,
        "holds": model.thresholds.holds,
        "kept_size": kept,
    }
    widest = max(size, model.guards.total, len(model.peaks), len(model.one_way), model.delays.total)
    own = {
        "sliders": most,
        "sides": (most + 2) * kept,
        "side_rates": (most + 1) * size,
        "side_values": 2 * widest,
        "motion": 2 * len(guards) + size,
        "equations": (most + 1) ** 2,
        "shares": most,
        "unprojected": size,
    }
    return common, own


@fused
def _side(run: OdeRun, j: int) -> Doubles:
    """Return the switches and constants of side j. Side -1 is the run's own, on the thresholds."""
    return starting_at(run.sides, (j + 1) * run.kept_size)


@fused
def _take_side(run: OdeRun, j: int) -> None:
    """Load the switches and constants of side j into `env`."""
    copy_values(_side(run, j), starting_at(run.env, run.p_size), run.kept_size)


@fused
def _slider(run: OdeRun, j: int) -> int:
    """Return the number of the j-th threshold that slides."""
    return int(run.sliders[j])


@inner
def _find_sides(run: OdeRun) -> None:
    """Work out and store the switches and constants of each side. This overwrites `run.shares`."""
    kept, holds = starting_at(run.env, run.p_size), starting_at(run.env, run.holds)
    for j in range(run.sliding):
        run.shares[j] = holds[_slider(run, j)]
    for side in range(run.sliding + 1):
        for j in range(run.sliding):
            holds[_slider(run, j)] = _UPPER if j + 1 == side else _LOWER
        _take_side(run, -1)
        run.refresh(AFTER, run.t, run.y, run.env, run.scratch)
        copy_values(kept, _side(run, side), run.kept_size)
    for j in range(run.sliding):
        holds[_slider(run, j)] = run.shares[j]
    _take_side(run, -1)


@inner
def _solve_shares(run: OdeRun, t: float, y: Doubles, of_values: int) -> bool:
    """Set the rates on each side, and solve for the shares that cancel each threshold's drift.

    With `of_values`, they cancel its value instead. Return False if no shares do.
    """
    count, size, rows = run.sliding, run.size, run.equations
    for side in range(count + 1):
        _take_side(run, side)
        run.plain_rates(0, t, y, run.env, starting_at(run.motion, 2 * run.thresholds))
        copy_values(
            starting_at(run.motion, 2 * run.thresholds), starting_at(run.side_rates, side * size), size
        )
        run.drifts(0, t, y, run.env, run.motion)
        for i in range(count):
            drift, row = run.motion[_slider(run, i)], starting_at(rows, i * (count + 1))
            if side:
                row[side - 1] = drift + row[count]
            else:
                row[count] = -drift
    _take_side(run, -1)
    for i in range(count):
        row = starting_at(rows, i * (count + 1))
        if of_values:
            row[count] = -run.motion[run.thresholds + _slider(run, i)]
        run.shares[i] = row[i]
    # Each side pushes back, so the diagonal is negative, and elimination needs no pivots.
    for i in range(count):
        row = starting_at(rows, i * (count + 1))
        if not row[i] < 1e-9 * min(run.shares[i], 0.0):
            return False
        for other in range(count):
            target = starting_at(rows, other * (count + 1))
            factor = 0.0 if other == i else target[i] / row[i]
            if factor:
                for j in range(i, count + 1):
                    target[j] -= factor * row[j]
    for i in range(count):
        run.shares[i] = rows[i * (count + 1) + count] / rows[i * (count + 2)]
    return True


@inner
def _add_differences(run: OdeRun, out: Doubles) -> None:
    """Add to `out` each share times the difference that its upper side makes to the rates.

    What rounding alone leaves of a value or a rate becomes 0, so an empty compartment stays so.
    """
    for i in range(run.size):
        moved = 0.0
        for j in range(run.sliding):
            change = run.shares[j] * (run.side_rates[(j + 1) * run.size + i] - run.side_rates[i])
            out[i] += change
            moved += abs(change)
        if abs(out[i]) < 1e-12 * moved:
            out[i] = 0.0


@inner
def _mix(run: OdeRun, t: float, y: Doubles) -> bool:
    """Set the shares, also in `env`, and return whether a mix exists. If not, take the nearer side."""
    is_found = _solve_shares(run, t, y, 0)
    for j in range(run.sliding):
        if not is_found:
            run.shares[j] = 1.0 if run.motion[_slider(run, j)] > 0.0 else 0.0
        run.env[run.holds + run.thresholds + _slider(run, j)] = 1.0 + min(max(run.shares[j], 0.0), 1.0)
    return is_found


def mixed_rates(handle: Any, t: float, y: Doubles, env: Doubles, out: Doubles) -> float:
    run = as_ode_run(handle)
    _mix(run, t, y)
    copy_values(run.side_rates, out, run.size)
    _add_differences(run, out)
    return 0.0


def mixed_margins(handle: Any, t: float, y: Doubles, env: Doubles, out: Doubles) -> float:
    """Write each guard's least margin on any side. A slider's is its share's distance from 0 or 1."""
    run = as_ode_run(handle)
    is_found = _mix(run, t, y)
    fill_values(out, 0, run.guards, np.inf)
    for side in range(run.sliding + 1):
        _take_side(run, side)
        run.plain_margins(0, t, y, run.env, run.side_values)
        for k in range(run.guards):
            out[k] = min(out[k], run.side_values[k])
    _take_side(run, -1)
    for j in range(run.sliding):
        out[run.threshold_guards[_slider(run, j)]] = (
            min(run.shares[j], 1.0 - run.shares[j]) if is_found else -1.0
        )
    return 0.0


@inner
def _mixed_values(run: OdeRun, kernel: Kernel, count: int, t: float, y: Doubles, out: Doubles) -> float:
    """Write the mix of the `count` values that a kernel gives on each side. It may read `out[0]`."""
    lower, upper, given = run.side_values, starting_at(run.side_values, count), out[0]
    _mix(run, t, y)
    for side in range(run.sliding + 1):
        values = upper if side else lower
        values[0] = given
        _take_side(run, side)
        kernel(0, t, y, run.env, values)
        for k in range(count):
            out[k] = out[k] + run.shares[side - 1] * (upper[k] - lower[k]) if side else lower[k]
    _take_side(run, -1)
    return 0.0


def mixed_watched(handle: Any, t: float, y: Doubles, env: Doubles, out: Doubles) -> float:
    run = as_ode_run(handle)
    return _mixed_values(run, run.plain_watched, run.peaks, t, y, out)


def mixed_flows(handle: Any, t: float, y: Doubles, env: Doubles, out: Doubles) -> float:
    run = as_ode_run(handle)
    return _mixed_values(run, run.plain_one_way_flows, run.one_way, t, y, out)


def mixed_delayed(handle: Any, t: float, y: Doubles, env: Doubles, out: Doubles) -> float:
    run = as_ode_run(handle)
    return _mixed_values(run, run.plain_delayed, run.lags, t, y, out)


@inner
def _release(run: OdeRun, j: int) -> None:
    """Stop the j-th slider from sliding. The last one takes its place."""
    run.env[run.holds + run.thresholds + _slider(run, j)] = 0.0
    run.sliding -= 1
    run.sliders[j] = run.sliders[run.sliding]


@inner
def _release_those_that_leave(run: OdeRun) -> None:
    """Release sliders, the worst first, until all shares lie between 0 and 1."""
    while run.sliding:
        _find_sides(run)
        worst = run.sliding - 1
        if _mix(run, run.t, run.y):
            excess = 0.0
            for j in range(run.sliding):
                outside = max(-run.shares[j], run.shares[j] - 1.0)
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
    if run.sliding == run.most_sliding:
        return
    copy_values(run.y, run.unprojected, run.size)
    run.sliders[run.sliding] = threshold
    run.sliding += 1
    new = run.sliding - 1
    if not (_project(run) and _mix(run, run.t, run.y) and 0.0 <= run.shares[new] <= 1.0):
        _release(run, new)
        copy_values(run.unprojected, run.y, run.size)
    elif new and not _are_independent(run):
        run.status = TANGLED


@inner
def _are_independent(run: OdeRun) -> bool:
    """Return whether the sliders' effects on the rates add up. If not, Filippov's mix is not unique."""
    holds, found = starting_at(run.env, run.holds), run.side_values
    for j in range(run.sliding):
        holds[_slider(run, j)] = _UPPER
    run.refresh(AFTER, run.t, run.y, run.env, run.scratch)
    run.plain_rates(0, run.t, run.y, run.env, found)
    _take_side(run, -1)
    for i in range(run.size):
        total, size = run.side_rates[i], abs(run.side_rates[i])
        for j in range(run.sliding):
            upper = run.side_rates[(j + 1) * run.size + i]
            total, size = total + (upper - run.side_rates[i]), size + abs(upper)
        if abs(total - found[i]) > 1e-9 * size:
            return False
    return True


@inner
def _refuse_duplicates(run: OdeRun) -> None:
    """Fail the run if the mix keeps a threshold at 0 that does not slide.

    That threshold is one that does slide, written in another way.
    """
    lower, velocity, is_mixed = run.side_values, starting_at(run.motion, 2 * run.thresholds), False
    for j in range(run.sliding):
        is_mixed |= 1e-9 < run.shares[j] < 1.0 - 1e-9
    copy_values(run.side_rates, velocity, run.size)
    run.drifts(0, run.t, run.y, run.env, run.motion)
    copy_values(run.motion, lower, run.thresholds)
    _add_differences(run, velocity)
    run.drifts(0, run.t, run.y, run.env, run.motion)
    if not is_mixed:
        return
    for k in range(run.thresholds):
        trace = 1e-9 * abs(lower[k])
        is_free = run.env[run.holds + run.thresholds + k] == 0.0
        if (
            is_free
            and abs(run.motion[k]) < trace
            and abs(run.motion[run.thresholds + k]) < trace * (1.0 + abs(run.t))
        ):
            run.status, run.culprit = CHATTER, run.threshold_guards[k]


@inner
def _before_stop(run: OdeRun) -> None:
    """Decide which thresholds slide from this stop on, and set holds that keep their signs at 0."""
    if run.sliding:
        _project(run)
        _release_those_that_leave(run)
    if run.has_switched:
        run.plain_margins(0, run.t, run.y, run.env, run.samples)
        for k in range(run.thresholds):
            is_free = run.env[run.holds + run.thresholds + k] == 0.0
            if is_free and (
                run.samples[run.threshold_guards[k]] < 0.0 or run.threshold_guards[k] == run.culprit
            ):
                _try_sliding(run, k)
        _release_those_that_leave(run)
        if run.sliding and run.thresholds > run.sliding:
            _refuse_duplicates(run)
    fill_values(run.env, run.holds, run.holds + run.thresholds, 0.0)
    run.drifts(0, run.t, run.y, run.env, run.motion)
    for j in range(run.sliding):
        run.env[run.holds + _slider(run, j)] = (
            2.0 * abs(run.motion[run.thresholds + _slider(run, j)]) + 1e-300
        )


@inner
def _after_stop(run: OdeRun) -> None:
    """Review the sliders after a stop's events, which may have changed the state or the rates."""
    run.drifts(0, run.t, run.y, run.env, run.motion)
    for j in range(run.sliding - 1, -1, -1):
        if not abs(run.motion[run.thresholds + _slider(run, j)]) <= run.env[run.holds + _slider(run, j)]:
            _release(run, j)
    _release_those_that_leave(run)
    for j in range(run.sliding):
        slot = run.doubt_slots[_slider(run, j)]
        if run.is_doubtful[_slider(run, j)] and not run.caution and (slot < 0 or run.env[slot] != 0.0):
            run.caution, run.caution_t = _slider(run, j) + 1, run.t


def review_thresholds(handle: Any) -> float:
    """Update which thresholds slide, and swap the run's kernels and method to match.

    It is called before a stop is settled, and again after it.
    """
    run = as_ode_run(handle)
    was_sliding = run.sliding > 0
    copy_values(starting_at(run.env, run.p_size), _side(run, -1), run.kept_size)
    if run.is_settled:
        _after_stop(run)
    else:
        _before_stop(run)
    if run.sliding and not was_sliding:
        run.rates, run.margins, run.watched = run.mixed_rates, run.mixed_margins, run.mixed_watched
        run.one_way_flows, run.delayed = run.mixed_one_way_flows, run.mixed_delayed
        # Neither the series nor the Jacobian knows of the mix.
        run.method = EXPLICIT
        run.stiff = run.order = run.n_unsuited = 0
        run.h = 0.0
    elif was_sliding and not run.sliding:
        stop_sliding(run)
        run.method, run.stiff = run.given_method, run.given_method == STIFF
    return 0.0
