"""Tau-leaping with rates at the estimated midpoint (Gillespie 2001), and binomial draws."""

from typing import Any

import numpy as np

from compartc.runtime.core.operations import slack
from compartc.runtime.core.run import record_stop
from compartc.runtime.core.vectors import copy_values
from compartc.runtime.jit.machine import inner, starting_at
from compartc.runtime.jumps.between_jumps import accumulate, any_condition_moved, note_heights, wait_until
from compartc.runtime.jumps.random import binomial, poisson
from compartc.runtime.jumps.rate_bounds import recompute_sums
from compartc.runtime.jumps.state import (
    JumpRun,
    as_jump_run,
    checked_total,
    goes_on,
    lacks,
    make_jumps,
    refuse_overflow,
)


def leap_to_stop(handle: Any) -> float:
    """Leap until the next stop, or until an event's condition changes. Return 1.

    Where a leap would not pay, it makes a burst of exact jumps.
    """
    run = as_jump_run(handle)
    run.burst = 100 + 2 * run.flow_count
    while run.stop - run.t > slack(run.t) and goes_on(run, run.burst) and record_stop(run):
        run.flow_rates(0, run.t, run.y, run.env, run.rates)
        total = checked_total(run)
        if run.status:
            break
        until = _end_of_leap(run, total, min(run.stop, run.times[run.row]))
        if until == run.t:
            if run.jump(run.handle):
                break
            continue
        began = run.t
        is_due = not wait_until(run, until)
        accumulate(run, run.t, -0.5 * (run.t - began))
        _draw_jumps(run, run.t - began)
        recompute_sums(run)
        accumulate(run, run.t, 0.5 * (run.t - began))  # which makes it the trapezoid rule
        note_heights(run, run.t)
        run.is_stale = 1
        if is_due or (run.has_conditions and any_condition_moved(run, run.t)):
            break
    return 1.0


@inner
def _end_of_leap(run: JumpRun, total: float, limit: float) -> float:
    """Return when the next leap ends, at `limit` or before; or `run.t` if no leap pays.

    No compartment loses, and no rate changes by, more than the share `rtol`.
    """
    net = run.net
    for i in range(run.size):
        run.drift[i] = run.loss[i] = 0.0
    for flow in range(run.flow_count):
        if run.rates[flow] > 0.0 and not lacks(run, flow):
            for k in range(net[flow], net[flow + 1], 2):
                run.drift[net[k]] += run.rates[flow] * net[k + 1]
                run.loss[net[k]] -= run.rates[flow] * min(net[k + 1], 0)
    is_watched = run.rates_drift or run.peaks or run.integral_count
    run.leap = min(2.0 * run.leap, run.longest_step if is_watched else run.end - run.start)
    for i in range(run.size):
        if run.loss[i] * run.leap > run.rtol * run.y[i]:
            run.leap = run.rtol * run.y[i] / run.loss[i]
    while run.leap * total >= 10 + run.flow_count:  # a leap over fewer jumps costs more than making them
        until = limit if limit - run.t <= 1.01 * run.leap else run.t + run.leap
        excess = _excess(run, until - run.t)
        if excess <= 1.0:
            return until
        run.leap = (until - run.t) * (0.9 / excess if excess < 5.0 else 0.2)
    return run.t


@inner
def _excess(run: JumpRun, leap: float) -> float:
    """Set the rates in the middle of a leap, and return their largest change over what is allowed."""
    for i in range(run.size):
        run.expected[i] = run.y[i] + 0.5 * leap * run.drift[i]
    run.flow_rates(0, run.t + 0.5 * leap, run.expected, run.env, run.middle_rates)
    excess = 0.0
    for flow in range(run.flow_count):
        if not np.isfinite(run.middle_rates[flow]):
            return np.inf
        # A change too small to matter lets a rate rise from 0.
        allowed = max(0.5 * run.rtol * run.rates[flow], 4.0 * run.rtol**2 / leap)
        excess = max(excess, abs(run.middle_rates[flow] - run.rates[flow]) / allowed)
    # A leap goes at most half the way to a threshold, so the last jumps before it are exact.
    if run.thresholds:
        run.distances(0, run.t, run.y, run.env, run.distance_values)
        run.distances(
            0, run.t + 0.5 * leap, run.expected, run.env, starting_at(run.distance_values, run.thresholds)
        )
    for k in range(run.thresholds):
        distance, move = (
            run.distance_values[k],
            run.distance_values[run.thresholds + k] - run.distance_values[k],
        )
        if move != 0.0 and distance * move <= 0.0:
            excess = max(excess, 4.0 * abs(move / distance))
    return excess


@inner
def _draw_jumps(run: JumpRun, leap: float) -> None:
    """Draw and apply each flow's jumps in a leap.

    A flow with a source takes a binomial share of what is there, so no count can go below 0.
    """
    net = run.net
    copy_values(run.y, run.expected, run.size)
    for flow in range(run.flow_count):
        mean = leap * run.middle_rates[flow]
        # The jumps that the scarcest source allows: as it is, and had earlier flows drawn their means.
        most = usual = np.inf
        if mean <= 0.0:
            continue
        for k in range(net[flow], net[flow + 1], 2):
            state, taken = net[k], -net[k + 1]
            if taken > 0 and np.floor(run.y[state] / taken) < most:
                most = np.floor(run.y[state] / taken)
                usual = most + (run.expected[state] - run.y[state]) / taken
        mean = min(mean, max(usual, 0.0))
        if mean > 0.0:
            count = poisson(run, mean) if most == np.inf else binomial(run, most, mean / usual)
            make_jumps(net, run.y, flow, count)
            make_jumps(net, run.expected, flow, mean)
    refuse_overflow(run)
