"""The back end `auto`: it stays with NumPy until that has cost about as much as Numba would to get ready."""

import collections
import sys
import time
from typing import Any

from compartc.codegen.program import Program

_SECONDS_TO_COMPILE, _SECONDS_TO_LOAD = 2.0, 0.3
# What a run, a step and a state in a step count as. The clock would let a busy machine change the digits.
_SECONDS_OF_RUN, _SECONDS_OF_STEP, _SECONDS_OF_STATE = 1e-3, {False: 2e-4, True: 3e-5}, 1e-7


class Trial:
    """Reads as a stochastic kernel's `halt`, and is also set once the time is up."""

    def __init__(self, halt: Any, seconds: float) -> None:
        self.halt, self.began, self._seconds = halt, time.perf_counter(), seconds

    def __getitem__(self, _: int) -> bool:
        return bool(self.halt[0]) or time.perf_counter() > self.began + self._seconds


class BackendChoice:
    """`jumps` is the stochastic method, or "" for none."""

    def __init__(self, program: Program) -> None:
        self._program = program
        self._seconds_in_numpy: dict[str, float] = collections.defaultdict(float)
        self._prefers_numba: set[str] = set()

    def numba_pays(self, jumps: str) -> bool:
        if jumps not in self._prefers_numba:
            spent = self._seconds_in_numpy[jumps]
            is_near = spent > _SECONDS_TO_LOAD or "numba" in sys.modules
            if spent > _SECONDS_TO_COMPILE or (is_near and self._program.has_machine_code(jumps)):
                self.prefer_numba(jumps)
        return jumps in self._prefers_numba

    def prefer_numba(self, jumps: str) -> None:
        self._prefers_numba.add(jumps)

    def count_work(self, steps: int, states: int) -> None:
        """Of a deterministic run in NumPy."""
        each = _SECONDS_OF_STEP[self._program.outline.discrete] + _SECONDS_OF_STATE * states
        self._seconds_in_numpy[""] += _SECONDS_OF_RUN + steps * each

    def trial(self, jumps: str, halt: Any) -> Trial:
        """Stochastic runs are the same on both back ends, so the clock may decide for them."""
        return Trial(halt, _SECONDS_TO_LOAD if self._program.has_machine_code(jumps) else _SECONDS_TO_COMPILE)

    def has_run_out(self, jumps: str, trial: Trial) -> bool:
        """Ends the trial. If its time was up, its runs must be made again."""
        self._seconds_in_numpy[jumps] += time.perf_counter() - trial.began
        if is_up := trial[0] and not trial.halt[0]:
            self.prefer_numba(jumps)
        return is_up
