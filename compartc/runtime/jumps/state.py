"""The state of a stochastic run, and the operations on it that all methods share.

A jump is one occurrence of a flow, whose rate is its propensity. A stochastic model adds these kernels:

| Kernel | Integer argument | Writes to `out` | Returns |
|---|---|---|---|
| flow_rates | | The rate of each flow | Their sum; NaN if one is negative |
| react | | (Jumps, at the share `t` of that sum.) As flow_rates | The same; or -1 if it would take too many |
| rate, term, condition | The flow; the term of a running sum; the event | | Its value |
| rate_bounds, term_bounds | The same. `y` holds each variable's box | The lowest and highest value | |
| integrands, distances | | What is integrated; how far each threshold is | |

Whatever only one method needs is in a workspace, which is a struct that the method's file declares:

| Field | Struct | File |
|---|---|---|
| `thinning` | `RateBounds` | `rate_bounds` |
| `leaping` | `TauLeaping` | `tau_leaping` |
| `stepping` | `BinomialSteps` | `binomial_steps` |
| `noise` | `NoiseProcesses` | `noise.processes` |
"""

from typing import Any

import numpy as np

from compartc.runtime.core.memory import Bytes, Doubles, Ints, Kernel, Method, Shorts, Words
from compartc.runtime.core.model import JumpNetwork
from compartc.runtime.core.run import BAD_RATE, HALTED, OVERFLOW, TOO_SLOW, Run
from compartc.runtime.jit.primitives import fused, handle_caster, inner
from compartc.runtime.jumps.counting import LARGEST_COUNT

# The lists that each variable has: what reads it, by kind; and for a sum, (its first term, their number).
TERMS, CONDITIONS, ENCLOSED, READERS, PARTS_OF_SUM = range(5)


class JumpRun(Run):
    """The state of a stochastic run. `JumpNetwork` explains its variables."""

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
    term: Kernel
    is_direct: int
    can_react: int
    react: Kernel

    # Of the job. `jump` makes up to `burst` exact jumps, and returns whether the run has come to a stop.
    jump: Method
    burst: int
    # It leaps, or takes steps of fixed length, until the next stop.
    leap_to_stop: Method
    # With noise, these start a member's, and go before and after the binomial step that ends at `step_end`.
    start_noise: Method
    begin_noisy_step: Method
    end_noisy_step: Method
    step_end: float
    # Another thread sets halt[0] to end the run.
    halt: Bytes

    # Of the member
    random: Words
    rates: Doubles
    # The rate that caused the status BAD_RATE.
    bad_rate: float
    # The first compartment, counted from 1, that lacked what a flow or an event would take
    shortage: int
    shortage_t: float
    shortage_flow: int
    shortage_event: int
    # The integral of the total rate that is left until the direct method's next jump. It starts as a draw
    # from Exp(1).
    wait: float
    # The value of each term of the running sums.
    terms: Doubles
    # Whether the state or the rates have changed other than by an exact jump, so that bounds are out of date.
    is_stale: int

    # The workspaces. Each is 0 unless the run's method uses it.
    thinning: Any
    leaping: Any
    stepping: Any
    noise: Any


as_jump_run = handle_caster(JumpRun)


def adjacency_lists(network: JumpNetwork) -> Shorts:
    """Return `run.net`: where each list starts, and then the pairs of all lists.

    Links with the same list and item are added up, and dropped if their changes cancel.
    """
    lists, items, sums, changes = np.concatenate(list(network.links())).astype(np.int64).T
    _, first, same = np.unique(
        lists * (items.max(initial=0) + 1) + items, return_index=True, return_inverse=True
    )
    flows = network.flows.total
    changes = np.bincount(same, changes)
    kept, changes = first[changes != 0], changes[changes != 0]
    count = flows + (PARTS_OF_SUM + 1) * (network.time + 1)
    pairs = np.column_stack([items[kept], np.where(lists[kept] < flows, changes, sums[kept])])
    starts = count + 1 + 2 * np.searchsorted(lists[kept], np.arange(count + 1))
    return np.concatenate([starts, pairs.ravel()]).astype(np.int32)


@fused
def list_of(run: JumpRun, kind: int, variable: int) -> int:
    """Return the number of a variable's list of this kind in `run.net`."""
    return run.flow_count + kind * (run.time + 1) + variable


@inner
def count_steps(run: JumpRun, steps: int) -> bool:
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
def fail_on_rate(run: JumpRun, flow: int, value: float) -> None:
    """Fail the run for this flow's invalid rate, unless it has failed already."""
    if not run.status:
        run.status, run.culprit, run.bad_rate = BAD_RATE, flow, value


@inner
def check_overflow(run: JumpRun) -> None:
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
            fail_on_rate(run, flow, run.rates[flow])
        run.rates[flow] = max(run.rates[flow], 0.0)
        total += run.rates[flow]
    return total


@fused
def would_overdraw(run: JumpRun, flow: int) -> bool:
    """Return whether a jump of this flow would take more than there is, and note the first time."""
    net = run.net
    for k in range(net[flow], net[flow + 1], 2):
        if run.y[net[k]] + net[k + 1] < 0.0:
            note_shortage(run, int(net[k]), flow, -1)
            return True
    return False


@inner
def note_shortage(run: JumpRun, state: int, flow: int, event: int) -> None:
    """Record the first time that a compartment held too few for a flow or an event. The other is -1."""
    if not run.shortage:
        run.shortage, run.shortage_t, run.shortage_flow, run.shortage_event = state + 1, run.t, flow, event


@fused
def make_jumps(net: Shorts, y: Doubles, flow: int, count: float) -> None:
    """Apply `count` jumps of a flow to `y`."""
    for k in range(net[flow], net[flow + 1], 2):
        y[net[k]] += count * net[k + 1]
