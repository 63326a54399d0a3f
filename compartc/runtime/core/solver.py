"""The Python interface to the solvers, and the bodies of a module's `simulate` and `ensemble`."""

import abc
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from compartc.runtime.core.failure import SimulationError
from compartc.runtime.core.memory import Bytes, Doubles
from compartc.runtime.core.model import Model
from compartc.runtime.core.run import FAILED, NO_MEMBER, WARNED
from compartc.runtime.core.states import SAVED_ARRIVAL, SAVED_TIME, MemberStates
from compartc.runtime.jit.primitives import IS_COMPILED

# Members differ in cost, so each thread gets several parts of a batch.
_PARTS_PER_THREAD = 8

# For each bad outcome, and for WARNED: its first member, and the reasons.
Examples = dict[int, tuple[int, list[SimulationError]]]


class BatchOutcomes(NamedTuple):
    """The outcome of each member of a batch, which is 0 if all went well, and the reasons for others."""

    outcomes: NDArray[np.int8]
    examples: Examples
    # Which members are warned of, if any is.
    is_warned: NDArray[np.bool_] | None = None

    def members_with(self, kind: int) -> int:
        """Return how many members have this outcome, or are WARNED."""
        if kind != WARNED:
            return int(np.count_nonzero(self.outcomes == kind))
        return 0 if self.is_warned is None else int(self.is_warned.sum())


def _join_outcomes(parts: list[BatchOutcomes]) -> BatchOutcomes:
    """Return the outcomes of a whole batch, from those of its parts in order."""
    examples: Examples = {}
    for part in reversed(parts):  # so that the earliest example of each outcome is kept
        examples |= part.examples
    is_warned = None
    if WARNED in examples:
        masks = [np.zeros(len(x.outcomes), bool) if x.is_warned is None else x.is_warned for x in parts]
        is_warned = np.concatenate(masks)
    return BatchOutcomes(np.concatenate([part.outcomes for part in parts]), examples, is_warned)


class Solver(abc.ABC):
    """The base of all solvers. Any number of threads may use one.

    A workspace is a list of runs, one for each SIMD lane. Each call takes one from a pool, and puts it back.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        self.columns = model.columns
        self.is_compiled = IS_COMPILED
        self._idle_lanes: list[list[Any]] = []

    @abc.abstractmethod
    def advance(self, states: MemberStates, rows: Doubles, times: Doubles, *options: Any) -> BatchOutcomes:
        """Advance the members through `times`, and write `rows`, of shape (members, times, columns).

        The times ascend from the members' present one or later. The options must be the same at each advance.
        """

    def carry_size(self) -> int:
        """Return how many numbers the method keeps in a member's record, at first."""
        return 0

    def compile_methods(self) -> None:  # noqa: B027
        """Compile the methods that are otherwise compiled when a run first needs them."""

    def new_states(self, p: Doubles, y0: Doubles) -> MemberStates:
        """Return members that can be advanced again and again. Each has a row of `p` and of `y0`."""
        return MemberStates.resumable(self.model, self.carry_size(), p, y0)

    def skip_to(self, states: MemberStates, t: float) -> None:
        """Move members that have paused at the start to a later time, as they are. No event may exist."""
        states.records[:, [SAVED_TIME, SAVED_ARRIVAL]] = t

    def options_from(self, t: float, options: Any) -> Any:
        """Return the options for a run that goes on from the time `t`."""
        return options

    def solve_into(
        self, rows: Doubles, times: Doubles, p: Doubles, y0: Doubles, first: int, *options: Any
    ) -> BatchOutcomes:
        """Advance new members once, and keep nothing but their `rows`. `MemberStates` explains the rest."""
        return self.advance(MemberStates(p, y0, first), rows, times, *options)

    def advance_in_parts(
        self,
        states: MemberStates,
        rows: Doubles,
        times: Doubles,
        options: tuple[Any, ...],
        threads: int,
        halt: Bytes | None = None,
    ) -> BatchOutcomes:
        """Do as `advance` does, with the members shared out among threads. That changes no result.

        `halt` is the flag that stops a stochastic method, as its last option. It is set on Ctrl-C.
        """
        size = len(rows) // (_PARTS_PER_THREAD * threads) + 1
        starts = range(0, max(len(rows), 1), size)
        parts = [states.part(start, start + size) for start in starts]
        if halt is not None:
            options = (*options, halt)

        def advance_part(part: MemberStates, start: int) -> BatchOutcomes:
            return self.advance(part, rows[start : start + size], times, *options)

        # Compiled code does not see Ctrl-C, so a run that can be halted needs a thread of its own.
        if min(threads, len(parts)) == 1 and (halt is None or not self.is_compiled):
            results = list(map(advance_part, parts, starts))
        else:
            with ThreadPoolExecutor(threads) as pool:
                try:
                    results = list(pool.map(advance_part, parts, starts))
                finally:
                    if halt is not None:
                        halt[0] = 1
        states.rejoin(parts)
        return _join_outcomes(results)

    @abc.abstractmethod
    def new_lanes(self) -> list[Any]:
        """Return a run for each lane, with its vectors allocated."""

    @abc.abstractmethod
    def handle_status(self, workspace: list[Any], run: Any) -> tuple[int, list[SimulationError]]:
        """Deal with a run that the loop over members has handed back to Python.

        Return its outcome and the reasons for it. The outcome is 0 if it is unfinished, or went well.
        """

    @abc.abstractmethod
    def warning_of(self, run: Any) -> SimulationError:
        """Return the warning of a run that has a `warned_of`."""

    def run_loop(
        self, loop: Any, states: MemberStates, rows: Doubles, times: Doubles, settings: Any
    ) -> BatchOutcomes:
        """Call a method's loop over members until the batch is done, and collect the outcomes.

        The loop returns -1 at the end. Before that it returns the lane of any run that needs Python: to
        allocate something, or to put an error into words. The rows of failed members become NaN. One that
        failed in an earlier advance has the outcome 0.
        """
        try:
            workspace = self._idle_lanes.pop()
        except IndexError:
            workspace = self.new_lanes()
        handle = workspace[0].handle
        outcomes = np.zeros(len(rows), np.int8)
        examples: Examples = {}
        begun = 0
        while True:
            lane = loop(handle, begun, times, states.p, states.y0, states.records, rows, outcomes, settings)
            if lane < 0:
                break
            begun = int(workspace[0].next_member)
            self._serve(workspace, workspace[lane], states, examples)
        is_warned = None
        if examples:
            if WARNED in examples:
                is_warned = outcomes >= WARNED
                outcomes[is_warned] -= WARNED
            rows[outcomes == FAILED] = np.nan
            workspace[0].examples[:] = NO_MEMBER
        if states.is_resumable:
            states.mark_lost(outcomes == FAILED)
            rows[states.is_lost] = np.nan
        self._idle_lanes.append(workspace)
        return BatchOutcomes(outcomes, examples, is_warned)

    def _serve(self, workspace: list[Any], run: Any, states: MemberStates, examples: Examples) -> None:
        """Do what a run needs of Python. Add its member to `examples` if it is the first of its kind."""
        if run.requested_width:
            states.widen(int(run.requested_width))
            run.requested_width = 0
            return
        outcome, errors = self.handle_status(workspace, run)
        for kind in (outcome, WARNED):
            position = int(workspace[0].examples[kind])
            member = states.first + position
            if position != NO_MEMBER and (kind not in examples or member < examples[kind][0]):
                examples[kind] = member, [self.warning_of(run)] if kind == WARNED else errors

    def solve(
        self, times: Doubles, p: Doubles, y0: Doubles, *options: Any
    ) -> tuple[Doubles, list[SimulationError]]:
        """Return one member's rows, of shape (times, columns), and its warnings. Raise if it fails."""
        rows = np.empty((1, len(times), self.columns))
        examples = self.advance(MemberStates(p[None], y0[None]), rows, times, *options).examples
        if not examples:
            return rows[0], []
        if FAILED in examples:
            raise examples[FAILED][1][0]
        return rows[0], [warning for _, reasons in examples.values() for warning in reasons]

    def checked_times(self, given: ArrayLike) -> Doubles:
        """Return the output times as an array. In a discrete model they are snapped to its steps."""
        times, start = np.array(given, dtype=float), self.model.start
        if times.ndim != 1 or not times.size or not np.isfinite(times).all():
            raise ValueError("the times must be a list of finite numbers")
        if times[0] < start or (times[1:] < times[:-1]).any():
            raise ValueError(f"the times must ascend, from {start:g} or later")
        if not self.model.grid:
            return times
        step, first, stride, scale = self.model.grid
        steps = (first + np.rint((times - start) / step) * stride) / scale
        if (np.abs(times - steps) > 1e-9 * step).any():
            raise ValueError(f"the times must be steps of the model: every {step:g} from {start:g}")
        return steps


def checked_vector(values: Any, size: int, fault: str) -> Doubles:
    """Return the values as a new vector of this size, or raise ValueError with the message `fault`."""
    if np.shape(values) != (size,):
        raise ValueError(fault)
    return np.array(values, dtype=float)
