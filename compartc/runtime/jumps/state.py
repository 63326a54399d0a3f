"""The state of a stochastic run, and what any method does to it.

| Kernel | Its own number | Writes to `out` | Returns |
|---|---|---|---|
| flow_rates | | The rate of each flow | Their sum; NaN if one is negative |
| react | | (Jumps, at the share `t` of that sum.) As flow_rates | The same; or -1 if it would take too many |
| rate, term, condition | The flow; the term of a running sum; the event | | Its value |
| rate_bounds, term_bounds | The same. `y` holds each variable's box | The lowest and highest value | |
| integrands, distances | | What is integrated; how far each threshold is | |
"""

import numpy as np

from compartc.runtime.core.memory import Bytes, Doubles, Ints, Kernel, Method, Shorts, Words
from compartc.runtime.core.run import BAD_RATE, HALTED, OVERFLOW, TOO_SLOW, Run
from compartc.runtime.jit.machine import fused, inner, opener

LARGEST_COUNT = 2.0**53
# The lists that each variable has: what reads it, by kind; and for a sum, (its first term, their number).
TERMS, CONDITIONS, ENCLOSED, READERS, PARTS_OF_SUM = range(5)


class Jumping(Run):
    # Of the model. List k of `net` is the pairs from net[k] up to net[k + 1].
    # The first lists hold each flow's (state, change).
    net: Shorts
    flow_count: int
    exact: int
    time: int
    integral_count: int
    integrals: Ints
    changes_counts: Ints
    has_conditions: int
    are_conditions_exact: int
    rates_drift: int
    conditions_drift: int
    followed_drift: int
    flow_rates: Kernel
    condition: Kernel
    integrands: Kernel
    # Makes up to `burst` exact jumps, and returns whether the run has come to a stop.
    jump: Method
    burst: int
    halt: Bytes
    # Of the member
    random: Words
    rates: Doubles
    fault: float
    # The first compartment, counted from 1, that lacked what a flow or an event would take
    lacking: int
    lacking_t: float
    lacking_flow: int
    lacking_event: int
    # The direct method
    is_direct: int
    can_react: int
    react: Kernel
    wait: float
    # Thinning
    rate: Kernel
    rate_bounds: Kernel
    term: Kernel
    term_bounds: Kernel
    leaves: int
    patience: int
    box: Doubles
    tree: Doubles
    floors: Doubles
    terms: Doubles
    term_boxes: Doubles
    sum_boxes: Doubles
    stacks: Ints
    is_stacked: Bytes
    stacked: Ints
    leeway: float
    window: float
    doubt: int
    is_stale: int
    hits: int
    misses: int
    # Leaps, if `rtol` is not 0
    leap_to_stop: Method
    thresholds: int
    distances: Kernel
    leap: float
    middle_rates: Doubles
    gaps: Doubles
    drift: Doubles
    loss: Doubles
    expected: Doubles
    # Steps of the length `dt_stride / dt_scale`, if that is not 0. They stand in for the leaps.
    dt_stride: float
    dt_scale: float
    is_discrete: int
    chances: Doubles
    # For each flow, over all steps: its expected jumps; those times the risk of leaving the source in the
    # step; and by how many jumps a step its rate has risen.
    step_jumps: Doubles
    step_risks: Doubles
    step_rises: Doubles
    last_rates: Doubles


as_jumping = opener(Jumping)


@fused
def list_of(run: Jumping, kind: int, variable: int) -> int:
    return run.flow_count + kind * (run.time + 1) + variable


@inner
def goes_on(run: Jumping, steps: int) -> bool:
    run.steps += steps
    if run.halt[0]:
        run.status = HALTED
    elif run.steps > run.most_steps and not run.status:
        run.status = TOO_SLOW
    return not run.status


@fused
def is_rate(run: Jumping, value: float) -> bool:
    """A negative rate that would not give a billionth of a jump in the whole run is a rounding error."""
    return value * (run.end - run.start) > -1e-9 and value < np.inf


@inner
def refuse_rate(run: Jumping, flow: int, value: float) -> None:
    if not run.status:
        run.status, run.culprit, run.fault = BAD_RATE, flow, value


@inner
def refuse_overflow(run: Jumping) -> None:
    for i in range(run.compartments):
        if not run.y[i] < LARGEST_COUNT:
            run.status, run.culprit = OVERFLOW, i


@inner
def checked_total(run: Jumping) -> float:
    """The sum of `run.rates`, once each has been found sound."""
    total = np.float64(0.0)
    for flow in range(run.flow_count):
        if not is_rate(run, run.rates[flow]):
            refuse_rate(run, flow, run.rates[flow])
        run.rates[flow] = max(run.rates[flow], 0.0)
        total += run.rates[flow]
    return total


@fused
def lacks(run: Jumping, flow: int) -> bool:
    """Whether a jump would take more than there is. The first time is noted."""
    net = run.net
    for k in range(net[flow], net[flow + 1], 2):
        if run.y[net[k]] + net[k + 1] < 0.0:
            note_lack(run, int(net[k]), flow, -1)
            return True
    return False


@inner
def note_lack(run: Jumping, state: int, flow: int, event: int) -> None:
    if not run.lacking:
        run.lacking, run.lacking_t, run.lacking_flow, run.lacking_event = state + 1, run.t, flow, event


@fused
def make_jumps(net: Shorts, y: Doubles, flow: int, count: float) -> None:
    for k in range(net[flow], net[flow + 1], 2):
        y[net[k]] += count * net[k + 1]
