"""The states of a batch of members, kept in arrays between two advances.

A member is one trajectory, with its own parameters and initial state. The design follows dust2 (FitzJohn et
al. 2021): states are made, advanced to a time, read, set and reordered.

All that a member needs in order to go on is one row of doubles, its record:

| Part | Holds |
|---|---|
| The header | The entries that begin with `SAVED_`, below |
| `y` | The compartments, and the running totals behind `incidence` and `integral` |
| `env` | The parameters as events have left them, the peaks, and the positions of the switches |
| `last_due` | Each event's trigger, as it was last seen |
| The carry | What the method keeps, such as its step size. A history of delays comes last, and may grow |

`core.run` loads and saves all but the carry.
"""

import copy
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from compartc.runtime.core.memory import Doubles, Ints, Words
from compartc.runtime.core.model import Model

# The header: the member's stage; its row of `p` and `y0`; its time; the phase of its last stop (at that
# instant, or just after it) and the time at which it arrived there; and its row of the schedule. `y` begins
# at SAVED_STATE.
SAVED_STAGE, SAVED_ORIGIN, SAVED_TIME, SAVED_PHASE, SAVED_ARRIVAL, SAVED_ROW, SAVED_STATE = range(7)
# The stages. An ALTERED member has had its state or parameters set since it paused. A LOST one has failed.
UNSTARTED, PAUSED, ALTERED, LOST = range(4)


def carry_slot_of(model: Model) -> int:
    """Return the position in a record at which the method's own part begins."""
    return SAVED_STATE + len(model.labels) + model.env_size + model.events.total


def _joined_past(arrays: Sequence[Doubles]) -> Doubles:
    """Return the arrays of several parts as one. A shorter history is lengthened by its oldest value."""
    if len(arrays) == 1:
        return arrays[0]
    longest = max(x.shape[-1] for x in arrays)
    return np.concatenate([x[..., np.maximum(np.arange(-longest, 0) + x.shape[-1], 0)] for x in arrays])


class MemberStates:
    """A batch of members, which `Solver.advance` moves through time.

    As constructed, it has no records: its members are run once from the start, and nothing is saved.

    Attributes:
        p, y0: What the members start from, of shapes (members, parameters) and (members, states). A schedule
            follows the parameters in each row of `p`.
        first: The number of the first member in the whole ensemble, from which its random numbers follow.
        records: The members' records, of shape (members, width).
        streams: The state of each position's generator of random numbers, of shape (members, 4).
        waits: For each position, what is left of the draw from Exp(1) that times its next jump.
        past: What `core.convolving` keeps of the first `past_nodes` nodes of its grid. Each array has the
            members as its first axis, and is never written to.
        most_jumps: If it is set, how many jumps a member may make in one advance.
    """

    is_resumable = False
    most_jumps = 0
    records: Doubles = np.zeros((0, 0))
    streams: Words = np.zeros((0, 4), dtype=np.uint64)
    waits: Doubles = np.zeros(0)
    past: tuple[Doubles, ...] = ()
    past_nodes = 0
    # The lengths of `y` and of `p` in a record.
    _sizes = 0, 0

    def __init__(self, p: Doubles, y0: Doubles, first: int = 0) -> None:
        self.p, self.y0, self.first = p, y0, first

    @classmethod
    def resumable(cls, model: Model, carry_size: int, p: Doubles, y0: Doubles) -> "MemberStates":
        """Return members that have yet to start, with a record each."""
        states = cls(p, y0)
        states.is_resumable = True
        states._sizes = len(model.labels), model.p_size
        states.records = np.zeros((len(y0), carry_slot_of(model) + carry_size))
        states.records[:, SAVED_ORIGIN] = np.arange(len(y0))
        states.streams = np.zeros((len(y0), 4), dtype=np.uint64)
        states.waits = np.zeros(len(y0))
        return states

    @property
    def y(self) -> Doubles:
        """Return a view of the members' states, of shape (members, states)."""
        return self.records[:, SAVED_STATE : SAVED_STATE + self._sizes[0]]

    @property
    def parameters(self) -> Doubles:
        """Return a view of the members' present `p`, of shape (members, parameters)."""
        size, p_size = self._sizes
        return self.records[:, SAVED_STATE + size : SAVED_STATE + size + p_size]

    @property
    def origins(self) -> Ints:
        """Return each member's row of `p` and `y0`."""
        return (
            self.records[:, SAVED_ORIGIN].astype(np.int64) if self.is_resumable else np.arange(len(self.y0))
        )

    @property
    def is_lost(self) -> NDArray[np.bool_]:
        """Return which members have failed."""
        return self.records[:, SAVED_STAGE] == LOST

    def share_schedule(self, p: Doubles) -> None:
        """Let all members, which must have started, read their schedule from this one vector `p`.

        A member that has started keeps its own values in its record, and reads nothing else of `p` or `y0`.
        """
        self.p, self.y0 = p[None].copy(), self.y0[:1].copy()
        self.records[:, SAVED_ORIGIN] = 0

    def mark_altered(self) -> None:
        """Note that `y` or `parameters` has been written to. The next advance treats that as an event."""
        stages = self.records[:, SAVED_STAGE]
        stages[stages == PAUSED] = ALTERED

    def mark_moves_fired(self, model: Model, members: NDArray[np.bool_]) -> None:
        """Note for these members that any `when` that moves people, and whose condition holds, has fired."""
        is_move = [changes_counts and not is_timed for is_timed, _, changes_counts in model.event_kinds]
        events = np.flatnonzero(np.repeat(is_move, model.events.sizes))
        # An event fires when its trigger changes to 1, so one that was last seen at 1 does not.
        last_due = carry_slot_of(model) - model.events.total
        self.records[np.ix_(members, last_due + events)] = 1.0

    def mark_lost(self, members: NDArray[np.bool_]) -> None:
        """Note that these members have failed. Later advances skip them."""
        self.records[members, SAVED_STAGE] = LOST

    def reorder(self, indices: Ints) -> None:
        """Put a copy of the member `indices[k]` in each position k.

        Random numbers stay with their positions, so that copies of one member go separate ways. That holds
        for `waits` too: an exponential wait has no memory, so what is left of one serves any member.
        """
        self.records = self.records.take(indices, axis=0)
        self.past = tuple(x.take(indices, axis=0) for x in self.past)

    def widen(self, width: int) -> None:
        """Lengthen every record with zeros, to at least this width."""
        if width > self.records.shape[1]:
            self.records = np.pad(self.records, ((0, 0), (0, width - self.records.shape[1])))

    def copy(self) -> "MemberStates":
        """Return states that can be changed without changing these."""
        states = copy.copy(self)
        states.records = self.records.copy()
        states.streams = self.streams.copy()
        states.waits = self.waits.copy()
        return states

    def part(self, start: int, stop: int) -> "MemberStates":
        """Return a view of the members from `start` up to `stop`, for one thread to advance."""
        if not self.is_resumable:
            return MemberStates(self.p[start:stop], self.y0[start:stop], self.first + start)
        # A record names its own row of `p`, which after `reorder` may be any.
        part = copy.copy(self)
        part.first = self.first + start
        part.records = self.records[start:stop]
        part.streams = self.streams[start:stop]
        part.waits = self.waits[start:stop]
        part.past = tuple(x[start:stop] for x in self.past)
        return part

    def rejoin(self, parts: Sequence["MemberStates"]) -> None:
        """Take back the past of all parts, in order; and their records, if one was widened and is no view."""
        if parts and parts[0].past:
            self.past = tuple(map(_joined_past, zip(*(part.past for part in parts), strict=True)))
            self.past_nodes = parts[0].past_nodes
        width = max((part.records.shape[1] for part in parts), default=0)
        if width > self.records.shape[1]:
            for part in parts:
                part.widen(width)
            self.records = np.concatenate([part.records for part in parts])
