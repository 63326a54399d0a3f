"""Long-run behaviour: an equilibrium, or the stable shares of a population that grows or shrinks."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from compartc.runtime.core.links import Array
from compartc.runtime.r0.generation import Generation, Mask

# The rates of change at a state, and their Jacobian.
Equations = Callable[[Array], tuple[Array, Any]]


def leading_growth(eigenvalues: NDArray[Any]) -> float:
    """Return the largest real part, or 0 if that is lost in rounding."""
    largest = float(eigenvalues.real.max())
    return largest if abs(largest) > 1e-13 * np.abs(eigenvalues).max() else 0.0


def _is_at_rest(slope: Array, matrix: Any, y: Array) -> bool:
    return bool((np.abs(slope) <= 1e-14 * (abs(matrix) @ np.abs(y))).all())


def come_to_rest(system: Equations, y: Array, algebra: type[Generation]) -> Array | None:
    """Return the equilibrium that `y` tends to, or None if none is found.

    This is pseudo-transient continuation: linearly implicit Euler steps of growing length, which keep every
    conserved total.
    """
    peak = np.abs(y)
    ceiling = 1e30 * max(np.abs(y).max(), 1.0)
    step = 0.0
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
            guess, residual = np.array(y), slope
            for _ in range(12):
                move = algebra.resolve(matrix, 1.0 / longest, residual)
                guess += move
                residual = move / longest
            guess[np.abs(guess) < 1e-15 * peak] = 0.0
            if guess.min() >= 0.0 and _is_at_rest(residual, matrix, peak):
                new_slope, new_matrix = system(guess)
                if not abs(new_matrix - matrix).max() and _is_at_rest(new_slope, matrix, guess):
                    return guess
        step = min(8.0 * step if step else 1.0 / (fastest or 1.0), longest)
        if growth > 1e-13 * fastest:
            step = min(step, 0.5 / growth)
        for _ in range(60):
            moved = y + algebra.resolve(matrix, 1.0 / step, slope)
            if (moved >= np.minimum(y, 0.0) - 1e-15 * peak).all():
                break
            step /= 2.0
        peak = np.maximum(peak, np.abs(moved))
        y = np.where(np.abs(moved) < 1e-15 * peak, 0.0, moved)
        slope, matrix = system(y)
    return None


class CoupledGroups:
    """The connected components of a Jacobian's graph. Each method gives every state its group's result."""

    def __init__(self, matrix: Any) -> None:
        rows, columns = matrix.nonzero()
        labels = np.arange(matrix.shape[0])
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
        maxima = np.full(len(values), -np.inf)
        np.maximum.at(maxima, self._labels, values)
        return maxima[self._labels]


def steady_shares(
    system: Equations, start: Array, allowed: Mask, algebra: type[Generation]
) -> tuple[Array, Array]:
    """Return the state with stable shares, and each state's growth rate: 0 if it is left as it was.

    A group of `allowed` states that grows or shrinks in proportion to its size keeps its total, in the shares
    that it tends to.
    """
    slope, matrix = system(start)
    sizes, turnover = abs(matrix) @ np.abs(start), abs(matrix).sum(axis=0)
    scales = allowed & (start >= 0.0) & (np.abs(slope - matrix @ start) <= 1e-12 * sizes)
    leaks = np.abs(matrix.sum(axis=0)) > 1e-14 * turnover
    if not (scales & leaks).any():
        return start, np.zeros(len(start))
    groups = CoupledGroups(matrix)
    total, fastest = groups.total(start), groups.largest(turnover)
    for factor in (2.0**-30, 2.0**30):  # a cap can end the growth
        scales &= np.abs(system(factor * start)[0] / factor - slope) <= 1e-12 * sizes
    scales = groups.all(scales) & ~groups.all(~leaks) & (total > 0.0)
    if not scales.any():
        return np.array(start, dtype=float), np.zeros(len(start))
    # Inverse iteration, shifted to just above the largest growth of any one state (Noda 1971).
    y = start
    shift = 2.0 * fastest
    for _ in range(200):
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
