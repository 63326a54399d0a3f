"""Where equations lead: to rest, or for a population that grows or shrinks, to steady shares."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from compartc.runtime.core.links import Array
from compartc.runtime.r0.generation import Generation, Mask

# The rates of change at a state, and their Jacobian.
Equations = Callable[[Array], tuple[Array, Any]]


def leading_growth(eigenvalues: NDArray[Any]) -> float:
    """The largest real part, or 0 if that is lost in rounding."""
    largest = float(eigenvalues.real.max())
    return largest if abs(largest) > 1e-13 * np.abs(eigenvalues).max() else 0.0


def _is_at_rest(slope: Array, matrix: Any, y: Array) -> bool:
    return bool((np.abs(slope) <= 1e-14 * (abs(matrix) @ np.abs(y))).all())


def come_to_rest(system: Equations, y: Array, algebra: type[Generation]) -> Array | None:
    """Implicit Euler steps of growing length, which keep every conserved total. None if they lead nowhere."""
    peak, ceiling, step = np.abs(y), 1e30 * max(np.abs(y).max(), 1.0), 0.0
    slope, matrix = system(y)
    for _ in range(500):
        if not (np.isfinite(slope).all() and np.abs(y).max() < ceiling):
            break
        if _is_at_rest(slope, matrix, y):
            return y
        eigenvalues = algebra.modes(matrix)
        fastest = np.abs(eigenvalues).max()
        rates = np.abs(eigenvalues[np.abs(eigenvalues) > 1e-13 * fastest])
        growth = eigenvalues.real.max()
        if not step and len(rates) == len(y) and growth < 0.0:
            # Where the equations are linear, as most are, one step of Newton's method arrives.
            guess = y + algebra.resolve(matrix, 0.0, slope)
            guess += algebra.resolve(matrix, 0.0, system(guess)[0])
            guess[np.abs(guess) < 1e-15 * peak] = 0.0
            if not abs(system(guess)[1] - matrix).max() and guess.min() >= 0.0:
                return guess
        longest = 30.0 / rates.min() if len(rates) else np.inf
        if not step and 0 < len(rates) < len(y) and growth <= 1e-13 * fastest and longest * fastest < 3e3:
            # A conserved total rules out Newton's method, but linear equations need no new rates for a step.
            # Were the time scales further apart, rounding would move that total.
            guess, left = np.array(y), slope
            for _ in range(12):
                guess += (move := algebra.resolve(matrix, 1.0 / longest, left))
                left = move / longest
            guess[np.abs(guess) < 1e-15 * peak] = 0.0
            if guess.min() >= 0.0 and _is_at_rest(left, matrix, peak):
                there, same = system(guess)
                if not abs(same - matrix).max() and _is_at_rest(there, matrix, guess):
                    return guess
        step = min(8.0 * step if step else 1.0 / (fastest or 1.0), longest)
        step = min(step, 0.5 / growth) if growth > 1e-13 * fastest else step
        for _ in range(60):
            moved = y + algebra.resolve(matrix, 1.0 / step, slope)
            if (moved >= np.minimum(y, 0.0) - 1e-15 * peak).all():
                break
            step /= 2.0
        peak = np.maximum(peak, np.abs(moved))
        y = np.where(np.abs(moved) < 1e-15 * peak, 0.0, moved)
        slope, matrix = system(y)
    return None


class Coupled:
    """The groups of states that a Jacobian joins. Each method gives every state its group's result."""

    def __init__(self, matrix: Any) -> None:
        (rows, columns), labels = matrix.nonzero(), np.arange(matrix.shape[0])
        while (labels[rows] != labels[columns]).any():
            np.minimum.at(labels, labels[rows], labels[columns])
            np.minimum.at(labels, labels[columns], labels[rows])
            labels = labels[labels]
        self._labels = labels

    def total(self, values: Any) -> Array:
        return np.bincount(self._labels, values).astype(float)[self._labels]

    def all(self, holds: Mask) -> Mask:
        return self.total(~holds) == 0

    def largest(self, values: Array) -> Array:
        found = np.full(len(values), -np.inf)
        np.maximum.at(found, self._labels, values)
        return found[self._labels]


def steady_shares(
    system: Equations, start: Array, allowed: Mask, algebra: type[Generation]
) -> tuple[Array, Array]:
    """The state, and each one's rate of growth, which is 0 for those that are left as they were.

    A group that grows or shrinks in proportion to its size keeps its total, in the shares that it tends to.
    """
    slope, matrix = system(start)
    sizes, turnover = abs(matrix) @ np.abs(start), abs(matrix).sum(axis=0)
    scales = allowed & (start >= 0.0) & (np.abs(slope - matrix @ start) <= 1e-12 * sizes)
    leaks = np.abs(matrix.sum(axis=0)) > 1e-14 * turnover
    if not (scales & leaks).any():
        return start, np.zeros(len(start))
    groups = Coupled(matrix)
    total, fastest = groups.total(start), groups.largest(turnover)
    for factor in (2.0**-30, 2.0**30):  # a cap can end the growth
        scales &= np.abs(system(factor * start)[0] / factor - slope) <= 1e-12 * sizes
    scales = groups.all(scales) & ~groups.all(~leaks) & (total > 0.0)
    # Inverse iteration, shifted to just above the largest growth of any one state (Noda 1971).
    y, shift, growth, is_steady = start, 2.0 * fastest, np.zeros(len(start)), scales
    for _ in range(200 if scales.any() else 0):
        moved = algebra.resolve(matrix, np.where(scales, shift, 2.0 * fastest + 1.0), y)
        moved[moved < 1e-16 * groups.total(moved)] = 0.0
        y = np.where(scales, total * (moved / groups.total(moved)), start)
        slope, matrix = system(y)
        growth = groups.total(slope) / total
        is_steady = groups.all(np.abs(slope - growth * y) <= 1e-14 * (abs(matrix) @ y + fastest * y))
        if is_steady[scales].all():
            break
        shift = groups.largest(np.where(y > 0.0, slope / y, -np.inf)) + 1e-10 * fastest
    scales &= is_steady & (np.abs(growth) > 1e-13 * fastest)
    return np.where(scales, y, start), np.where(scales, growth, 0.0)
