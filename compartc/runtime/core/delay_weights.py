"""The weights that convolve a flow with the distribution of a delay, by product integration.

The flow is known by its amount in each cell of an even grid. Within a cell it is taken as even, or as linear
over each pair of cells. Against that, the distribution function F is integrated exactly, so the delay may be
much shorter than a cell, or have a density with jumps or poles (Linz 1985, "Analytical and Numerical Methods
for Volterra Equations", chapter 8).

`arguments` has the shape (distributions, 2), with the family's own arguments in each row.
"""

from typing import Any

import numpy as np

from compartc.runtime.core.memory import Doubles


def are_valid_delays(family: str, arguments: Doubles) -> Any:
    """Return which rows of arguments describe a delay."""
    first, last = arguments.T
    if family == "fixed":
        is_in_range = first >= 0
    elif family == "uniform":
        is_in_range = (first >= 0) & (first < last)
    else:
        is_in_range = (first > 0) & (last > 0)
    return is_in_range & np.isfinite(arguments).all(axis=1)


def partial_moment(family: str, arguments: Doubles, x: Doubles, k: int) -> Doubles:
    """Return the integral of u^k dF(u) up to each x, of shape (distributions, x). For k = 0 it is F."""
    from scipy import special

    first, last = arguments[:, :1], arguments[:, 1:]
    if family == "gamma":
        return special.poch(first, k) / last**k * special.gammainc(first + k, last * x)
    if family == "lognormal":
        z = np.log(x / first) / last
        return first**k * np.exp((k * last) ** 2 / 2 + special.log_ndtr(z - k * last))
    if family == "weibull":
        shape = 1 + k / first
        return last**k * special.gamma(shape) * special.gammainc(shape, (x / last) ** first)
    if family == "uniform":
        end = np.clip(x, first, last)
        mean = sum(first**j * end ** (k - j) for j in range(k + 1)) / (k + 1)
        return mean * (end - first) / (last - first)
    return first**k * (x >= first)


def cells_reached(family: str, arguments: Doubles, width: float, most: int, neglected: float) -> Any:
    """Return for each distribution how many cells back all but a `neglected` share of the delays end.

    The counts come from one ladder, so that few differ. It ends at the first that is at least `most`.
    """
    ladder = [4]
    while ladder[-1] < most:
        ladder.append(ladder[-1] + max(ladder[-1] // 4, 4))
    is_enough = partial_moment(family, arguments, width * np.array(ladder), 0) >= 1 - neglected
    is_enough[:, -1] = True
    return np.array(ladder)[is_enough.argmax(axis=1)]


def arrived_shares(
    family: str, arguments: Doubles, width: float, remainder: float, cells: int, unpaired: int | None
) -> Doubles:
    """Return the share of each cell's amount that has arrived, of shape (distributions, 1 + cells).

    Args:
        family: The name of the distribution.
        arguments: Its arguments.
        width: The length of a cell.
        remainder: The time since the last whole cell. The first share is of the amount in that time, and the
            others are of the whole cells, from the latest back.
        cells: How many whole cells to give shares for.
        unpaired: None if the flow is even within each cell. Otherwise, 1 if the latest cell begins a pair,
            and 0 if it ends one. Whatever follows the last whole pair has that pair's slope.
    """
    ages = np.append(0.0, remainder + width * np.arange(cells + 1))
    widths = np.append(remainder or np.inf, np.full(cells, width))
    cdf, first_moment = (partial_moment(family, arguments, ages, k) for k in (0, 1))
    once = ages * cdf - first_moment  # the integral of F
    shares = np.diff(once) / widths
    if family == "fixed":  # so that whole counts stay whole
        return shares.round(9)
    if unpaired is None:
        return shares
    twice = (ages * (once - first_moment) + partial_moment(family, arguments, ages, 2)) / 2
    # What a slope of 1 in the flow adds to the arrivals from each cell. A pair's slope is the amount in its
    # later cell less that in its earlier one, over the width squared.
    by_slope = np.diff(twice) - np.diff(ages) * (once[:, 1:] + once[:, :-1]) / 2
    later = np.arange(1 + unpaired, cells, 2)
    by_pair = by_slope[:, later] + by_slope[:, later + 1]
    by_pair[:, 0] += by_slope[:, : 1 + unpaired].sum(axis=1)
    shares[:, later] += by_pair / width**2
    shares[:, later + 1] -= by_pair / width**2
    return shares
