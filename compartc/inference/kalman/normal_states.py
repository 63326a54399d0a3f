"""The distribution that a Kalman filter gives the states at one time: normal, or for some in logarithms."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from compartc.inference.kalman.system import KalmanSystem
from compartc.runtime.kalman.covariance import LONGEST_LOG_MOVE
from compartc.simulate.trajectory import Vector

_HALF_WIDTH = float(special.ndtri(0.975))


class NormalStates(NamedTuple):
    """The states about the medians `y`, which are in the order of the dynamics.

    The covariance is by position, and is that of the filter: a row of its block for each, plus U U' for the
    `factor` U.
    """

    system: KalmanSystem
    y: Vector
    blocks: Vector
    factor: Vector

    @classmethod
    def of_covariance(
        cls, system: KalmanSystem, y: Vector, covariance: Vector, guide: Vector
    ) -> "NormalStates":
        """Return the states with a dense covariance's blocks, and its part that the columns of `guide` show.

        That part is Nyström's approximation, which leaves a remainder that is a covariance too.
        """
        layout = system.layout
        variances = covariance.diagonal()
        probes = np.divide(guide.T, variances, out=np.zeros(guide.T.shape), where=variances > 1e-280)
        if layout.rank:  # the shared states have no block, so U must hold all of them
            probes[: layout.states - layout.first_shared] = np.eye(layout.states)[layout.first_shared :]
        products = np.einsum("ki,ij->kj", probes, covariance)
        factor = _cholesky_rows(np.einsum("kj,lj->kl", products, probes)[None], products[None])[0].T
        columns = layout.block_starts[layout.block_at, None] + np.arange(layout.first_shared_column)
        is_used = columns < np.minimum(layout.block_starts[layout.block_at + 1, None], layout.first_shared)
        columns = np.where(is_used, columns, 0)
        blocks = np.take_along_axis(covariance, columns, axis=1) - np.einsum(
            "ik,ijk->ij", factor, factor[columns]
        )
        return cls(system, y, blocks * is_used, factor)

    @property
    def _is_in_logs(self) -> NDArray[np.bool_]:
        return (self.system.fields["is_positive"] > 0) & (self.y[self.system.layout.order] > 0)

    def shifted(self, shifts: Vector) -> Vector:
        """Return `y` after each row of shifts by position, which act as in the runtime's `move_mean`."""
        layout, is_in_logs = self.system.layout, self._is_in_logs
        starts, sizes = layout.group_starts[:-1], np.diff(layout.group_starts)

        def group_totals(values: Vector) -> Vector:
            totals = np.add.reduceat(np.where(is_in_logs, values, 0.0), starts, axis=-1).repeat(
                sizes, axis=-1
            )
            return np.where(is_in_logs, totals, 1.0)

        y = self.y[layout.order]
        total = group_totals(y)
        grown = y * _growth_factors(shifts / np.where(is_in_logs, y, 1.0))
        grown *= total * _growth_factors(group_totals(shifts) / total) / group_totals(grown)
        is_empty = (self.system.fields["is_positive"] > 0) & (y == 0)
        moved = np.tile(self.y, (len(shifts), 1))
        moved[:, layout.order] = np.where(is_in_logs, grown, y + shifts * ~is_empty)
        return moved

    def moved(self, shift: Vector) -> "NormalStates":
        """Return the states about shifted medians. Those in logarithms keep their relative spread."""
        layout, y = self.system.layout, self.shifted(shift[None])[0]
        before = self.y[layout.order]
        ratios = np.divide(y[layout.order], before, out=np.ones(len(before)), where=self._is_in_logs)
        columns = layout.block_starts[layout.block_at, None] + np.arange(layout.first_shared_column)
        blocks = self.blocks * ratios[:, None] * ratios[np.minimum(columns, layout.states - 1)]
        return NormalStates(self.system, y, blocks, self.factor * ratios[:, None])

    def bands(self) -> Vector:
        """Return each state's median and 95% band, in the order of the dynamics: (states, 3)."""
        layout, is_in_logs = self.system.layout, self._is_in_logs
        variances = np.einsum("ik,ik->i", self.factor, self.factor)
        own = np.arange(layout.first_shared)
        variances[own] += self.blocks[own, layout.columns[own]]
        y = self.y[layout.order]
        reach = _HALF_WIDTH * np.sqrt(np.maximum(variances, 0.0))[:, None] * [0.0, -1.0, 1.0]
        # No compartment can exceed the total of its group.
        starts, sizes = layout.group_starts[:-1], np.diff(layout.group_starts)
        total = np.add.reduceat(y * is_in_logs, starts).repeat(sizes)
        with np.errstate(all="ignore"):
            in_logs = y[:, None] * _growth_factors(reach / y[:, None])
        highest = total + _HALF_WIDTH * np.sqrt(self._group_variances()).repeat(sizes)
        in_logs = np.where((sizes.repeat(sizes) > 1)[:, None], np.minimum(in_logs, highest[:, None]), in_logs)
        bands = np.where(is_in_logs[:, None], in_logs, y[:, None] + reach)
        is_empty = (self.system.fields["is_positive"] > 0) & (y == 0)
        bands[is_empty] = 0.0
        return bands[layout.positions]

    def _group_variances(self) -> Vector:
        """Return the variance of each group's total."""
        layout = self.system.layout
        starts, sizes = layout.group_starts[:-1], np.diff(layout.group_starts)
        offsets = np.arange(layout.first_shared_column) - layout.columns[starts].repeat(sizes)[:, None]
        is_in_group = (offsets >= 0) & (offsets < sizes.repeat(sizes)[:, None])
        variances = np.add.reduceat((self.blocks * is_in_group).sum(axis=1), starts)
        return np.maximum(variances + (np.add.reduceat(self.factor, starts) ** 2).sum(axis=1), 0.0)

    def deviations(self, normals: Vector) -> Vector:
        """Return random shifts by position, from standard normal numbers of shape (draws, states + rank)."""
        layout = self.system.layout
        own, size = np.arange(layout.first_shared), layout.first_shared_column
        places = layout.block_at[own], layout.columns[own]
        blocks, padded = np.zeros((layout.blocks, size, size)), np.zeros((len(normals), layout.blocks, size))
        blocks[places], padded[:, *places] = self.blocks[own], normals[:, own]
        shifts = np.einsum("nk,ik->ni", normals[:, layout.states :], self.factor)
        shifts[:, own] += np.einsum("nbk,bki->nbi", padded, _cholesky_rows(blocks, blocks))[:, *places]
        return shifts


def _growth_factors(log_moves: Vector) -> Vector:
    """Return the exponentials of moves, which grow only slowly beyond LONGEST_LOG_MOVE."""
    excess = np.maximum(np.abs(log_moves) - LONGEST_LOG_MOVE, 0.0)
    return np.exp(
        np.clip(log_moves, -LONGEST_LOG_MOVE, LONGEST_LOG_MOVE) + np.sign(log_moves) * np.log1p(excess)
    )


def _cholesky_rows(matrices: Vector, right: Vector) -> Vector:
    """Return L⁻¹ times `right`, for the Cholesky factors L of matrices that may be singular.

    The first axis counts the matrices. A row whose pivot is lost in rounding is 0.
    """
    size = matrices.shape[1]
    rows, diagonal = np.concatenate([matrices, right], axis=2), matrices.diagonal(axis1=1, axis2=2)
    for k in range(size):
        rows[:, k] -= np.einsum("bj,bji->bi", rows[:, :k, k], rows[:, :k])
        pivots = rows[:, k, k]
        is_sound = pivots > np.maximum(1e-7 * diagonal[:, k], 1e-280)
        rows[:, k] *= (is_sound / np.sqrt(np.where(is_sound, pivots, 1.0)))[:, None]
    return rows[:, :, size:]
