"""Chooses the back end for `auto`: NumPy, until that has cost about as much as getting Numba ready would."""

import collections
import sys
import time
from typing import Any

from compartc.codegen.program import Program

_SECONDS_TO_COMPILE, _SECONDS_TO_LOAD = 2.0, 0.3
# What a run, a step and a state in a step count as. The clock would let a busy machine change the digits.
_SECONDS_OF_RUN = 1e-3
_SECONDS_OF_STEP = {False: 2e-4, True: 3e-5}  # by whether the model is discrete
_SECONDS_OF_STATE = 1e-7


class TimeLimit:
    """A stand-in for a stochastic kernel's `halt` flag, which also reads as set once the time is up."""

    def __init__(self, halt: Any, seconds: float) -> None:
        self.halt = halt
        self.began = time.perf_counter()
        self._seconds = seconds

    def __getitem__(self, _: int) -> bool:
        return bool(self.halt[0]) or time.perf_counter() > self.began + self._seconds


class BackendChoice:
    """Tracks the time that one program has spent in NumPy, for each method.

    Throughout, `jumps` is the name of the stochastic method, or "" for deterministic runs.
    """

    def __init__(self, program: Program) -> None:
        self._program = program
        self._seconds_in_numpy: dict[str, float] = collections.defaultdict(float)
        self._prefers_numba: set[str] = set()

    def numba_pays(self, jumps: str) -> bool:
        """Return whether the next run should use Numba. Once it should, it always does."""
        if jumps not in self._prefers_numba:
            spent = self._seconds_in_numpy[jumps]
            is_near = spent > _SECONDS_TO_LOAD or "numba" in sys.modules
            if spent > _SECONDS_TO_COMPILE or (is_near and self._program.has_machine_code(jumps)):
                self.prefer_numba(jumps)
        return jumps in self._prefers_numba

    def prefer_numba(self, jumps: str) -> None:
        self._prefers_numba.add(jumps)

    def count_work(self, steps: int, states: int) -> None:
        """Add the estimated cost of a deterministic run in NumPy."""
        each = _SECONDS_OF_STEP[self._program.outline.discrete] + _SECONDS_OF_STATE * states
        self._seconds_in_numpy[""] += _SECONDS_OF_RUN + steps * each

    def trial(self, jumps: str, halt: Any) -> TimeLimit:
        """Start a time limit for trying stochastic runs in plain Python.

        They are the same on both back ends, so the clock may decide for them.
        """
        return TimeLimit(
            halt, _SECONDS_TO_LOAD if self._program.has_machine_code(jumps) else _SECONDS_TO_COMPILE
        )

    def has_run_out(self, jumps: str, trial: TimeLimit) -> bool:
        """End a trial, and return whether its time was up. If so, its runs must be made again."""
        self._seconds_in_numpy[jumps] += time.perf_counter() - trial.began
        is_up = trial[0] and not trial.halt[0]
        if is_up:
            self.prefer_numba(jumps)
        return is_up
