"""All that a generated module gives the runtime. Nothing else of it is used, but its public names."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from compartc.runtime.core.memory import Doubles, Kernel

# The first of some positions, and one past their last.
Ranges = Sequence[tuple[int, int]]


class Statements(NamedTuple):
    """Events, guards or flows. One over strata makes many, which are numbered up to its end."""

    texts: Sequence[str] = ()
    ends: Sequence[int] = ()

    @property
    def total(self) -> int:
        return self.ends[-1] if self.ends else 0

    def holding(self, position: int) -> int:
        return next(k for k, end in enumerate(self.ends) if position < end)


class Tape(NamedTuple):
    """The rates as steps of arithmetic on Taylor series. `solving.series_kernels` says how to read it."""

    nodes: int
    # That of the constants, which are worked out first; and that of the rest.
    constants: Sequence[Sequence[Any]]
    code: Sequence[Sequence[Any]]
    # The nodes that hold numbers, those that hold values of `env`, and the arguments of `exp` and `tanh`.
    numbers: Sequence[tuple[int, float]]
    loads: Sequence[tuple[int, int]]
    steep: Sequence[int]


class JumpNetwork(NamedTuple):
    """The variables are the states, the running sums, the sums that are only enclosed, and time."""

    flows: Statements
    # Where the running sums end, and where time is.
    exact: int
    time: int
    # How many there are of each.
    terms: int
    enclosed: int
    thresholds: int
    integrals: Sequence[int]
    # Rows of (list, item, the sum that it is a term of, change).
    links: Callable[[], Iterable[Doubles]]
    is_direct: bool
    are_conditions_exact: bool
    rates_drift: bool
    conditions_drift: bool
    followed_drift: bool


class Thresholds(NamedTuple):
    """The switches at which a rate jumps. From `holds` on, `env` has their holds and then their shares."""

    guards: Ranges
    holds: int
    # Where the values end that `refresh` sets.
    kept_end: int
    # By guard statement: how a formula that could mean two things is read while it slides, and a remedy.
    # Then where in `env` it says whether the doubt holds for these parameters, or -1 if it always does.
    doubts: Mapping[int, tuple[str, str, int]]


class Model(NamedTuple):
    """`env` holds a copy of `p`, which events may change, and then what is constant between two stops.

    | Kernel | Its own number | Writes to `out` | Returns |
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

    `jumps.state` lists those of stochastic runs.
    """

    start: float
    # The solver's states. Only outputs read those beyond the public ones.
    labels: Sequence[str]
    compartments: int
    public_size: int
    p_size: int
    env_size: int
    kernels: Mapping[str, Kernel]
    # How freely the rates may be rearranged: a key of `numba_machine`.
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
    # Where in `env` the present row of a schedule is, and its width. All rows follow a member's `p`.
    schedule: tuple[int, int] = (0, 0)
    # In `env`, the delayed values lie from `lag_slot` on, and after them their slopes.
    delays: Statements = Statements()
    lag_slot: int = 0
    thresholds: Thresholds | None = None
    tape: Tape | None = None
    network: JumpNetwork | None = None
    # A stochastic run is extinct when these compartments are empty.
    carriers: tuple[str, ...] = ()
    # It raises SimulationError if the model has no R0.
    analysis: Callable[[], Any] | None = None

    @property
    def recorded_positions(self) -> list[int]:
        return [k for span in self.recorded for k in range(*span)]

    @property
    def columns(self) -> int:
        return len(self.labels) + sum(last - first for first, last in self.recorded)
