"""The unit of work of an ensemble: a task of consecutive members, solved on a thread or on a worker.

A fault is the reason for a member's bad status. A caveat is a warning that qualifies its results and leaves
its status alone.
"""

import dataclasses
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from compartc.diagnostics import Diagnostic
from compartc.simulate.options import RunOptions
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
STATUS_WARNINGS = ("W401", "W406")


# What a job is given as `halt` where nothing can stop it.
NO_HALT = np.zeros(1, dtype=np.uint8)


class MemberWarning(NamedTuple):
    """A warning, as it reads for the first `member` that it holds for.

    `members` marks all those of the task that it holds for.
    """

    member: int
    diagnostic: Diagnostic
    members: NDArray[np.bool_]


class Task(NamedTuple):
    """Consecutive members to solve: the number of the first, how many there are, and their values."""

    first: int
    size: int
    values: Values


class TaskResult(NamedTuple):
    """The results of a task. Each column has the members as its first axis.

    `outcomes` has each member's position in `STATUSES`.
    """

    first: int
    columns: dict[str, Vector]
    outcomes: NDArray[np.int8]
    faults: Faults
    caveats: dict[Any, MemberWarning]

    @property
    def members(self) -> slice:
        """Return the task's members as a slice of the whole ensemble."""
        return slice(self.first, self.first + len(self.outcomes))

    def warnings(self) -> list[Diagnostic]:
        """Return the warnings of a task that has one member."""
        faults = (fault for _, fault in self.faults.values() if fault.severity == "warning")
        return [*faults, *(caveat.diagnostic for caveat in self.caveats.values())]

    def mark_negative(self, members: NDArray[np.intp], diagnostic: Diagnostic) -> None:
        """Give these members, in ascending order, the status `negative`. The diagnostic is the first's."""
        self.outcomes[members] = NEGATIVE
        member = self.first + int(members[0])
        if NEGATIVE not in self.faults or member <= self.faults[NEGATIVE][0]:
            self.faults[NEGATIVE] = member, diagnostic

    def add_caveat(self, diagnostic: Diagnostic, members: Any) -> None:
        """Add a warning for the members that the index `members` picks from this task.

        Warnings about the same subject are merged, and keep the wording for the first member.
        """
        holds = np.zeros(len(self.outcomes), dtype=bool)
        holds[members] = True
        member = self.first + int(holds.argmax())
        subject = diagnostic._subject
        if earlier := self.caveats.get(subject):
            holds |= earlier.members
            if earlier.member <= member:
                member, diagnostic = earlier.member, earlier.diagnostic
        self.caveats[subject] = MemberWarning(member, diagnostic, holds)


class Job(Protocol):
    """What is to be worked out for each member. It is pickled for workers."""

    options: RunOptions
    # About how many numbers a member takes.
    width: int
    # Whether it runs outside Python's lock.
    is_parallel: bool

    def __call__(self, task: Task, halt: Any = NO_HALT) -> TaskResult: ...


class Workload(NamedTuple):
    """A job, and the values of its members, by their positions within it."""

    job: Job
    size: int
    values_of: Callable[[NDArray[np.int64]], Values]


class Outcomes:
    """The count of each status among the members so far, and the first example of each warning."""

    def __init__(self) -> None:
        self.counts = np.zeros(len(STATUSES), dtype=np.int64)
        self.faults: Faults = {}
        self._caveats: dict[Any, MemberWarning] = {}
        self._members_with_caveat: Counter[Any] = Counter()

    @property
    def size(self) -> int:
        """Return the number of members so far."""
        return int(self.counts.sum())

    @property
    def plain_caveats(self) -> list[Diagnostic]:
        """Return the caveats, without saying which members they hold for."""
        return sorted((x.diagnostic for x in self._caveats.values()), key=lambda x: (x.code, x.message))

    def add(self, result: TaskResult) -> None:
        """Count a task's outcomes. Tasks must come in order, so that the examples are the first ones."""
        self.counts += np.bincount(result.outcomes, minlength=len(STATUSES))
        self.faults = result.faults | self.faults
        self.add_caveats(result)

    def add_caveats(self, result: TaskResult) -> None:
        """Count the caveats of a task, and keep the first example of each."""
        self._caveats = result.caveats | self._caveats
        self._members_with_caveat.update(
            {key: int(caveat.members.sum()) for key, caveat in result.caveats.items()}
        )

    def warnings(
        self, name: Callable[[int], str] = "member {}".format, noun: str = "members"
    ) -> list[Diagnostic]:
        """Return a warning for each kind of fault, with a count and an example; and then the caveats.

        `name` gives the words for a member from its number, and `noun` those for several.
        """
        warnings = []
        for key, (member, fault) in self.faults.items():
            if isinstance(key, str):
                code, what = "W403", f"`{key}` is NaN for some {noun}"
            else:
                code, what = _WARNINGS[STATUSES[key]]
                code = fault.code if fault.code in STATUS_WARNINGS else code
                what = f"{self.counts[key]:,} of {self.size:,} {noun} {what}"
            warnings.append(
                Diagnostic(code, f"{what}; in {name(member)}, {fault.message}", fault.hint, fault.place)
            )
        warnings.sort(key=lambda fault: (fault.code != "W403", fault.message))
        return warnings + self.caveats(name, noun)

    def caveats(
        self, name: Callable[[int], str] = "member {}".format, noun: str = "members"
    ) -> list[Diagnostic]:
        """Return each caveat. If there are several members, it says how many it holds for, and names one."""
        warnings = []
        for key, (member, caveat, _) in sorted(
            self._caveats.items(), key=lambda x: (x[1].diagnostic.code, x[1].member)
        ):
            message = caveat.message
            if self.size > 1:
                count = self._members_with_caveat[key]
                message += f" (in {count:,} of {self.size:,} {noun}, such as {name(member)})"
            warnings.append(dataclasses.replace(caveat, message=message))
        return warnings
