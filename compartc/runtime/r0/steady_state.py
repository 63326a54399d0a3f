"""The long run of the uninfected: a steady state, or the stable distribution of a growing population."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from compartc.runtime.core.chain_rule import Array
from compartc.runtime.r0.next_generation import Mask, NextGeneration

# The rates of change at a state, and their Jacobian.
RatesAndJacobian = Callable[[Array], tuple[Array, Any]]


def leading_growth(eigenvalues: NDArray[Any]) -> float:
    """Return the largest real part, or 0 if that is lost in rounding."""
    largest = float(eigenvalues.real.max())
    return largest if abs(largest) > 1e-13 * np.abs(eigenvalues).max() else 0.0


def _is_at_rest(rates: Array, jacobian: Any, y: Array) -> bool:
    """Return whether each rate is 0, but for the rounding of its terms."""
    return bool((np.abs(rates) <= 1e-14 * (abs(jacobian) @ np.abs(y))).all())


def find_steady_state(
    system: RatesAndJacobian, y: Array, linear_algebra: type[NextGeneration]
) -> Array | None:
    """Return the equilibrium that `y` tends to, or None if none is found.

    This is pseudo-transient continuation (Kelley and Keyes 1998): linearly implicit Euler steps of growing
    length. Unlike Newton's method, they keep every conserved total.
    """
    peak = np.abs(y)
    ceiling = 1e30 * max(np.abs(y).max(), 1.0)
    step = 0.0
    rates, jacobian = system(y)
    for _ in range(500):
        if not (np.isfinite(rates).all() and np.abs(y).max() < ceiling):
            break
        if _is_at_rest(rates, jacobian, y):
            return y
        eigenvalues = linear_algebra.eigenvalues(jacobian)
        fastest = np.abs(eigenvalues).max()
        speeds = np.abs(eigenvalues[np.abs(eigenvalues) > 1e-13 * fastest])
        growth = eigenvalues.real.max()
        if not step and len(speeds) == len(y) and growth < 0.0:
            # Where the equations are linear, as most are, one step of Newton's method arrives.
            guess = y + linear_algebra.solve_shifted(jacobian, 0.0, rates)
            guess += linear_algebra.solve_shifted(jacobian, 0.0, system(guess)[0])
            guess[np.abs(guess) < 1e-15 * peak] = 0.0
            if not abs(system(guess)[1] - jacobian).max() and guess.min() >= 0.0:
                return guess
        longest = 30.0 / speeds.min() if len(speeds) else np.inf
        if not step and 0 < len(speeds) < len(y) and growth <= 1e-13 * fastest and longest * fastest < 3e3:
            # A conserved total rules out Newton's method, but linear equations need no new rates for a step.
            # Were the time scales further apart, rounding would move that total.
            guess, residual = np.array(y), rates
            for _ in range(12):
                move = linear_algebra.solve_shifted(jacobian, 1.0 / longest, residual)
                guess += move
                residual = move / longest
            guess[np.abs(guess) < 1e-15 * peak] = 0.0
            if guess.min() >= 0.0 and _is_at_rest(residual, jacobian, peak):
                new_rates, new_jacobian = system(guess)
                if not abs(new_jacobian - jacobian).max() and _is_at_rest(new_rates, jacobian, guess):
                    return guess
        step = min(8.0 * step if step else 1.0 / (fastest or 1.0), longest)
        if growth > 1e-13 * fastest:
            step = min(step, 0.5 / growth)
        for _ in range(60):
            moved = y + linear_algebra.solve_shifted(jacobian, 1.0 / step, rates)
            if (moved >= np.minimum(y, 0.0) - 1e-15 * peak).all():
                break
            step /= 2.0
        peak = np.maximum(peak, np.abs(moved))
        y = np.where(np.abs(moved) < 1e-15 * peak, 0.0, moved)
        rates, jacobian = system(y)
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


def stable_distribution(
    system: RatesAndJacobian, start: Array, allowed: Mask, linear_algebra: type[NextGeneration]
) -> tuple[Array, Array]:
    """Return the state with its stable distribution, and each state's growth rate: 0 if it is left alone.

    A group of `allowed` states that grows or shrinks in proportion to its size keeps its total, in the shares
    that it tends to. Those are the Perron vector of its Jacobian, and the growth rate is the Perron root.
    """
    rates, jacobian = system(start)
    sizes, turnover = abs(jacobian) @ np.abs(start), abs(jacobian).sum(axis=0)
    is_scaling = allowed & (start >= 0.0) & (np.abs(rates - jacobian @ start) <= 1e-12 * sizes)
    changes_total = np.abs(jacobian.sum(axis=0)) > 1e-14 * turnover
    if not (is_scaling & changes_total).any():
        return start, np.zeros(len(start))
    groups = CoupledGroups(jacobian)
    total, fastest = groups.total(start), groups.largest(turnover)
    for factor in (2.0**-30, 2.0**30):  # a cap can end the growth
        is_scaling &= np.abs(system(factor * start)[0] / factor - rates) <= 1e-12 * sizes
    is_scaling = groups.all(is_scaling) & ~groups.all(~changes_total) & (total > 0.0)
    if not is_scaling.any():
        return np.array(start, dtype=float), np.zeros(len(start))
    # Inverse iteration, shifted to just above the largest growth of any one state (Noda 1971).
    y = start
    shift = 2.0 * fastest
    for _ in range(200):
        moved = linear_algebra.solve_shifted(jacobian, np.where(is_scaling, shift, 2.0 * fastest + 1.0), y)
        moved[moved < 1e-16 * groups.total(moved)] = 0.0
        y = np.where(is_scaling, total * (moved / groups.total(moved)), start)
        rates, jacobian = system(y)
        growth = groups.total(rates) / total
        is_steady = groups.all(np.abs(rates - growth * y) <= 1e-14 * (abs(jacobian) @ y + fastest * y))
        if is_steady[is_scaling].all():
            break
        shift = groups.largest(np.where(y > 0.0, rates / y, -np.inf)) + 1e-10 * fastest
    is_scaling &= is_steady & (np.abs(growth) > 1e-13 * fastest)
    return np.where(is_scaling, y, start), np.where(is_scaling, growth, 0.0)
