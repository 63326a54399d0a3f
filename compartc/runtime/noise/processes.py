"""The noises of a member, which are the last of its states, and their exact transitions.

`ou` and `walk` have their present values there. Between steps, `white` is 0 and `gamma` is 1; within one,
each holds what was drawn for it. A model with noise adds these kernels:

| Kernel | Writes to `out` |
|---|---|
| noise_arguments | The `sd` of each noise, and then the `time` of each; that is 1 unless it is `ou` |
| white_rates | The part of each flow's rate that is linear in the white noises. `flow_rates` has the rest |
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from compartc.runtime.core.failure import SimulationError
from compartc.runtime.core.memory import Doubles, Ints, Kernel, aligned_zeros
from compartc.runtime.core.model import GAMMA, OU, WALK, WHITE, JumpNetwork, Model
from compartc.runtime.core.run import BAD_NOISE, kernels_of
from compartc.runtime.jit.primitives import fused, handle_caster, inner, new_struct
from compartc.runtime.jumps.state import JumpRun, as_jump_run
from compartc.runtime.noise.draws import gamma_noise, standard_normal


class NoiseProcesses:
    """The workspace of a model's noises. Each stratum of a noise counts as one."""

    # The position of the first in `y`; how many there are; and how many of them are white, and gamma.
    first: int
    count: int
    white_count: int
    gamma_count: int
    families: Ints
    # For each flow, whether it reads any noise, and whether gamma noise.
    is_noisy: Ints
    reads_gamma: Ints
    noise_arguments: Kernel
    white_rates: Kernel
    # What those two kernels write.
    arguments: Doubles
    white_parts: Doubles
    # Within a binomial step: its length, and `BinomialSteps.risks` as it was before.
    step: float
    earlier_risks: Doubles


as_noise_processes = handle_caster(NoiseProcesses)


def new_noise_processes(model: Model, network: JumpNetwork) -> Any:
    """Return the workspace of a model's noises."""
    noise = model.noise
    assert noise
    families = np.repeat(np.array(noise.families, dtype=np.int64), noise.statements.sizes)
    return new_struct(
        NoiseProcesses,
        first=len(model.labels) - len(families),
        count=len(families),
        white_count=int(np.count_nonzero(families == WHITE)),
        gamma_count=int(np.count_nonzero(families == GAMMA)),
        families=families,
        is_noisy=flow_flags(network, noise.noisy_flows),
        reads_gamma=flow_flags(network, noise.gamma_flows),
        arguments=aligned_zeros(2 * len(families)),
        white_parts=aligned_zeros(network.flows.total),
        earlier_risks=aligned_zeros(network.flows.total),
        **kernels_of(model, "noise_arguments", "white_rates"),
    )


def flow_flags(network: JumpNetwork, chosen: Sequence[int]) -> Ints:
    """Return 1 for each flow of the statements with these numbers, and 0 for the others."""
    statements = np.repeat(np.arange(len(network.flows.ends)), network.flows.sizes)
    return np.isin(statements, chosen).astype(np.int64)


def start_noise(handle: Any) -> float:
    """Do `draw_initial_noise` for the run with this handle, and return 0."""
    draw_initial_noise(as_jump_run(handle))
    return 0.0


@inner
def draw_initial_noise(run: JumpRun) -> None:
    """Give a member that has just begun its noises. `ou` starts from its stationary law."""
    noise = as_noise_processes(run.noise)
    read_noise_arguments(run, noise)
    reset_step_noise(run, noise)
    for k in range(noise.count):
        if noise.families[k] == OU:
            run.y[noise.first + k] = noise.arguments[k] * standard_normal(run) + 0.0  # not -0


@inner
def read_noise_arguments(run: JumpRun, noise: NoiseProcesses) -> None:
    """Work out the arguments from the present parameters. One that is not allowed fails the run."""
    noise.noise_arguments(0, run.t, run.y, run.env, noise.arguments)
    for k in range(noise.count):
        is_allowed = 0.0 <= noise.arguments[k] < 1e150 and noise.arguments[noise.count + k] > 0.0
        if not is_allowed and not run.status:
            run.status, run.culprit = BAD_NOISE, k


@fused
def transition_of(noise: NoiseProcesses, k: int, h: float) -> tuple[float, float]:
    """Return (a, b) such that a step of length h takes the noise from u to a u + b N(0, 1), exactly.

    Of white noise, that is its integral over the step.
    """
    sd = noise.arguments[k]
    if noise.families[k] == OU:
        lost = -np.expm1(-h / noise.arguments[noise.count + k])
        return 1.0 - lost, sd * np.sqrt(lost * (2.0 - lost))
    return (1.0 if noise.families[k] == WALK else 0.0), sd * np.sqrt(h)


@inner
def draw_gamma_noise(run: JumpRun, noise: NoiseProcesses, h: float) -> None:
    """Set each gamma noise to a draw of its mean over a step of length h."""
    for k in range(noise.count):
        if noise.families[k] == GAMMA:
            run.y[noise.first + k] = gamma_noise(run, noise.arguments[k], h)


@inner
def reset_step_noise(run: JumpRun, noise: NoiseProcesses) -> None:
    """Set each white and gamma noise to its mean."""
    for k in range(noise.count):
        if noise.families[k] == WHITE:
            run.y[noise.first + k] = 0.0
        elif noise.families[k] == GAMMA:
            run.y[noise.first + k] = 1.0


def bad_noise_failure(model: Model, run: JumpRun) -> SimulationError:
    """Return the error of a run whose status is BAD_NOISE."""
    assert model.noise
    noise, k = run.noise, int(run.culprit)
    label, origin = model.labels[noise.first + k], ("noise", model.noise.statements.holding(k))
    sd, time = noise.arguments[k], noise.arguments[noise.count + k]
    if time > 0.0:
        cause = f"the `sd` of the noise `{label}` is {sd:.6g} at t = {run.t:.6g}"
        return SimulationError("noise", cause, "keep it finite, and at 0 or more", origin)
    cause = f"the `time` of the noise `{label}` is {time:.6g} at t = {run.t:.6g}"
    return SimulationError("noise", cause, "keep it positive; noise without memory is `white(sd)`", origin)
