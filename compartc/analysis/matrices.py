"""Matrices of numbers: which of their rows are coupled, and their spectral radius."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from compartc.runtime.r0.graphs import reachable, strong_components


def _edges(pattern: Iterable[Iterable[Any]]) -> dict[str, list[str]]:
    return {str(i): [str(j) for j, is_set in enumerate(row) if is_set] for i, row in enumerate(pattern)}


def irreducible_blocks(pattern: Iterable[Iterable[Any]]) -> list[list[int]]:
    """Return the indices of each diagonal block in the block-triangular form of a sparsity pattern."""
    return sorted(list(map(int, component)) for component in strong_components(_edges(pattern)))


def reachable_rows(pattern: Iterable[Iterable[Any]], starts: Iterable[int]) -> list[int]:
    """Return the rows `starts`, and all that they lead to. A row leads to the columns set in it."""
    return sorted(map(int, reachable(_edges(pattern), map(str, starts))))


def spectral_radius(matrix: Any) -> float:
    """Return the largest modulus of an eigenvalue of a matrix, or of a stack of matrices."""
    return float(np.abs(np.linalg.eigvals(matrix)).max())


def reproduction_number(new: Any, transfers: Any) -> float:
    """Return R0, the spectral radius of V⁻¹ F, where `new` is F and `transfers` is V."""
    return spectral_radius(np.linalg.solve(transfers, new))
