"""Stochastic steps of fixed length, in which the ways out of a compartment compete.

This is the Euler-multinomial scheme (Bretó, He, Ionides and King 2009), or in discrete time a chain-binomial
model.
"""

from typing import Any

import numpy as np

from compartc.runtime.core.memory import Doubles, Ints, aligned_zeros
from compartc.runtime.core.model import JumpNetwork, Model
from compartc.runtime.core.operations import slack
from compartc.runtime.core.run import BETWEEN_STEPS, copy_row
from compartc.runtime.core.vectors import fill_values
from compartc.runtime.jit.primitives import fused, handle_caster, inner, new_struct
from compartc.runtime.jumps.between_jumps import accumulate, any_condition_changed, track_peaks
from compartc.runtime.jumps.counting import LARGEST_COUNT
from compartc.runtime.jumps.random import INVERSION_LIMIT, binomial, binomial_by_inversion, poisson
from compartc.runtime.jumps.state import (
    JumpRun,
    adjacency_lists,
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
    # For each flow: its source if the flow is a sole exit (see `_sole_sources`), or -1. Whether any is not.
    sole_sources: Ints
    has_multinomials: int
    # For each flow, within a step: the position in `net` of its scarcest source, or -1 if it has none; and
    # the p of its binomial. For a sole exit also p / (1 - p), and the chance of a count of 0 if the
    # count is to be drawn by inversion from there, or else 0.
    scarcest: Ints
    shares: Doubles
    odds: Doubles
    chances_of_none: Doubles
    # For each state, within a step: how many are left of those that it began with; the step times its
    # outflow; and the chance that is left for its further flows, or for staying.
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
    size, flows = len(model.labels), network.flows.total
    sums = np.zeros((STEP_SUMS, flows))
    sole_sources = _sole_sources(model, network)
    return new_struct(
        BinomialSteps,
        is_discrete=model.grid is not None,
        sole_sources=sole_sources,
        has_multinomials=bool((sole_sources < 0).any()),
        scarcest=np.full(flows, -1, dtype=np.int64),
        shares=aligned_zeros(flows),
        odds=aligned_zeros(flows),
        chances_of_none=aligned_zeros(flows),
        left=aligned_zeros(size),
        losses=aligned_zeros(size),
        chances=aligned_zeros(size),
        jumps=sums[0],
        risks=sums[1],
        rises=sums[2],
        last_rates=sums[3],
        sums=sums.reshape(-1),
    )


def _sole_sources(model: Model, network: JumpNetwork) -> Ints:
    """Return the source of each flow that is a sole exit, and -1 for the others.

    A sole exit takes one at a time from one compartment, from which no other flow takes, in continuous time.
    """
    flow_count = network.flows.total
    sources = np.full(flow_count, -1, dtype=np.int64)
    if model.grid is not None:
        return sources
    net = adjacency_lists(network)
    states, changes = net[net[0] : net[flow_count]].reshape(-1, 2).T
    flows = np.repeat(np.arange(flow_count), np.diff(net[: flow_count + 1]) // 2)
    is_taken = changes < 0
    flows, states, changes = flows[is_taken], states[is_taken], changes[is_taken]
    is_sole = (changes == -1) & (np.bincount(flows)[flows] == 1) & (np.bincount(states)[states] == 1)
    sources[flows[is_sole]] = states[is_sole]
    return sources


def step_to_stop(handle: Any) -> float:
    """Take steps until the next stop, or until an event's condition changes. Return 1.

    A stop between two steps cuts that step in two. A row between two steps has the state after the earlier,
    and if that row is the last, the member pauses there.
    """
    run = as_jump_run(handle)
    steps = as_binomial_steps(run.stepping)
    count = np.floor((run.t - run.start) * steps.scale / steps.stride + 1e-9)
    margin = 1e-9 * steps.stride / steps.scale
    while run.t < run.stop and count_steps(run, 1 + run.flow_count):
        count += 1.0
        until = (run.start * steps.scale + count * steps.stride) / steps.scale
        if until > run.stop - margin:
            if steps.is_discrete and until > run.stop + slack(until):
                run.status, run.t = BETWEEN_STEPS, run.stop
                break
            until = run.stop
        while run.row < run.row_count and run.times[run.row] < until - slack(until):
            copy_row(run)
        if run.row == run.row_count:
            break
        if not run.flow_rates(0, run.t, run.y, run.env, run.rates) < np.inf:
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


@fused
def _find_chances(run: JumpRun, steps: BinomialSteps, h: float) -> None:
    """Work out each flow's binomial for a step of length h, and add to the sums.

    Nothing here waits for a draw, so the processor works on several flows at once.
    """
    if steps.has_multinomials:
        _begin_multinomials(run, steps, h)
    for flow in range(run.flow_count):
        rate = run.rates[flow]
        if not rate:
            continue
        steps.rises[flow] += h * max(rate - steps.last_rates[flow], 0.0)
        steps.last_rates[flow] = rate
        source = steps.sole_sources[flow]
        if source >= 0:
            _find_chance_of_sole_exit(run, steps, flow, source, h * rate)
        else:
            _find_share(run, steps, flow, h * rate)


@fused
def _find_chance_of_sole_exit(
    run: JumpRun, steps: BinomialSteps, flow: int, source: int, mean: float
) -> None:
    """Work out the binomial of a flow that is the only way out of its source. `mean` is rate times step."""
    trials = steps.left[source] = run.y[source]
    # Each stays with the chance exp(-risk), and so all do with exp(-mean).
    steps.chances_of_none[flow] = np.exp(-mean) if mean < min(INVERSION_LIMIT, 0.5 * trials) else 0.0
    if not trials:
        note_shortage(run, source, flow, -1)
        steps.shares[flow] = 1.0
        return
    risk = mean / trials
    steps.shares[flow], steps.odds[flow] = _chance_and_odds(risk)
    expected = trials * steps.shares[flow]
    steps.jumps[flow] += expected
    steps.risks[flow] += expected * risk


@fused
def _chance_and_odds(risk: float) -> tuple[float, float]:
    """Return the chance of leaving, p = 1 - exp(-risk), and the odds p / (1 - p)."""
    if risk > 0.4:
        chance = -np.expm1(-risk)
        return chance, chance / (1.0 - chance)
    # Padé's approximant of order (5, 5) is exp(risk) = (even + odd) / (even - odd). Here it gives both
    # results to 14 digits, and much sooner than `expm1`.
    square = risk * risk
    even = 30240.0 + square * (3360.0 + square * 30.0)
    odd = risk * (15120.0 + square * (420.0 + square))
    return 2.0 * odd / (even + odd), 2.0 * odd / (even - odd)


@inner
def _begin_multinomials(run: JumpRun, steps: BinomialSteps, h: float) -> None:
    """Set what each state begins a step with."""
    net = run.net
    for i in range(run.size):
        steps.left[i], steps.losses[i], steps.chances[i] = run.y[i], 0.0, 1.0
    for flow in range(run.flow_count):
        for k in range(net[flow], net[flow + 1], 2):
            steps.losses[net[k]] -= h * run.rates[flow] * min(net[k + 1], 0)


@inner
def _find_share(run: JumpRun, steps: BinomialSteps, flow: int, mean: float) -> None:
    """Work out the share that a flow takes of those whom earlier flows leave. `mean` is rate times step."""
    net, y = run.net, run.y
    k = _scarcest_source(run, flow, y)
    if k < 0:
        steps.jumps[flow] += mean
        return
    source, taken = net[k], -net[k + 1]
    risk = steps.losses[source] / y[source]
    if y[source] < taken or (steps.is_discrete and risk > 1.0 + 1e-9):
        note_shortage(run, int(source), flow, -1)
    chance_to_leave = min(risk, 1.0) if steps.is_discrete else _chance_and_odds(risk)[0]
    chance = chance_to_leave * (mean * taken / steps.losses[source])
    if y[source]:
        expected = chance * y[source] / taken
        steps.jumps[flow] += expected
        steps.risks[flow] += expected * risk
    chance_left = steps.chances[source]
    steps.shares[flow] = chance / chance_left if chance < (1.0 - 1e-12) * chance_left else 1.0
    steps.scarcest[flow] = k
    for j in range(net[flow], net[flow + 1], 2):
        if net[j + 1] < 0 and y[net[j]]:
            steps.chances[net[j]] += chance * (y[source] * net[j + 1]) / (taken * y[net[j]])


@fused
def _draw_step(run: JumpRun, steps: BinomialSteps, h: float) -> None:
    """Draw a multinomial for each compartment, as binomials in turn. Arrivals cannot leave in this step."""
    _find_chances(run, steps, h)
    for flow in range(run.flow_count):
        if not run.rates[flow]:
            continue
        source, share = steps.sole_sources[flow], steps.shares[flow]
        if source >= 0:
            trials = steps.left[source]
            if steps.chances_of_none[flow]:
                count = binomial_by_inversion(run, trials, steps.odds[flow], steps.chances_of_none[flow])
            else:
                count = binomial(run, trials, share)
        elif steps.scarcest[flow] >= 0:
            count = _draw_share(run, steps, flow)
        else:
            count = poisson(run, min(h * run.rates[flow], LARGEST_COUNT))
        make_jumps(run.net, run.y, flow, count)
    check_overflow(run)


@inner
def _draw_share(run: JumpRun, steps: BinomialSteps, flow: int) -> float:
    """Return a flow's count, drawn from those who are left in its sources, and take it from them."""
    net, left, k = run.net, steps.left, steps.scarcest[flow]
    count = binomial(run, np.floor(left[net[k]] / -net[k + 1]), steps.shares[flow])
    k = _scarcest_source(run, flow, left)
    if left[net[k]] + count * net[k + 1] < 0.0:
        count = np.floor(left[net[k]] / -net[k + 1])
    for k in range(net[flow], net[flow + 1], 2):
        left[net[k]] += count * min(net[k + 1], 0)
    return count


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
