"""Keeps compartments from going below 0 in a step of `sde`, by holding flows back. Totals are kept."""

from compartc.runtime.core.memory import Doubles
from compartc.runtime.core.model import WHITE
from compartc.runtime.core.vectors import copy_values, fill_values
from compartc.runtime.jit.primitives import fused, inner, starting_at
from compartc.runtime.jumps.state import note_shortage
from compartc.runtime.noise.processes import NoiseProcesses, as_noise_processes
from compartc.runtime.noise.state import OFTEN_HELD, DiffusionRun, add_flow

# Holding a compartment at 0 matters if that happens so often, and adds this share of its highest value.
_MANY_OVERSHOOTS, _NOTABLE_SHARE = 10, 0.01


@fused
def is_overdrawn(run: DiffusionRun, state: int) -> bool:
    """Return whether the step from `run.before` to `run.y` took a compartment below its floor."""
    return run.y[state] < 0.0 and run.before[state] >= 0.0 and run.is_floored[state] != 0


@inner
def count_overshoots(run: DiffusionRun) -> None:
    """Add what the last step took below 0 to the sums by which `flag_overshoots` judges the run."""
    for i in range(run.compartments):
        if is_overdrawn(run, i):
            run.overshoots[i] += 1.0
            run.overshot[i] -= run.y[i]


@inner
def flag_overshoots(run: DiffusionRun) -> None:
    """Set `warned_of` if a compartment was held at 0 so much that it is biased upwards.

    One that stays at 0 overshoots once, and by little. One that is refilled can do so again and again.
    """
    for i in range(run.compartments):
        is_notable = (
            run.overshoots[i] >= _MANY_OVERSHOOTS and run.overshot[i] > _NOTABLE_SHARE * run.highest[i]
        )
        if is_notable and not run.warned_of and not run.shortage:
            run.warned_of, run.held_state = OFTEN_HELD, i


@inner
def limit_flows(run: DiffusionRun) -> None:
    """Cut the `amounts` that led from `before` to `y`, so that no compartment is overdrawn.

    First, the flows out of an overdrawn compartment share what it had and gained, and leave it empty. Their
    targets then gain less. One that is overdrawn after that gives only what it had, which always suffices.
    """
    for sweep in range(run.compartments + 1):
        lacking = -1
        for i in range(run.compartments):
            if lacking < 0 and is_overdrawn(run, i):
                lacking = i
        if lacking < 0:
            return
        if sweep == 0 and not run.shortage:
            _note_if_pushed(run, lacking)
        _cut_amounts(run, sweep == 0)


@inner
def _cut_amounts(run: DiffusionRun, counts_gains: bool) -> None:
    """Cut each flow to the share that its scarcest source can give."""
    taken, shares = run.totals, run.shares
    fill_values(taken, 0, run.size, 0.0)
    for flow in range(run.flow_count):
        for k in range(run.first_changes[flow], run.first_changes[flow + 1]):
            taken[run.changed_states[k]] += max(-run.amounts[flow] * run.changes[k], 0.0)
    for i in range(run.size):
        shares[i] = 1.0
        if is_overdrawn(run, i) and taken[i] > 0.0:
            available = taken[i] + run.y[i] if counts_gains else run.before[i]
            shares[i] = min(max(available / taken[i], 0.0), 1.0)
    for flow in range(run.flow_count):
        share = 1.0
        for k in range(run.first_changes[flow], run.first_changes[flow + 1]):
            if run.amounts[flow] * run.changes[k] < 0.0:
                share = min(share, shares[run.changed_states[k]])
        add_flow(run, run.y, flow, (share - 1.0) * run.amounts[flow])
        run.amounts[flow] *= share
    for i in range(run.compartments):  # what is left of one that was emptied is a rounding error
        is_emptied = shares[i] < 1.0 and run.y[i] < 1e-14 * taken[i]
        if (is_emptied or is_overdrawn(run, i)) and (run.y[i] > -1e-14 * taken[i] or not counts_gains):
            run.y[i] = 0.0


@inner
def _note_if_pushed(run: DiffusionRun, state: int) -> None:
    """Note a shortage if the flows would still take from this compartment when it is empty.

    Otherwise the exact solution stays at 0 or above, and only the step has overshot.
    """
    noise = as_noise_processes(run.noise)
    copy_values(run.before, run.trial, run.size)
    run.trial[state] = 0.0
    evaluate_parts(run, noise, run.probed)
    drift, strongest, culprit, is_noisy = 0.0, 0.0, 0, False
    for flow in range(run.flow_count):
        for k in range(run.first_changes[flow], run.first_changes[flow + 1]):
            if run.changed_states[k] == state:
                gain, white = run.changes[k] * run.probed[flow], run.probed[run.flow_count + flow]
                drift += gain
                is_noisy |= white != 0.0
                if abs(white) + max(-gain, 0.0) > strongest:
                    strongest, culprit = abs(white) + max(-gain, 0.0), flow
    if is_noisy or drift < 0.0:
        note_shortage(run, state, culprit, -1)


@inner
def evaluate_parts(run: DiffusionRun, noise: NoiseProcesses, out: Doubles) -> None:
    """Write each flow's drift at the state `run.trial`, and then its part if each white noise is its `sd`."""
    run.flow_rates(0, run.t, run.trial, run.env, out)
    if noise.white_count:
        for k in range(noise.count):
            if noise.families[k] == WHITE:
                run.trial[noise.first + k] = noise.arguments[k]
        noise.white_rates(0, run.t, run.trial, run.env, starting_at(out, run.flow_count))
