"""Moves the flows under gamma noise in a run by `sde`, for half a step on either side of all others.

An increment of gamma noise can be any multiple of the step. So the flows out of a compartment take the share
1 - exp(-rate per head × increment) of it, as a binomial step does on average.
"""

import numpy as np

from compartc.runtime.core.memory import Doubles
from compartc.runtime.core.vectors import copy_values, fill_values
from compartc.runtime.jit.primitives import inner
from compartc.runtime.jumps.state import fail_on_rate
from compartc.runtime.noise.limiting import limit_flows
from compartc.runtime.noise.processes import (
    NoiseProcesses,
    as_noise_processes,
    draw_gamma_noise,
)
from compartc.runtime.noise.state import DiffusionRun, add_flow


@inner
def move_gamma_flows(run: DiffusionRun, t: float, h: float) -> None:
    """Move the flows that read gamma noise from the time t to t + h.

    The rates per head are those at the midpoint, which is predicted with the noise at its mean. That gives
    the order 2 as sd goes to 0, and no rate reads the increment that it multiplies.
    """
    noise = as_noise_processes(run.noise)
    copy_values(run.y, run.before, run.size)
    run.flow_rates(0, t, run.y, run.env, run.rates)
    _find_amounts(run, noise, run.before, 0.5 * h)
    # Those who arrive in the step can leave in it too, for half of it on average.
    copy_values(run.before, run.trial, run.size)
    for flow in range(run.flow_count):
        add_flow(run, run.y, flow, run.amounts[flow])
        for k in range(run.first_changes[flow], run.first_changes[flow + 1]):
            run.trial[run.changed_states[k]] += max(run.amounts[flow] * run.changes[k], 0.0)
    for i in range(run.compartments):
        if run.is_floored[i] and run.before[i] >= 0.0:
            run.y[i] = max(run.y[i], 0.0)

    draw_gamma_noise(run, noise, h)
    run.flow_rates(0, t + 0.5 * h, run.y, run.env, run.rates)
    _find_amounts(run, noise, run.trial, h)
    copy_values(run.before, run.y, run.size)
    if run.status:
        return
    for flow in range(run.flow_count):
        add_flow(run, run.y, flow, run.amounts[flow])
    limit_flows(run)


@inner
def _find_amounts(run: DiffusionRun, noise: NoiseProcesses, exposed: Doubles, h: float) -> None:
    """Set the `amounts` of the gamma flows over a time h, from `run.rates` at the state `run.y`.

    `exposed` has how many of each compartment can leave.
    """
    losses, shares = run.totals, run.shares
    fill_values(losses, 0, run.size, 0.0)
    for flow in range(run.flow_count):
        run.amounts[flow] = h * run.rates[flow] if noise.reads_gamma[flow] else 0.0
        if not abs(run.amounts[flow]) < np.inf:
            fail_on_rate(run, flow, run.rates[flow])
        for k in range(run.first_changes[flow], run.first_changes[flow + 1]):
            state = run.changed_states[k]
            if state < run.compartments and run.changes[k] < 0.0 and run.amounts[flow] * run.y[state] > 0.0:
                losses[state] -= run.amounts[flow] * run.changes[k]
    for i in range(run.compartments):
        if losses[i]:
            shares[i] = -np.expm1(-losses[i] / run.y[i]) * exposed[i] / losses[i]
    for flow in range(run.flow_count):
        share = np.inf
        for k in range(run.first_changes[flow], run.first_changes[flow + 1]):
            state = run.changed_states[k]
            if state < run.compartments and run.changes[k] < 0.0 and run.amounts[flow] * run.y[state] > 0.0:
                share = min(share, shares[state])
        if share < np.inf:
            run.amounts[flow] *= share
