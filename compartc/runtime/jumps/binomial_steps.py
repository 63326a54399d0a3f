"""Stochastic steps of fixed length, in which the ways out of a compartment compete.

This is the Euler-multinomial scheme (Bretó, He, Ionides and King 2009), or in discrete time a chain-binomial
model.
"""

from typing import Any

import numpy as np

from compartc.runtime.core.memory import Doubles, aligned_zeros
from compartc.runtime.core.model import JumpNetwork, Model
from compartc.runtime.core.operations import slack
from compartc.runtime.core.run import BETWEEN_STEPS, copy_row
from compartc.runtime.core.vectors import copy_values, fill_values
from compartc.runtime.jit.primitives import fused, handle_caster, inner, new_struct
from compartc.runtime.jumps.between_jumps import accumulate, any_condition_changed, track_peaks
from compartc.runtime.jumps.counting import LARGEST_COUNT
from compartc.runtime.jumps.random import binomial, poisson
from compartc.runtime.jumps.state import (
    JumpRun,
    as_jump_run,
    check_overflow,
    checked_total,
    count_steps,
    make_jumps,
    note_shortage,
)

# A step is long if the rate of leaving a compartment, times the step, is above this: each stay is then an
# eighth too long. It is long too if a rate rises by this share in a step.
LONGEST_STEP = 0.25
# With fewer expected jumps, a flow does not matter; and its rises are those of chance.
_FEW_FOR_RISK, _FEW_FOR_RISE = 0.1, 100.0
# How many numbers for each flow are in `BinomialSteps.sums`.
STEP_SUMS = 4


class BinomialSteps:
    """The workspace of the steps of fixed length."""

    # The length of a step is `stride / scale`, so that the times of the steps are free of drift.
    stride: float
    scale: float
    is_discrete: int
    # For each state, within a step: its count at the start; how many of those are left; the step times its
    # outflow; and the chance that is left for its further flows, or for staying.
    began: Doubles
    left: Doubles
    losses: Doubles
    chances: Doubles
    # For each flow, over all steps: its expected jumps; those times the risk of leaving the source in the
    # step; and by how many jumps a step its rate has risen. Then its rate in the last step.
    jumps: Doubles
    risks: Doubles
    rises: Doubles
    last_rates: Doubles
    # Those four vectors in one, which is the carry in a member's record.
    sums: Doubles


as_binomial_steps = handle_caster(BinomialSteps)


def new_binomial_steps(model: Model, network: JumpNetwork) -> Any:
    """Return the workspace of the steps for a model. Each advance sets their length."""
    size = len(model.labels)
    sums = np.zeros((STEP_SUMS, network.flows.total))
    return new_struct(
        BinomialSteps,
        is_discrete=model.grid is not None,
        began=aligned_zeros(size),
        left=aligned_zeros(size),
        losses=aligned_zeros(size),
        chances=aligned_zeros(size),
        jumps=sums[0],
        risks=sums[1],
        rises=sums[2],
        last_rates=sums[3],
        sums=sums.reshape(-1),
    )


def step_to_stop(handle: Any) -> float:
    """Take steps until the next stop, or until an event's condition changes. Return 1.

    A stop between two steps cuts that step in two. A row between two steps has the state after the earlier,
    and if that row is the last, the member pauses there.
    """
    run = as_jump_run(handle)
    steps = as_binomial_steps(run.stepping)
    while run.t < run.stop and count_steps(run, 1 + run.flow_count):
        count = np.floor((run.t - run.start) * steps.scale / steps.stride + 1e-9) + 1.0
        until = (run.start * steps.scale + count * steps.stride) / steps.scale
        if until > run.stop - 1e-9 * steps.stride / steps.scale:
            if steps.is_discrete and until > run.stop + slack(until):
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
        _draw_step(run, steps, until - run.t)
        run.t = until
        track_peaks(run, until)
        if run.has_conditions and any_condition_changed(run, until):
            break
    return 1.0


@inner
def is_between_steps(run: JumpRun, t: float) -> bool:
    """Return whether the run has steps of fixed length, and none ends at the time `t`."""
    if not run.stepping:
        return False
    steps = as_binomial_steps(run.stepping)
    count = (t - run.start) * steps.scale / steps.stride
    return abs(count - np.rint(count)) > 1e-9


@fused
def _scarcest_source(run: JumpRun, flow: int, counts: Any) -> int:
    """Return the position in `net` of the flow's source that allows the fewest jumps, or -1."""
    net, scarcest = run.net, -1
    for k in range(net[flow], net[flow + 1], 2):
        if net[k + 1] < 0 and (
            scarcest < 0 or counts[net[k]] * net[scarcest + 1] > counts[net[scarcest]] * net[k + 1]
        ):
            scarcest = k
    return scarcest


@inner
def _draw_step(run: JumpRun, steps: BinomialSteps, h: float) -> None:
    """Draw a multinomial for each compartment, as binomials in turn. Arrivals cannot leave in this step."""
    net = run.net
    began, left, losses = steps.began, steps.left, steps.losses
    copy_values(run.y, began, run.size)
    copy_values(run.y, left, run.size)
    fill_values(losses, 0, run.size, 0.0)
    for flow in range(run.flow_count):
        for k in range(net[flow], net[flow + 1], 2):
            losses[net[k]] -= h * run.rates[flow] * min(net[k + 1], 0)
    fill_values(steps.chances, 0, run.size, 1.0)
    jumps, risks, rises, last_rates = steps.jumps, steps.risks, steps.rises, steps.last_rates
    for flow in range(run.flow_count):
        rate = run.rates[flow]
        if not rate:
            continue
        mean = h * rate
        k = _scarcest_source(run, flow, began)
        if rate > last_rates[flow]:
            rises[flow] += h * (rate - last_rates[flow])
        last_rates[flow] = rate
        if k < 0:
            jumps[flow] += mean
            make_jumps(net, run.y, flow, poisson(run, min(mean, LARGEST_COUNT)))
            continue
        source, taken = net[k], -net[k + 1]
        risk = losses[source] / began[source]
        if began[source] < taken or (steps.is_discrete and risk > 1.0 + 1e-9):
            note_shortage(run, int(source), flow, -1)
        chance_to_leave = min(risk, 1.0) if steps.is_discrete else -np.expm1(-risk)
        chance = chance_to_leave * (mean * taken / losses[source])
        if began[source]:
            expected = chance * began[source] / taken
            jumps[flow] += expected
            risks[flow] += expected * risk
        share = chance / steps.chances[source] if chance < (1.0 - 1e-12) * steps.chances[source] else 1.0
        count = binomial(run, np.floor(left[source] / taken), share)
        scarcest = _scarcest_source(run, flow, left)
        count = min(count, np.floor(left[net[scarcest]] / -net[scarcest + 1]))
        make_jumps(net, run.y, flow, count)
        for j in range(net[flow], net[flow + 1], 2):
            if net[j + 1] < 0 and began[net[j]]:
                left[net[j]] += count * net[j + 1]
                steps.chances[net[j]] += chance * (began[source] * net[j + 1]) / (taken * began[net[j]])
    check_overflow(run)


@inner
def reset_step_sums(run: JumpRun, steps: BinomialSteps) -> None:
    """Reset the sums by which `flag_long_steps` measures the length of the steps."""
    fill_values(steps.sums, 0, STEP_SUMS * run.flow_count, 0.0)
    forget_rates(run)


@fused
def forget_rates(run: JumpRun) -> None:
    """Forget the rates of the last step, if the run has steps. What changes at a stop is no error of one."""
    if run.stepping:
        fill_values(as_binomial_steps(run.stepping).last_rates, 0, run.flow_count, np.inf)


@inner
def flag_long_steps(run: JumpRun, steps: BinomialSteps) -> None:
    """Set `run.warned_of` to the flow for which the steps were longest, if they were long.

    Both measures are means over the flow's jumps, so a few steps of a nearly empty compartment do not count.
    """
    if steps.is_discrete:  # the steps are the model itself
        return
    worst = LONGEST_STEP * (1.0 + 1e-9)
    for flow in range(run.flow_count):
        jumps = steps.jumps[flow]
        risk = steps.risks[flow] / jumps if jumps > _FEW_FOR_RISK else 0.0
        rise = steps.rises[flow] / jumps if jumps > _FEW_FOR_RISE else 0.0
        if max(risk, rise) > worst:
            worst, run.warned_of = max(risk, rise), flow + 1
