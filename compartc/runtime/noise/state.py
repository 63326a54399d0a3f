"""The state of a run by the method `sde`, and the layout of the pack in which members take their steps.

Several members step side by side, one in each lane, so that the processor's vector units do the arithmetic.
The pack has a row for each number, and a column for each lane. A member is copied in, takes a block of equal
steps there, and is copied out. The kernel `diffuse` takes the number of lanes in use, makes one step in each
within `out`, which is the pack, and returns 1 if any has trouble.
"""

from compartc.runtime.core.memory import Doubles, Ints, Kernel
from compartc.runtime.jit.primitives import fused, handle_caster
from compartc.runtime.jumps.state import JumpRun

# The first rows: the time; the length of a step; and 1 if the last step left a state below 0 or not finite.
PACK_TIME, PACK_STEP, PACK_TROUBLE, _PACK_HEADER = range(4)
# Then vectors as long as the state: the state, its value before the step, and the scheme's three supporting
# values. The rest are set for noises alone: a normal draw, a random sign, the two numbers of
# `transition_of`, and a spread times its sign.
PRESENT, BEFORE, PREDICTED, UPPER, LOWER, NORMALS, SIGNS, DECAYS, SPREADS, PROBES = range(10)
# After those come the amount that each flow has moved in the step, and then a copy of `env`.
AMOUNTS = 10
# The values of `warned_of`: the step was long for the drift, or for the noise; `held_state` was often at 0.
LONG_FOR_DRIFT, LONG_FOR_NOISE, OFTEN_HELD = range(1, 4)


class DiffusionRun(JumpRun):
    """The state of one lane. Of `JumpRun` it uses the kernels, the random numbers and the shortage."""

    # Of the model. A flow changes `changed_states[k]` by `changes[k]`, for k from `first_changes[flow]` on.
    diffuse: Kernel
    first_changes: Ints
    changed_states: Ints
    changes: Doubles
    # For each state, whether it is a compartment that flows cannot take below 0.
    is_floored: Ints
    # For each flow, whether its drift is meant to run one way.
    is_one_way: Ints
    # Where each compartment's strata begin, and after those where the last end.
    compartment_count: int
    compartment_starts: Ints
    # How much of `env` the kernel reads from the pack.
    packed_env_size: int
    longest_default: float
    # Whether something is to be done in every step, outside the pack.
    takes_single_steps: int
    # The pack, from this lane's column on; the length of its rows; and how many lanes there are.
    pack: Doubles
    stride: int
    lanes: int

    # Of the job: the longest step, or 0 for each member to choose.
    dt: float

    # Of the member. While it is in the pack: its step, how many of them are left, and when they end.
    is_at_stop: int
    step: float
    steps_left: int
    block_end: float
    # How many steps are left until the rates are measured again.
    steps_to_measure: int
    # How often they were measured, how often the step was long for the noise, and how short it should be.
    measures: int
    long_for_noise: int
    short_enough: float
    # The first compartment, counted from 1, that was below 0, and when.
    negative: int
    negative_t: float
    # The same of a one-way flow whose drift was negative.
    backward_flow: int
    backward_t: float
    held_state: int
    # For each state: its highest value, how often a step took it below its floor, and by how much in all.
    highest: Doubles
    overshoots: Doubles
    overshot: Doubles

    # Scratch space, for each state
    before: Doubles
    trial: Doubles
    totals: Doubles
    shares: Doubles
    # For each flow; for each flow in each of six evaluations; and for each pair of compartments, twice.
    amounts: Doubles
    probed: Doubles
    slopes: Doubles


as_diffusion_run = handle_caster(DiffusionRun)


def first_row_of(vector: int, size: int) -> int:
    """Return the row at which a vector begins in the pack of a model with `size` states."""
    return _PACK_HEADER + vector * size


@fused
def in_pack(run: DiffusionRun, vector: int, k: int) -> int:
    """Return the position in `run.pack` of a vector's element k."""
    return (_PACK_HEADER + vector * run.size + k) * run.stride


@fused
def add_flow(run: DiffusionRun, y: Doubles, flow: int, amount: float) -> None:
    """Apply an amount of a flow to `y`."""
    for k in range(run.first_changes[flow], run.first_changes[flow + 1]):
        y[run.changed_states[k]] += amount * run.changes[k]
