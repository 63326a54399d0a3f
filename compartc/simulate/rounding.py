"""Whole individuals from initial values that were estimated, and so have fractions."""

from typing import Any

import numpy as np

from compartc.diagnostics import Diagnostic
from compartc.runtime.jumps.counting import are_counts
from compartc.simulate.trajectory import Vector

_GOLDEN_SECTION = (5**0.5 - 1) / 2
# A member whose compartments add up to less is in shares, which no rounding turns into people.
LEAST_POPULATION = 3.0


def round_systematically(y0: Vector, offsets: Vector) -> Vector:
    """Round each state up or down, so that a member's whole total stays as it is.

    `offsets` has a number between 0 and 1 for each member. If that is uniform, each state has the right mean.
    """
    whole = np.floor(y0 + 1e-9)
    fractions = np.round(y0 - whole, 9).cumsum(axis=1)
    edges = np.floor(fractions + np.clip(offsets, 1e-6, 1 - 1e-6)[:, None])
    return whole + np.diff(edges, axis=1, prepend=0.0)


def round_draws(y0: Vector, first: int, seed: int) -> Vector:
    """Return the initial states of draws in whole numbers, as a particle filter took them.

    `first` is the number of the first member, so that each is rounded alike however they are dealt out.
    Members that are no population are left for the solver to refuse.
    """
    is_population = np.isfinite(y0).all(axis=1) & (y0 >= 0).all(axis=1) & (y0.sum(axis=1) >= LEAST_POPULATION)
    offsets = (np.random.default_rng(seed).random() + _GOLDEN_SECTION * np.arange(first, first + len(y0))) % 1
    rounded = y0.copy()
    rounded[is_population] = round_systematically(y0[is_population], offsets[is_population])
    return rounded


def rounding_caveat(labels: Any, y0: Vector) -> tuple[Diagnostic, Any]:
    """Return the warning that these initial states were rounded, and the members that it holds for."""
    has_fraction = ~are_counts(y0)
    member, state = np.argwhere(has_fraction)[0]
    message = f"an initial count is rounded up or down at random: `{labels[state]}` = {y0[member, state]:.6g}"
    hint = "that keeps the mean and the total, as in a particle filter"
    return Diagnostic("W601", message, hint), has_fraction.any(axis=1)
