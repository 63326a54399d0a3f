"""The order of a Kalman filter's states: blocks that do not act on each other, and the shared noises.

`runtime/kalman/state.py` explains the terms. The blocks are the connected components of the Jacobians'
pattern, once the shared noises are taken out.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from compartc.inference.kalman.plan import Indices
from compartc.runtime.core.memory import LANES
from compartc.runtime.core.model import Model
from compartc.simulate.trajectory import Vector

# A block of at most so many states is quick, and is kept whole and so exact.
LARGEST_WHOLE_BLOCK = 32
_MOST_SHARED = 12
# How many columns U keeps beside one for each shared state: at least, and where its rows have room.
_LEAST_EXTRA_RANK, _MOST_EXTRA_RANK = 6, 10


class NoiseElements(NamedTuple):
    """The elements of `y` that belong to one `noise` statement. `white` and `gamma` have no `states`."""

    name: str
    family: str
    states: Indices
    drivers: Indices


def in_packs(count: int) -> int:
    """Return the width of a row that holds so many numbers."""
    return -(-count // LANES) * LANES


class StateLayout:
    """The positions, blocks and groups of the states, and the columns of their tangents.

    Its attributes are named as the fields of `KalmanRun`. Beside those, `positions` inverts `order`,
    `block_at` has the block at each position, and `block_of_probe` that of each element of the probes' `y`.
    """

    def __init__(
        self,
        dynamics: Model,
        probes: Model,
        noises: Sequence[NoiseElements],
        exchanges: Indices,
        ties: Indices,
        noise_terms: int,
    ) -> None:
        """Take pairs of elements, of shape (2, pairs): those of one group, and those of one block."""
        self.drivers = sum(len(x.drivers) for x in noises)
        self.states = count = len(dynamics.labels) - self.drivers
        self.noise_terms = noise_terms
        pattern = _Pattern(dynamics, probes, np.hstack([exchanges, ties]))
        is_shared = _choose_shared(pattern, noises, count)
        components = pattern.components(is_shared)
        # A probe that reads only shared noises has a block without states.
        is_member = np.ones(len(components), dtype=bool)
        is_member[count : pattern.size] = False
        is_member[: pattern.size] &= ~is_shared
        numbers = np.unique(components[is_member])
        self.blocks = len(numbers)
        self.block_of_probe = np.where(is_member, np.searchsorted(numbers, components), self.blocks)
        groups = connected_components(_adjacency(exchanges, count), directed=False)[1]
        self.order: Indices = np.lexsort((groups, self.block_of_probe[:count]))
        self.positions = np.argsort(self.order)
        self.block_at = self.block_of_probe[self.order]
        self.block_starts = np.searchsorted(self.block_at, np.arange(self.blocks + 2))
        self.first_shared = int(self.block_starts[-2])
        self.group_starts = np.flatnonzero(np.diff(groups[self.order], prepend=-1, append=-1))

        self.first_shared_column = int(np.diff(self.block_starts[:-1]).max(initial=0))
        self.first_driver_column = self.first_shared_column + count - self.first_shared
        # The column of each position in the tangents.
        self.columns = np.arange(count) - self.block_starts[self.block_at]
        self.columns[self.first_shared :] += self.first_shared_column
        is_shared_driver = is_shared[count:]
        of_drivers = np.where(is_shared_driver, -1, components[count : pattern.size])
        ranks = _ranks_among_equals(of_drivers)
        own_drivers = int(ranks[~is_shared_driver].max(initial=-1)) + 1
        self.first_shared_driver_column = self.first_driver_column + noise_terms * own_drivers
        self.driver_columns = self.first_driver_column + noise_terms * (
            ranks + own_drivers * is_shared_driver
        )
        self.used_columns = self.first_shared_driver_column + noise_terms * int(is_shared_driver.sum())

        new_columns, shared = self.used_columns - self.first_shared_driver_column, count - self.first_shared
        self.block_width = in_packs(self.first_shared_column)
        self.factor_width = in_packs(shared + _LEAST_EXTRA_RANK + new_columns) if new_columns else 0
        self.rank = min(self.factor_width - new_columns, shared + _MOST_EXTRA_RANK)

    def identity(self, width: int) -> Vector:
        """Return the tangents of the states by themselves, with rows of this width."""
        tangents = np.zeros((self.states, width))
        tangents[np.arange(self.states), self.columns] = 1.0
        return tangents

    def expanded(self, rows: Vector, blocks: Indices) -> Any:
        """Return as a sparse matrix over all positions the tangents of things that lie in these blocks."""
        own, shared = np.arange(self.first_shared_column), np.arange(self.first_shared, self.states)
        columns = self.block_starts[blocks, None] + own
        is_used = (columns < self.block_starts[blocks + 1, None]) & (blocks < self.blocks)[:, None]
        columns = np.hstack([columns, np.tile(shared, (len(blocks), 1))])[:, : rows.shape[1]]
        values = rows[:, : columns.shape[1]]
        is_used = np.pad(is_used, [(0, 0), (0, len(shared))], constant_values=True)[:, : rows.shape[1]]
        places = np.nonzero(is_used & (values != 0))
        return sparse.csr_array((values[places], (places[0], columns[places])), (len(blocks), self.states))


class _Pattern:
    """What reads what in both models. The nodes are the probes' states, then each one's time and lets."""

    def __init__(self, dynamics: Model, probes: Model, ties: Indices) -> None:
        self.size, self._probes_size = len(dynamics.labels), len(probes.labels)
        own = dynamics.links()[:, :2].astype(np.intp).T
        own = np.where(own < self.size, own, own - self.size + probes.nodes)
        self._links = np.hstack([own, probes.links()[:, :2].astype(np.intp).T])
        self._nodes = probes.nodes + dynamics.nodes - self.size
        self._ties = ties

    def components(self, is_shared: NDArray[np.bool_]) -> Indices:
        """Return the component of each of the probes' states, if these states of the dynamics tie nothing."""
        rows, columns = self._links
        is_local = np.zeros(self._nodes, dtype=bool)
        is_local[: self.size] = ~is_shared
        is_let = rows > self._probes_size
        while (is_new := is_let & is_local[columns] & ~is_local[rows]).any():
            is_local[rows[is_new]] = True
        pairs = np.hstack([self._links[:, is_local[columns]], self._ties])
        return connected_components(_adjacency(pairs, self._nodes), directed=False)[1][: self._probes_size]


def _adjacency(pairs: Indices, size: int) -> Any:
    return sparse.csr_array((np.ones(pairs.shape[1]), tuple(pairs.astype(np.int32))), shape=(size, size))


def _choose_shared(pattern: _Pattern, noises: Sequence[NoiseElements], states: int) -> NDArray[np.bool_]:
    """Return which elements of `y` are shared. Noises with few strata are tried first."""

    def largest_block(is_shared: NDArray[np.bool_]) -> int:
        return int(np.bincount(pattern.components(is_shared)[:states]).max())

    best = np.zeros(pattern.size, dtype=bool)
    least_cost = largest_block(best)
    if least_cost <= LARGEST_WHOLE_BLOCK:
        return best
    trial, count = best, 0
    for noise in sorted(noises, key=lambda x: len(x.drivers)):
        count += len(noise.drivers)
        if count > _MOST_SHARED:
            break
        trial = trial.copy()
        trial[noise.states] = trial[noise.drivers] = True
        cost = largest_block(trial) + 2 * count
        if cost < least_cost:
            best, least_cost = trial, cost
    return best


def _ranks_among_equals(values: Indices) -> Indices:
    """Return for each value how many earlier ones are equal to it."""
    order = np.argsort(values, kind="stable")
    ranks = np.empty(len(values), dtype=np.intp)
    ranks[order] = np.arange(len(values)) - np.searchsorted(values[order], values[order])
    return ranks
