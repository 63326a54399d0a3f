"""The state of a stochastic run, and the operations on it that all methods share.

A jump is one occurrence of a flow, whose rate is its propensity. A stochastic model adds these kernels:

| Kernel | Integer argument | Writes to `out` | Returns |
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
from compartc.runtime.jit.machine import fused, handle_caster, inner
from compartc.runtime.jumps.counting import LARGEST_COUNT

# The lists that each variable has: what reads it, by kind; and for a sum, (its first term, their number).
TERMS, CONDITIONS, ENCLOSED, READERS, PARTS_OF_SUM = range(5)
# How many numbers for each flow are in `JumpRun.step_sums`.
STEP_SUMS = 4


class JumpRun(Run):
    """The state of a stochastic run. `JumpNetwork` explains its variables, and `boxes` their bounds."""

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
    # Another thread sets halt[0] to end the run.
    halt: Bytes
    # Of the member
    random: Words
    rates: Doubles
    # The rate that caused the status BAD_RATE.
    bad_rate: float
    # The first compartment, counted from 1, that lacked what a flow or an event would take
    lacking: int
    lacking_t: float
    lacking_flow: int
    lacking_event: int
    # The direct method
    is_direct: int
    can_react: int
    react: Kernel
    # The integral of the total rate that is left until the next jump. It starts as a draw from Exp(1).
    wait: float
    # Thinning
    rate: Kernel
    rate_bounds: Kernel
    term: Kernel
    term_bounds: Kernel
    leaves: int
    # About as many candidates as it costs to work out all bounds afresh.
    rebuild_cost: int
    box: Doubles
    # A binary tree of sums with its root at 1. From `leaves` on, it has the rates' upper bounds.
    tree: Doubles
    lower_bounds: Doubles
    terms: Doubles
    term_boxes: Doubles
    sum_boxes: Doubles
    stacks: Ints
    is_stacked: Bytes
    stacked: Ints
    # How far a box reaches to either side, as a share of its value; and the length of the box of time.
    box_radius: float
    window: float
    # Which of those should shrink, as the flags BOXES and WINDOW; and whether all bounds are out of date.
    to_narrow: int
    is_stale: int
    # The candidates that were lately accepted and rejected.
    n_accepted: int
    n_rejected: int
    # Leaps, if `rtol` is not 0
    leap_to_stop: Method
    thresholds: int
    distances: Kernel
    leap: float
    middle_rates: Doubles
    distance_values: Doubles
    drift: Doubles
    loss: Doubles
    expected: Doubles
    # Steps of the length `dt_stride / dt_scale`, if that is not 0. They stand in for the leaps.
    dt_stride: float
    dt_scale: float
    is_discrete: int
    chances: Doubles
    # For each flow, over all steps: its expected jumps; those times the risk of leaving the source in the
    # step; and by how many jumps a step its rate has risen. Then its rate in the last step. `step_sums`
    # is these four vectors in one.
    step_sums: Doubles
    step_jumps: Doubles
    step_risks: Doubles
    step_rises: Doubles
    last_rates: Doubles


as_jump_run = handle_caster(JumpRun)


@fused
def list_of(run: JumpRun, kind: int, variable: int) -> int:
    """Return the number of a variable's list of this kind in `run.net`."""
    return run.flow_count + kind * (run.time + 1) + variable


@inner
def goes_on(run: JumpRun, steps: int) -> bool:
    """Count so many steps, and return whether the run may go on: it may be halted, or over its budget."""
    run.steps += steps
    if run.halt[0]:
        run.status = HALTED
    elif run.steps > run.most_steps and not run.status:
        run.status = TOO_SLOW
    return not run.status


@fused
def is_valid_rate(run: JumpRun, value: float) -> bool:
    """Return whether a value is a valid rate: finite, and not negative.

    A negative rate that would not give a billionth of a jump in the whole run is a rounding error.
    """
    return value * (run.end - run.start) > -1e-9 and value < np.inf


@inner
def refuse_rate(run: JumpRun, flow: int, value: float) -> None:
    """Fail the run for this flow's invalid rate, unless it has failed already."""
    if not run.status:
        run.status, run.culprit, run.bad_rate = BAD_RATE, flow, value


@inner
def refuse_overflow(run: JumpRun) -> None:
    """Fail the run if a count is too large to be exact."""
    for i in range(run.compartments):
        if not run.y[i] < LARGEST_COUNT:
            run.status, run.culprit = OVERFLOW, i


@inner
def checked_total(run: JumpRun) -> float:
    """Return the sum of `run.rates`, with negative ones set to 0. An invalid rate fails the run."""
    total = np.float64(0.0)
    for flow in range(run.flow_count):
        if not is_valid_rate(run, run.rates[flow]):
            refuse_rate(run, flow, run.rates[flow])
        run.rates[flow] = max(run.rates[flow], 0.0)
        total += run.rates[flow]
    return total


@fused
def lacks(run: JumpRun, flow: int) -> bool:
    """Return whether a jump of this flow would take more than there is, and note the first time."""
    net = run.net
    for k in range(net[flow], net[flow + 1], 2):
        if run.y[net[k]] + net[k + 1] < 0.0:
            note_lack(run, int(net[k]), flow, -1)
            return True
    return False


@inner
def note_lack(run: JumpRun, state: int, flow: int, event: int) -> None:
    """Record the first time that a compartment held too few for a flow or an event. The other is -1."""
    if not run.lacking:
        run.lacking, run.lacking_t, run.lacking_flow, run.lacking_event = state + 1, run.t, flow, event


@fused
def make_jumps(net: Shorts, y: Doubles, flow: int, count: float) -> None:
    """Apply `count` jumps of a flow to `y`."""
    for k in range(net[flow], net[flow + 1], 2):
        y[net[k]] += count * net[k + 1]
