"""The unit of work of an ensemble: some consecutive members, solved on a thread or on a worker."""

import dataclasses
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from compartc.diagnostics import Diagnostic
from compartc.simulate.options import Options
from compartc.simulate.trajectory import Vector
from compartc.simulate.values import Values

# In the order of the outcomes that a generated module reports.
STATUSES = ("ok", "negative", "failed", "limited")
NEGATIVE, FAILED = STATUSES.index("negative"), STATUSES.index("failed")
_WARNINGS = {
    "negative": ("W401", "went negative"),
    "failed": ("W403", "failed"),
    "limited": ("W404", "were held back"),
}

# For each bad outcome, and each summary that has no value: the first such member, and the reason.
Faults = dict[int | str, tuple[int, Diagnostic]]


# The warnings that a member's status stands for.
OF_OUTCOMES = ("W401", "W406")


# What a job is given as `halt` where nothing can stop it.
NEVER = np.zeros(1, dtype=np.uint8)


class Doubt(NamedTuple):
    """A warning that qualifies results, as it reads for the first member of those that it holds for."""

    member: int
    diagnostic: Diagnostic
    members: NDArray[np.bool_]


class Task(NamedTuple):
    first: int
    size: int
    values: Values


class Batch(NamedTuple):
    """Each column has the members as its first axis."""

    first: int
    columns: dict[str, Vector]
    outcomes: NDArray[np.int8]
    faults: Faults
    doubts: dict[Any, Doubt]

    @property
    def members(self) -> slice:
        return slice(self.first, self.first + len(self.outcomes))

    def warnings(self) -> list[Diagnostic]:
        """Of a batch with one member."""
        faults = (fault for _, fault in self.faults.values() if fault.severity == "warning")
        return [*faults, *(doubt.diagnostic for doubt in self.doubts.values())]

    def doubt(self, diagnostic: Diagnostic, members: Any) -> None:
        """`members` picks those of this batch that it holds for."""
        earlier, holds = self.doubts.get(diagnostic._subject), np.zeros(len(self.outcomes), dtype=bool)
        holds[members] = True
        found = Doubt(
            self.first + int(holds.argmax()), diagnostic, holds | (earlier.members if earlier else False)
        )
        is_later = earlier and earlier.member <= found.member
        self.doubts[diagnostic._subject] = (
            earlier._replace(members=found.members) if earlier and is_later else found
        )


class Job(Protocol):
    """What is to be worked out for each member. It is pickled for workers."""

    options: Options
    # About how many numbers a member takes.
    width: int
    # Whether it runs outside Python's lock.
    is_parallel: bool

    def __call__(self, task: Task, halt: Any = NEVER) -> Batch: ...


class Part(NamedTuple):
    """A job, and the values of its members, by their positions within the part."""

    job: Job
    size: int
    values_of: Callable[[NDArray[np.int64]], Values]


class Outcomes:
    """What became of the members so far."""

    def __init__(self) -> None:
        self.counts = np.zeros(len(STATUSES), dtype=np.int64)
        self.faults: Faults = {}
        self._doubts: dict[Any, Doubt] = {}
        self._doubted: Counter[Any] = Counter()

    @property
    def size(self) -> int:
        return int(self.counts.sum())

    @property
    def plain_doubts(self) -> list[Diagnostic]:
        """Without the members that they hold for."""
        return sorted((x.diagnostic for x in self._doubts.values()), key=lambda x: (x.code, x.message))

    def add(self, batch: Batch) -> None:
        self.counts += np.bincount(batch.outcomes, minlength=len(STATUSES))
        self.faults = batch.faults | self.faults
        self.add_doubts(batch)

    def add_doubts(self, batch: Batch) -> None:
        self._doubts = batch.doubts | self._doubts
        self._doubted.update({key: int(doubt.members.sum()) for key, doubt in batch.doubts.items()})

    def warnings(
        self, name: Callable[[int], str] = "member {}".format, noun: str = "members"
    ) -> list[Diagnostic]:
        found = []
        for key, (member, fault) in self.faults.items():
            if isinstance(key, str):
                code, what = "W403", f"`{key}` is NaN for some {noun}"
            else:
                code, what = _WARNINGS[STATUSES[key]]
                code = fault.code if fault.code in OF_OUTCOMES else code
                what = f"{self.counts[key]:,} of {self.size:,} {noun} {what}"
            found.append(
                Diagnostic(code, f"{what}; in {name(member)}, {fault.message}", fault.hint, fault.place)
            )
        return sorted(found, key=lambda fault: (fault.code != "W403", fault.message)) + self.doubts(
            name, noun
        )

    def doubts(
        self, name: Callable[[int], str] = "member {}".format, noun: str = "members"
    ) -> list[Diagnostic]:
        found = []
        for key, (member, doubt, _) in sorted(
            self._doubts.items(), key=lambda x: (x[1].diagnostic.code, x[1].member)
        ):
            which = f" (in {self._doubted[key]:,} of {self.size:,} {noun}, such as {name(member)})"
            found.append(dataclasses.replace(doubt, message=doubt.message + which * (self.size > 1)))
        return found
