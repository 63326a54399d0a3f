"""Noise in binomial steps (Bretó, He, Ionides and King 2009).

A step reads `ou` and `walk` as they are at its start, and one draw of each gamma noise, which all flows
share. What white noise adds to a flow is moved after the binomial draws, in whole individuals.
"""

from typing import Any

import numpy as np

from compartc.runtime.core.model import GAMMA, OU, WALK, WHITE
from compartc.runtime.jit.primitives import inner
from compartc.runtime.jumps.binomial_steps import BinomialSteps, as_binomial_steps
from compartc.runtime.jumps.random import uniform
from compartc.runtime.jumps.state import (
    JumpRun,
    as_jump_run,
    check_overflow,
    fail_on_rate,
    make_jumps,
    note_shortage,
)
from compartc.runtime.noise.draws import standard_normal
from compartc.runtime.noise.processes import (
    NoiseProcesses,
    as_noise_processes,
    draw_gamma_noise,
    read_noise_arguments,
    reset_step_noise,
    transition_of,
)


def begin_noisy_step(handle: Any) -> float:
    """Draw the gamma and the white noise of the step that ends at `run.step_end`. Return 0."""
    run = as_jump_run(handle)
    noise = as_noise_processes(run.noise)
    noise.step = run.step_end - run.t
    read_noise_arguments(run, noise)
    if run.status:
        return 0.0
    if noise.white_count:
        _draw_white_moves(run, noise)
    if noise.gamma_count:
        draw_gamma_noise(run, noise, noise.step)
        risks = as_binomial_steps(run.stepping).risks
        for flow in range(run.flow_count):
            noise.earlier_risks[flow] = risks[flow]
    return 0.0


def end_noisy_step(handle: Any) -> float:
    """Make the moves of white noise, and advance `ou` and `walk` to the end of the step. Return 0."""
    run = as_jump_run(handle)
    noise = as_noise_processes(run.noise)
    if noise.white_count:
        _make_white_moves(run, noise)
    for k in range(noise.count):
        if noise.families[k] == OU or noise.families[k] == WALK:
            decay, spread = transition_of(noise, k, noise.step)
            run.y[noise.first + k] = decay * run.y[noise.first + k] + spread * standard_normal(run)
    reset_step_noise(run, noise)
    _keep_noise_out_of_step_warning(run, noise, as_binomial_steps(run.stepping))
    return 0.0


@inner
def _draw_white_moves(run: JumpRun, noise: NoiseProcesses) -> None:
    """Set `white_parts` to the signed whole number that white noise adds to each flow in the step.

    An amount is rounded up or down at random so that the mean of its square is kept. Its sign is as likely
    to be either, so the mean stays 0. Rounding that kept the mean of the amount itself would add a variance
    that grows without bound as the steps get shorter.
    """
    for k in range(noise.count):
        if noise.families[k] == WHITE:
            run.y[noise.first + k] = noise.arguments[k] * np.sqrt(noise.step) * standard_normal(run)
    noise.white_rates(0, run.t, run.y, run.env, noise.white_parts)
    level = uniform(run)  # one for all flows, so that equal amounts stay equal
    for flow in range(run.flow_count):
        amount = noise.white_parts[flow]
        if not abs(amount) < np.inf:
            fail_on_rate(run, flow, amount)
        whole = np.floor(abs(amount))
        if level * (2.0 * whole + 1.0) < (abs(amount) - whole) * (abs(amount) + whole):
            whole += 1.0
        noise.white_parts[flow] = whole if amount > 0.0 else -whole
        for j in range(run.net[flow], run.net[flow + 1], 2):
            state = run.net[j]
            if state < run.compartments and run.y[state] + noise.white_parts[flow] * run.net[j + 1] < 0.0:
                note_shortage(run, int(state), flow, -1)


@inner
def _make_white_moves(run: JumpRun, noise: NoiseProcesses) -> None:
    """Apply the moves in `white_parts`, each as far as the compartments that it takes from allow."""
    net = run.net
    for flow in range(run.flow_count):
        count = noise.white_parts[flow]
        if not count:
            continue
        for j in range(net[flow], net[flow + 1], 2):
            if net[j] < run.compartments and run.y[net[j]] + count * net[j + 1] < 0.0:
                most = np.floor(run.y[net[j]] / abs(net[j + 1]))
                count = most if count > 0.0 else -most
        make_jumps(net, run.y, flow, count)
    check_overflow(run)


@inner
def _keep_noise_out_of_step_warning(run: JumpRun, noise: NoiseProcesses, steps: BinomialSteps) -> None:
    """Correct the sums behind the warning that `dt` is too long, so that noise alone does not set it off.

    That warning looks at how much a rate rises from step to step, and at the mean risk of leaving a source in
    one step. A noisy rate's rise is not counted. The risk is weighted by the expected jumps, and gamma noise
    multiplies both, so what this step added is divided by the noise's mean square, 1 + sd² / h.
    """
    largest_sd = 0.0
    for k in range(noise.count):
        if noise.families[k] == GAMMA:
            largest_sd = max(largest_sd, noise.arguments[k])
    kept = noise.step / (noise.step + largest_sd * largest_sd)
    for flow in range(run.flow_count):
        if noise.is_noisy[flow]:
            steps.last_rates[flow] = np.inf  # from which the next rate cannot rise
        if noise.reads_gamma[flow]:
            earlier = noise.earlier_risks[flow]
            steps.risks[flow] = earlier + kept * (steps.risks[flow] - earlier)
