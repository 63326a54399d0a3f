"""Tau-leaping with rates at the estimated midpoint (Gillespie 2001), and binomial draws."""

from typing import Any

import numpy as np

from compartc.runtime.core.memory import Doubles, Kernel, aligned_zeros
from compartc.runtime.core.model import JumpNetwork, Model
from compartc.runtime.core.operations import slack
from compartc.runtime.core.run import kernels_of, record_stop
from compartc.runtime.core.vectors import copy_values
from compartc.runtime.jit.primitives import handle_caster, inner, new_struct, starting_at
from compartc.runtime.jumps.between_jumps import accumulate, any_condition_changed, track_peaks, wait_until
from compartc.runtime.jumps.random import binomial, poisson
from compartc.runtime.jumps.rate_bounds import recompute_sums
from compartc.runtime.jumps.state import (
    JumpRun,
    as_jump_run,
    check_overflow,
    checked_total,
    count_steps,
    make_jumps,
    would_overdraw,
)


class TauLeaping:
    """The workspace of tau-leaping."""

    # The length of the last leap.
    length: float
    # For each state: its mean rate of change, the rate at which it loses, and its expected value in a leap.
    drift: Doubles
    loss: Doubles
    expected: Doubles
    # Each flow's rate in the middle of the leap.
    middle_rates: Doubles
    # How far each threshold is at the start of the leap, and then in its middle.
    thresholds: int
    distances: Kernel
    distance_values: Doubles


as_tau_leaping = handle_caster(TauLeaping)


def new_tau_leaping(model: Model, network: JumpNetwork) -> Any:
    """Return the workspace of tau-leaping for a model."""
    size = len(model.labels)
    return new_struct(
        TauLeaping,
        **kernels_of(model, "distances"),
        drift=aligned_zeros(size),
        loss=aligned_zeros(size),
        expected=aligned_zeros(size),
        middle_rates=aligned_zeros(network.flows.total),
        thresholds=network.thresholds,
        distance_values=aligned_zeros(2 * network.thresholds),
    )


def leap_to_stop(handle: Any) -> float:
    """Leap until the next stop, or until an event's condition changes. Return 1.

    Where a leap would not pay, it makes a burst of exact jumps.
    """
    run = as_jump_run(handle)
    leaping = as_tau_leaping(run.leaping)
    run.burst = 100 + 2 * run.flow_count
    while run.stop - run.t > slack(run.t) and count_steps(run, run.burst) and record_stop(run):
        run.flow_rates(0, run.t, run.y, run.env, run.rates)
        total = checked_total(run)
        if run.status:
            break
        until = _end_of_leap(run, leaping, total, min(run.stop, run.times[run.row]))
        if until == run.t:
            if run.jump(run.handle):
                break
            continue
        began = run.t
        is_due = not wait_until(run, until)
        accumulate(run, run.t, -0.5 * (run.t - began))
        _draw_jumps(run, leaping, run.t - began)
        recompute_sums(run)
        accumulate(run, run.t, 0.5 * (run.t - began))  # which makes it the trapezoid rule
        track_peaks(run, run.t)
        run.is_stale = 1
        if is_due or (run.has_conditions and any_condition_changed(run, run.t)):
            break
    return 1.0


@inner
def _end_of_leap(run: JumpRun, leaping: TauLeaping, total: float, limit: float) -> float:
    """Return when the next leap ends, at `limit` or before; or `run.t` if no leap pays.

    No compartment loses, and no rate changes by, more than the share `rtol`.
    """
    net = run.net
    for i in range(run.size):
        leaping.drift[i] = leaping.loss[i] = 0.0
    for flow in range(run.flow_count):
        if run.rates[flow] > 0.0 and not would_overdraw(run, flow):
            for k in range(net[flow], net[flow + 1], 2):
                leaping.drift[net[k]] += run.rates[flow] * net[k + 1]
                leaping.loss[net[k]] -= run.rates[flow] * min(net[k + 1], 0)
    is_watched = run.rates_drift or run.peaks or run.integral_count
    leaping.length = min(2.0 * leaping.length, run.longest_step if is_watched else run.end - run.start)
    for i in range(run.size):
        if leaping.loss[i] * leaping.length > run.rtol * run.y[i]:
            leaping.length = run.rtol * run.y[i] / leaping.loss[i]
    while (
        leaping.length * total >= 10 + run.flow_count
    ):  # a leap over fewer jumps costs more than making them
        until = limit if limit - run.t <= 1.01 * leaping.length else run.t + leaping.length
        error = _leap_error(run, leaping, until - run.t)
        if error <= 1.0:
            return until
        leaping.length = (until - run.t) * (0.9 / error if error < 5.0 else 0.2)
    return run.t


@inner
def _leap_error(run: JumpRun, leaping: TauLeaping, leap: float) -> float:
    """Set the rates in the middle of a leap, and return their largest change over what is allowed."""
    for i in range(run.size):
        leaping.expected[i] = run.y[i] + 0.5 * leap * leaping.drift[i]
    run.flow_rates(0, run.t + 0.5 * leap, leaping.expected, run.env, leaping.middle_rates)
    error = 0.0
    for flow in range(run.flow_count):
        if not np.isfinite(leaping.middle_rates[flow]):
            return np.inf
        # A change too small to matter lets a rate rise from 0.
        allowed = max(0.5 * run.rtol * run.rates[flow], 4.0 * run.rtol**2 / leap)
        error = max(error, abs(leaping.middle_rates[flow] - run.rates[flow]) / allowed)
    # A leap goes at most half the way to a threshold, so the last jumps before it are exact.
    now, midway = leaping.distance_values, starting_at(leaping.distance_values, leaping.thresholds)
    if leaping.thresholds:
        leaping.distances(0, run.t, run.y, run.env, now)
        leaping.distances(0, run.t + 0.5 * leap, leaping.expected, run.env, midway)
    for k in range(leaping.thresholds):
        distance, move = now[k], midway[k] - now[k]
        if move != 0.0 and distance * move <= 0.0:
            error = max(error, 4.0 * abs(move / distance))
    return error


@inner
def _draw_jumps(run: JumpRun, leaping: TauLeaping, leap: float) -> None:
    """Draw and apply each flow's jumps in a leap.

    A flow with a source takes a binomial share of what is there, so no count can go below 0.
    """
    net = run.net
    copy_values(run.y, leaping.expected, run.size)
    for flow in range(run.flow_count):
        mean = leap * leaping.middle_rates[flow]
        # The jumps that the scarcest source allows: as it is, and had earlier flows drawn their means.
        most = usual = np.inf
        if mean <= 0.0:
            continue
        for k in range(net[flow], net[flow + 1], 2):
            state, taken = net[k], -net[k + 1]
            if taken > 0 and np.floor(run.y[state] / taken) < most:
                most = np.floor(run.y[state] / taken)
                usual = most + (leaping.expected[state] - run.y[state]) / taken
        mean = min(mean, max(usual, 0.0))
        if mean > 0.0:
            count = poisson(run, mean) if most == np.inf else binomial(run, most, mean / usual)
            make_jumps(net, run.y, flow, count)
            make_jumps(net, leaping.expected, flow, mean)
    check_overflow(run)
