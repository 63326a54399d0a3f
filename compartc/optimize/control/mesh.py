"""The grid in time. No interval holds an event or a switch, so that all is smooth within each."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from compartc.optimize.control.translate import CasadiTranslator
from compartc.simulate.times import output_times
from compartc.simulate.trajectory import Vector

_FIRST_INTERVALS = 20
# Switches are bracketed by this many samples, and then located by this many bisections.
_SAMPLES = 4096
_HALVINGS = 44
# A control jumps if it moves by more than this share of its range.
_JUMP = 0.3


class Mesh(NamedTuple):
    """The ends of the intervals, and the times at which the controls may change.

    Controls are constant on each piece: from one of `changes` to the next, or with None over each interval.
    """

    times: Vector
    changes: Vector | None

    @property
    def starts(self) -> Vector:
        """Return the time at which each piece starts."""
        return self.times[:-1] if self.changes is None else self.changes

    @property
    def pieces(self) -> Any:
        """Return the index of the piece that each interval lies in."""
        return np.searchsorted(self.starts, (self.times[:-1] + self.times[1:]) / 2) - 1

    def halved(self) -> "Mesh":
        return self._replace(times=np.sort(np.append(self.times, (self.times[:-1] + self.times[1:]) / 2)))

    def refined(self, shares: Vector) -> "Mesh":
        """Return the mesh halved, and finer still where a control jumps.

        Otherwise a switch near a time of both meshes would seem exact. `shares`, of shape (pieces, controls),
        says how far along its range each control is.
        """
        jumps = np.flatnonzero((np.abs(np.diff(shares, axis=0)) > _JUMP).any(axis=1))
        if self.changes is not None or len(jumps) > max(len(shares) // 8, 4):
            return self.halved()
        beside = np.union1d(jumps, jumps + 1)
        beside = beside[np.diff(self.times)[beside] > 1e-4 * np.ptp(self.times)]
        more = self.times[beside, None] + np.diff(self.times)[beside, None] * np.array([1, 2, 3, 5, 6, 7]) / 8
        return self._replace(times=np.union1d(self.halved().times, more))

    def position(self, time: float) -> int:
        """Return the index of the mesh's time that is nearest to this one."""
        return int(np.abs(self.times - time).argmin())


def first_mesh(translator: CasadiTranslator) -> Mesh:
    """Return the coarsest mesh, which has every event and switch among its times."""
    dynamics = translator.dynamics
    problem = dynamics.problem
    start, end, span = problem.start, problem.end, problem.end - problem.start
    changes = None if problem.every is None else output_times(problem.outline, end, problem.every)[:-1]
    if dynamics.is_discrete:
        return Mesh(output_times(problem.outline, end, None), changes)
    unit = min(problem.every or 1.0, span)
    step = unit * 2.0 ** math.floor(math.log2(span / _FIRST_INTERVALS / unit))
    known = np.clip(dynamics.known_changes(), start, end)
    times = np.array([start, end])
    # Of two times that differ only by rounding, the earlier kind stays.
    for kind in (changes, known, _switches(translator.sides(), start, end), np.arange(start, end, step)):
        more = np.unique([] if kind is None else kind)
        more = more[np.diff(more, prepend=-np.inf) > 1e-9 * span]
        after = np.clip(np.searchsorted(times, more), 1, len(times) - 1)
        times = np.union1d(
            times, more[np.minimum(more - times[after - 1], times[after] - more) > 1e-9 * span]
        )
    return Mesh(times, changes)


def _switches(sides: Callable[[Vector], Vector], start: float, end: float) -> Vector:
    """Return the times at which any row of `sides` changes, found by sampling and bisection.

    Each round looks again beside those that it found, where a short pulse may hide.
    """
    samples, found = np.linspace(start, end, _SAMPLES + 1), np.empty(0)
    digits = 11 - math.ceil(math.log10(max(abs(start), abs(end))))
    for _ in range(4):
        values = sides(samples)
        changed = (values[:, 1:] != values[:, :-1]).any(axis=0) & (np.diff(samples) > 1e-9 * (end - start))
        if not changed.any():
            break
        low, high, before = samples[:-1][changed], samples[1:][changed], values[:, :-1][:, changed]
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            is_same = (sides(middle) == before).all(axis=0)
            low, high = np.where(is_same, middle, low), np.where(is_same, high, middle)
        found = np.append(found, high.round(digits))
        samples = np.unique([*samples, *low, *high])
    return found
