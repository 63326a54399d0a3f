"""Matrices of numbers: which of their rows are coupled, and their spectral radius."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from compartc.runtime.r0.graphs import reachable, strong_components


def _edges(pattern: Iterable[Iterable[Any]]) -> dict[str, list[str]]:
    return {str(i): [str(j) for j, is_set in enumerate(row) if is_set] for i, row in enumerate(pattern)}


def coupled(pattern: Iterable[Iterable[Any]]) -> list[list[int]]:
    """The diagonal blocks of a matrix with this pattern, once it is ordered to be triangular."""
    return sorted(list(map(int, component)) for component in strong_components(_edges(pattern)))


def reached(pattern: Iterable[Iterable[Any]], starts: Iterable[int]) -> list[int]:
    """These rows, and all that they lead to. A row leads to the columns that are set in it."""
    return sorted(map(int, reachable(_edges(pattern), map(str, starts))))


def spectral_radius(matrix: Any) -> float:
    """Of several matrices, the largest."""
    return float(np.abs(np.linalg.eigvals(matrix)).max())


def reproduction_number(new: Any, transfers: Any) -> float:
    """From F and V."""
    return spectral_radius(np.linalg.solve(transfers, new))
