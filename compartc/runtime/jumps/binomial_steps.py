"""Stochastic steps of fixed length, in which the ways out of a compartment compete.

This is the Euler-multinomial scheme, or in discrete time a chain-binomial model.
"""

from typing import Any

import numpy as np

from compartc.runtime.core.operations import slack
from compartc.runtime.core.run import BETWEEN_STEPS, copy_row
from compartc.runtime.core.vectors import copy_values, fill_values
from compartc.runtime.jit.machine import inner
from compartc.runtime.jumps.between_jumps import accumulate, any_condition_moved, note_heights
from compartc.runtime.jumps.counting import LARGEST_COUNT
from compartc.runtime.jumps.random import binomial, poisson
from compartc.runtime.jumps.state import (
    STEP_SUMS,
    JumpRun,
    as_jump_run,
    checked_total,
    goes_on,
    make_jumps,
    note_lack,
    refuse_overflow,
)

# A step is long if the rate of leaving a compartment, times the step, is above this: each stay is then an
# eighth too long. It is long too if a rate rises by this share in a step.
LONGEST_STEP = 0.25
# With fewer expected jumps, a flow does not matter; and its rises are those of chance.
_FEW_FOR_RISK, _FEW_FOR_RISE = 0.1, 100.0


def step_to_stop(handle: Any) -> float:
    """Take steps until the next stop, or until an event's condition changes. Return 1.

    A stop between two steps cuts that step in two. A row between two steps has the state after the earlier,
    and if that row is the last, the member pauses there.
    """
    run = as_jump_run(handle)
    while run.t < run.stop and goes_on(run, 1 + run.flow_count):
        count = np.floor((run.t - run.start) * run.dt_scale / run.dt_stride + 1e-9) + 1.0
        until = (run.start * run.dt_scale + count * run.dt_stride) / run.dt_scale
        if until > run.stop - 1e-9 * run.dt_stride / run.dt_scale:
            if run.is_discrete and until > run.stop + slack(until):
                run.status, run.t = BETWEEN_STEPS, run.stop
                break
            until = run.stop
        while run.row < run.row_count and run.times[run.row] < until - slack(until):
            copy_row(run)
        if run.row == run.row_count:
            break
        run.flow_rates(0, run.t, run.y, run.env, run.rates)
        checked_total(run)
        if run.status:
            break
        accumulate(run, run.t, until - run.t)
        _draw_step(run, until - run.t)
        run.t = until
        note_heights(run, until)
        if run.has_conditions and any_condition_moved(run, until):
            break
    return 1.0


@inner
def is_between_steps(run: JumpRun, t: float) -> bool:
    """Return whether the run has steps of fixed length, and none ends at the time `t`."""
    if not run.dt_stride:
        return False
    count = (t - run.start) * run.dt_scale / run.dt_stride
    return abs(count - np.rint(count)) > 1e-9


@inner
def _scarcest(run: JumpRun, flow: int, counts: Any) -> int:
    """Return the position in `net` of the flow's source that allows the fewest jumps, or -1."""
    net, scarcest = run.net, -1
    for k in range(net[flow], net[flow + 1], 2):
        if net[k + 1] < 0 and (
            scarcest < 0 or counts[net[k]] * net[scarcest + 1] > counts[net[scarcest]] * net[k + 1]
        ):
            scarcest = k
    return scarcest


@inner
def _draw_step(run: JumpRun, h: float) -> None:
    """Draw a multinomial for each compartment, as binomials in turn. Arrivals cannot leave in this step."""
    net = run.net
    # These vectors are borrowed from the leaps: the counts at the start, who is left, and h * outflow.
    began, left, losses = run.expected, run.drift, run.loss
    copy_values(run.y, began, run.size)
    copy_values(run.y, left, run.size)
    fill_values(losses, 0, run.size, 0.0)
    for flow in range(run.flow_count):
        for k in range(net[flow], net[flow + 1], 2):
            losses[net[k]] -= h * run.rates[flow] * min(net[k + 1], 0)
    # The chance that is left for a compartment's further flows, or for staying.
    fill_values(run.chances, 0, run.size, 1.0)
    for flow in range(run.flow_count):
        if not run.rates[flow]:
            continue
        mean = h * run.rates[flow]
        k = _scarcest(run, flow, began)
        run.step_rises[flow] += h * max(run.rates[flow] - run.last_rates[flow], 0.0)
        run.last_rates[flow] = run.rates[flow]
        if k < 0:
            run.step_jumps[flow] += mean
            make_jumps(net, run.y, flow, poisson(run, min(mean, LARGEST_COUNT)))
            continue
        source, taken = net[k], -net[k + 1]
        risk = losses[source] / began[source]
        if began[source] < taken or (run.is_discrete and risk > 1.0 + 1e-9):
            note_lack(run, int(source), flow, -1)
        chance_to_leave = min(risk, 1.0) if run.is_discrete else -np.expm1(-risk)
        chance = chance_to_leave * (mean * taken / losses[source])
        if began[source]:
            expected = chance * began[source] / taken
            run.step_jumps[flow] += expected
            run.step_risks[flow] += expected * risk
        share = chance / run.chances[source] if chance < (1.0 - 1e-12) * run.chances[source] else 1.0
        count = binomial(run, np.floor(left[source] / taken), share)
        scarcest = _scarcest(run, flow, left)
        count = min(count, np.floor(left[net[scarcest]] / -net[scarcest + 1]))
        make_jumps(net, run.y, flow, count)
        for j in range(net[flow], net[flow + 1], 2):
            if net[j + 1] < 0 and began[net[j]]:
                left[net[j]] += count * net[j + 1]
                run.chances[net[j]] += chance * (began[source] * net[j + 1]) / (taken * began[net[j]])
    refuse_overflow(run)


@inner
def forget_steps(run: JumpRun) -> None:
    """Reset the sums by which `judge_steps` measures the length of the steps."""
    fill_values(run.step_sums, 0, STEP_SUMS * run.flow_count, 0.0)
    forget_rates(run)


@inner
def forget_rates(run: JumpRun) -> None:
    """Forget the rates of the last step. What changes at a stop is no error of a step."""
    if run.dt_stride:
        fill_values(run.last_rates, 0, run.flow_count, np.inf)


@inner
def judge_steps(run: JumpRun) -> None:
    """Set `run.caution` to the flow for which the steps were longest, if they were long.

    Both measures are means over the flow's jumps, so a few steps of a nearly empty compartment do not count.
    """
    worst = LONGEST_STEP * (1.0 + 1e-9)
    for flow in range(run.flow_count):
        jumps = run.step_jumps[flow]
        risk = run.step_risks[flow] / jumps if jumps > _FEW_FOR_RISK else 0.0
        rise = run.step_rises[flow] / jumps if jumps > _FEW_FOR_RISE else 0.0
        if max(risk, rise) > worst:
            worst, run.caution = max(risk, rise), flow + 1
