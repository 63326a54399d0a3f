"""The description of a model that a generated module gives the runtime.

The runtime uses nothing else of a module, apart from its public names.
"""

import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from compartc.runtime.core.memory import Doubles, Kernel

# Half-open ranges of positions, as (start, stop).
Ranges = Sequence[tuple[int, int]]


class Statements(NamedTuple):
    """The spec's statements of one kind: events, guards, delays or flows.

    A statement over strata stands for many items, which are numbered consecutively. `ends` has one past the
    last position of each statement.
    """

    texts: Sequence[str] = ()
    ends: Sequence[int] = ()

    @property
    def total(self) -> int:
        """Return the number of items in all statements."""
        return self.ends[-1] if self.ends else 0

    @property
    def sizes(self) -> list[int]:
        """Return the number of items in each statement."""
        return [end - start for start, end in itertools.pairwise((0, *self.ends))]

    def holding(self, position: int) -> int:
        """Return the index of the statement that the item at this position belongs to."""
        return next(k for k, end in enumerate(self.ends) if position < end)


class Tape(NamedTuple):
    """The rates as instructions on Taylor series. `ode.series_kernels` says how to read them."""

    nodes: int
    # The instructions for the constants, which run first; and those for the rest.
    constants: Sequence[Sequence[Any]]
    code: Sequence[Sequence[Any]]
    # The nodes that hold numbers, those that hold values of `env`, and the arguments of `exp` and `tanh`.
    numbers: Sequence[tuple[int, float]]
    loads: Sequence[tuple[int, int]]
    steep: Sequence[int]


class JumpNetwork(NamedTuple):
    """The flows of a stochastic model, and what depends on what.

    Its variables are, in order: the states; the running sums, whose values are kept up to date; the enclosed
    sums, of which only bounds are kept; and time.
    """

    flows: Statements
    # Where the running sums end, and where time is.
    exact: int
    time: int
    # The numbers of terms in running sums, of terms in enclosed sums, and of thresholds.
    terms: int
    enclosed: int
    thresholds: int
    # The states that are integrals over time.
    integrals: Sequence[int]
    # Rows of (list, item, the sum that it is a term of, change).
    links: Callable[[], Iterable[Doubles]]
    # Whether to use Gillespie's direct method, and not thinning.
    is_direct: bool
    are_conditions_exact: bool
    # Whether these change with time between jumps: rates; events' conditions; integrands and peaks.
    rates_drift: bool
    conditions_drift: bool
    followed_drift: bool


class Thresholds(NamedTuple):
    """The switches on the state at which a rate jumps, and along which a run may slide.

    From `holds` on, `env` has each one's hold (see `_held_sign`), and then each one's share: 0 unless it
    slides, and then 1 plus the weight of its upper side.
    """

    guards: Ranges
    holds: int
    # Where the values end that `refresh` sets.
    kept_end: int
    # By guard statement: how a formula that could mean two things is read while it slides, and a remedy.
    # Then where in `env` it says whether the caveat holds for these parameters, or -1 if it always does.
    caveats: Mapping[int, tuple[str, str, int]]


# The families of noise.
OU, WALK, WHITE, GAMMA = range(4)


class Noises(NamedTuple):
    """A model's `noise` statements. Their values are the last of the solver's states."""

    statements: Statements
    families: Sequence[int]
    # The flow statements that read any noise, and those that read gamma noise.
    noisy_flows: Sequence[int]
    gamma_flows: Sequence[int]


class Diffusion(NamedTuple):
    """What the method `sde` needs to know of a model. `noise.state` explains the pack."""

    lanes: int
    # Where the strata of each compartment end, and the compartments that may go below 0.
    compartment_ends: Sequence[int]
    signed: Ranges
    # The flow statements whose drift should not be negative.
    one_way: Sequence[int]
    # The pack ends with so much of `env`, and then a row for each integral that a summary asks for.
    packed_env_size: int
    integrals: int
    # The longest default step.
    longest_step: float


class Convolution(NamedTuple):
    """A delay that `core.convolving` works out. Its totals fill `size` columns from `column` on."""

    text: str
    family: str
    column: int
    size: int
    # From times, rows and `p`, as for the outputs: what is delayed. From `p`: the family's two arguments.
    source: Callable[[Doubles, Doubles, Doubles], Sequence[Any]]
    arguments: Callable[[Doubles], Sequence[Any]]
    # Whether the source is an amount since the row before, and whether it has factors that change.
    is_count: bool
    has_factors: bool
    # Whether the source of a later one reads it.
    is_nested: bool


class Model(NamedTuple):
    """A model's sizes, layout and kernels.

    A switch is a discontinuous part of a formula, such as a comparison. Switches are held fixed between
    stops, which are the times at which one moves or an event fires. A guard watches a switch on the state.
    `env` holds a copy of `p`, which events may change, and then what is constant between two stops.

    | Kernel | Integer argument | Writes to `out` | Returns |
    |---|---|---|---|
    | refresh | The phase | (Sets the switches and constants in `env`) | The next known stop |
    | rates, partials | | The rate of each state; the distinct partial derivatives | |
    | margins | | For each guard, what turns negative when it should move | |
    | triggers | | For each event, what changes when it is due; then its next time | |
    | fire | The event | (Changes `y` and `env`) | |
    | watched | | What each peak is taken of | |
    | one_way_flows | | Each one's least rate, plus `out[0]` times its smaller compartment | |

    With delays or thresholds:

    | Kernel | Writes to `out` |
    |---|---|
    | delayed | The present value of all that is delayed |
    | delays | The same, as it is before any switch is set; then the length of each delay |
    | drifts | How fast each threshold's value moves; then those values. It reads the rates after these |

    `jumps.state` lists those of stochastic runs, and `noise.processes` those of noise.
    """

    start: float
    # The solver's states. Beyond the public ones are running totals that only outputs read, and noises.
    labels: Sequence[str]
    compartments: int
    public_size: int
    p_size: int
    env_size: int
    kernels: Mapping[str, Kernel]
    # How freely the rates may be rearranged: a key of `numba_primitives`.
    arithmetic: str
    # The parameters, and other values of `env`, that follow the states in each row.
    recorded: Ranges
    # Each gives its flows' numbers, labels and values, what they add to which states, and what they read.
    flow_groups: Sequence[Callable[[Any, Doubles, Doubles], Iterable[Any]]]
    outputs: Callable[[Doubles, Doubles, Doubles, Mapping[str, Any]], Sequence[Any]]
    # Which of R0 and Rt the outputs read.
    reproduction_numbers: Sequence[str]
    # The Jacobian's chain rule. Its nodes are the states, time, and then the lets.
    links: Callable[[], Doubles]
    partials: int
    nodes: int
    guards: Statements
    events: Statements
    # For each event statement: whether it is timed, waits until after the start, and changes compartments.
    event_kinds: Sequence[tuple[bool, bool, bool]]
    # Where in `env` each peak's height is kept. Its time follows it.
    peaks: Sequence[int]
    # The groups that can regrow from next to nothing, and the states whose rates may cancel.
    groups: Sequence[Ranges]
    balances: Ranges
    # The flows that are meant to run one way and could be negative: always, or once this part of `env` is.
    one_way: Sequence[int]
    least_factor: int
    # Whether a pulse could hide from error control; where in `env` the fastest wave's speed is, or -1.
    is_curved: bool
    frequency: int
    # Of a difference equation: its step; and its k-th time, free of drift: (first + k * stride) / scale.
    grid: tuple[float, float, float, float] | None = None
    # For each parameter whose default events can change: where in `p` it says, for each stratum, whether it
    # still follows that default.
    follower_offsets: Mapping[str, int] = {}
    # Where in `env` the present row of a schedule is, and its width. All rows follow a member's `p`.
    schedule: tuple[int, int] = (0, 0)
    # In `env`, the delayed values lie from `lag_slot` on, and after them their slopes.
    delays: Statements = Statements()
    lag_slot: int = 0
    convolutions: Sequence[Convolution] = ()
    thresholds: Thresholds | None = None
    tape: Tape | None = None
    network: JumpNetwork | None = None
    noise: Noises | None = None
    diffusion: Diffusion | None = None
    # A stochastic run is extinct when these compartments are empty.
    carriers: tuple[str, ...] = ()
    # It raises SimulationError if the model has no R0.
    analysis: Callable[[], Any] | None = None

    @property
    def recorded_positions(self) -> list[int]:
        """Return the positions in `env` of the values that follow the states in each row."""
        return [k for span in self.recorded for k in range(*span)]

    @property
    def columns(self) -> int:
        """Return the length of a row of results: the states, and the recorded values."""
        return len(self.labels) + sum(last - first for first, last in self.recorded)
