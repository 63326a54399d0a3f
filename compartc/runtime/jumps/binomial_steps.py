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
from compartc.runtime.jumps.random import INVERSION_LIMIT, binomial, binomial_by_inversion, poisson, uniform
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
# The kinds of flows. An exit takes one at a time from one compartment, in continuous time, and it is sole if
# no other flow takes from there. An inflow has no source. The formulas for a reaction hold for any flow
# with a source, but take longer.
SOLE_EXIT, COMPETING_EXIT, INFLOW, REACTION = range(4)


class BinomialSteps:
    """The workspace of the steps of fixed length."""

    # The length of a step is `stride / scale`, so that the times of the steps are free of drift.
    stride: float
    scale: float
    is_discrete: int
    # For each flow: its kind; and its source, if it is a SOLE_EXIT or a COMPETING_EXIT.
    kinds: Ints
    sources: Ints
    has_multinomials: int
    # For each flow, within a step: the position in `net` of a reaction's scarcest source; and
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
    kinds, sources = _classify_flows(model, network)
    return new_struct(
        BinomialSteps,
        is_discrete=model.grid is not None,
        kinds=kinds,
        sources=sources,
        has_multinomials=bool(np.isin(kinds, [COMPETING_EXIT, REACTION]).any()),
        scarcest=np.zeros(flows, dtype=np.int64),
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


def _classify_flows(model: Model, network: JumpNetwork) -> tuple[Ints, Ints]:
    """Return the kind of each flow, and the source of each that is an exit."""
    flow_count, net = network.flows.total, adjacency_lists(network)
    states, changes = net[net[0] : net[flow_count]].reshape(-1, 2).T
    flows = np.repeat(np.arange(flow_count), np.diff(net[: flow_count + 1]) // 2)
    is_taken = changes < 0
    flows, states, changes = flows[is_taken], states[is_taken], changes[is_taken]
    kinds, sources = np.full(flow_count, INFLOW, dtype=np.int64), np.zeros(flow_count, dtype=np.int64)
    kinds[flows], sources[flows] = REACTION, states
    if model.grid is None:
        is_exit = (changes == -1) & (np.bincount(flows)[flows] == 1)
        is_sole = np.bincount(states)[states] == 1
        kinds[flows[is_exit]] = np.where(is_sole[is_exit], SOLE_EXIT, COMPETING_EXIT)
    return kinds, sources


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
        if run.noise:
            run.step_end = until
            run.begin_noisy_step(run.handle)
        if not run.flow_rates(0, run.t, run.y, run.env, run.rates) < np.inf:
            checked_total(run)
        if run.status:
            break
        accumulate(run, run.t, until - run.t)
        _draw_step(run, steps, until - run.t)
        if run.noise:
            run.end_noisy_step(run.handle)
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
def _find_shares(run: JumpRun, steps: BinomialSteps, h: float) -> None:
    """Work out each flow's binomial for a step of length h, and add to the sums.

    Nothing here waits for a draw, so the processor works on several flows at once.
    """
    if steps.has_multinomials:
        _begin_multinomials(run, steps, h)
    for flow in range(run.flow_count):
        rate = run.rates[flow]
        if not h * rate:
            continue
        steps.rises[flow] += h * max(rate - steps.last_rates[flow], 0.0)
        steps.last_rates[flow] = rate
        kind, mean = steps.kinds[flow], h * rate
        if kind == SOLE_EXIT:
            _find_share_of_sole_exit(run, steps, flow, mean)
        elif kind == COMPETING_EXIT:
            _find_share_of_competing_exit(run, steps, flow, mean)
        elif kind == REACTION:
            _find_share_of_reaction(run, steps, flow, mean)
        else:
            steps.jumps[flow] += mean


@fused
def _find_share_of_sole_exit(run: JumpRun, steps: BinomialSteps, flow: int, mean: float) -> None:
    """Work out the binomial of the only way out of a compartment. `mean` is the rate times the step."""
    source = steps.sources[flow]
    trials = steps.left[source] = run.y[source]
    # Each stays with the chance exp(-risk), and so all do with exp(-mean).
    steps.chances_of_none[flow] = np.exp(-mean) if mean < min(INVERSION_LIMIT, 0.5 * trials) else 0.0
    risk = mean / trials
    steps.shares[flow], steps.odds[flow] = _chance_and_odds(risk)
    if trials:
        _add_to_sums(steps, flow, trials * steps.shares[flow], risk)
    else:
        note_shortage(run, source, flow, -1)


@fused
def _find_share_of_competing_exit(run: JumpRun, steps: BinomialSteps, flow: int, mean: float) -> None:
    """Work out the share that an exit takes of those whom earlier flows leave in its source."""
    source = steps.sources[flow]
    risk = steps.losses[source] / run.y[source]
    chance = _chance_and_odds(risk)[0] * (mean / steps.losses[source])
    steps.shares[flow] = _conditional_chance(chance, steps.chances[source])
    if run.y[source]:
        _add_to_sums(steps, flow, chance * run.y[source], risk)
        steps.chances[source] -= chance
    else:
        note_shortage(run, source, flow, -1)


@inner
def _find_share_of_reaction(run: JumpRun, steps: BinomialSteps, flow: int, mean: float) -> None:
    """Work out the share that a reaction takes of those whom earlier flows leave in its scarcest source."""
    net, y = run.net, run.y
    k = steps.scarcest[flow] = _scarcest_source(run, flow, y)
    source, taken = net[k], -net[k + 1]
    risk = steps.losses[source] / y[source]
    if y[source] < taken or (steps.is_discrete and risk > 1.0 + 1e-9):
        note_shortage(run, int(source), flow, -1)
    chance_to_leave = min(risk, 1.0) if steps.is_discrete else _chance_and_odds(risk)[0]
    chance = chance_to_leave * (mean * taken / steps.losses[source])
    steps.shares[flow] = _conditional_chance(chance, steps.chances[source])
    if y[source]:
        _add_to_sums(steps, flow, chance * y[source] / taken, risk)
    for j in range(net[flow], net[flow + 1], 2):
        if net[j + 1] < 0 and y[net[j]]:
            steps.chances[net[j]] += chance * (y[source] * net[j + 1]) / (taken * y[net[j]])


@fused
def _add_to_sums(steps: BinomialSteps, flow: int, expected: float, risk: float) -> None:
    """Count a flow's expected jumps in a step, in which its source is left with this risk."""
    steps.jumps[flow] += expected
    steps.risks[flow] += expected * risk


@fused
def _conditional_chance(chance: float, chance_left: float) -> float:
    """Return the chance of a way out, given that earlier ones were not taken. Near 1 it is 1."""
    return chance / chance_left if chance < (1.0 - 1e-12) * chance_left else 1.0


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


@fused
def _draw_step(run: JumpRun, steps: BinomialSteps, h: float) -> None:
    """Draw a multinomial for each compartment, as binomials in turn. Arrivals cannot leave in this step."""
    _find_shares(run, steps, h)
    for flow in range(run.flow_count):
        if not h * run.rates[flow]:
            continue
        kind, source = steps.kinds[flow], steps.sources[flow]
        if steps.chances_of_none[flow]:
            count = binomial_by_inversion(
                run, uniform(run), steps.left[source], steps.odds[flow], steps.chances_of_none[flow]
            )
        elif kind == REACTION:
            count = _draw_reaction(run, steps, flow)
        elif kind == INFLOW:
            count = poisson(run, min(h * run.rates[flow], LARGEST_COUNT))
        else:
            count = binomial(run, steps.left[source], steps.shares[flow])
            steps.left[source] -= count
        make_jumps(run.net, run.y, flow, count)
    check_overflow(run)


@inner
def _draw_reaction(run: JumpRun, steps: BinomialSteps, flow: int) -> float:
    """Return a reaction's count, drawn from those who are left in its sources, and take it from them."""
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
