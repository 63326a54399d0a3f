"""F and V for a model with many states. F V⁻¹ is never formed."""

from collections.abc import Iterable, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from compartc.runtime.core.chain_rule import Array, linked_nodes, through_lets
from compartc.runtime.core.failure import SimulationError
from compartc.runtime.r0.next_generation import (
    NEGLIGIBLE,
    Mask,
    NextGeneration,
    certified_r0,
    infinite_rate_error,
    limit_behaviour,
    negative_rate_error,
)


class NewInfectionOperator:
    """F as a linear operator, since mixing can make its matrix dense.

    `rows` and `lets` are sparse: the derivatives of new infections, and of lets, by the nodes that they read.
    """

    def __init__(self, rows: Any, lets: Any) -> None:
        self.rows, self.lets = rows, lets

    def __call__(self, infected: Array) -> Array:
        first_let = 2 * len(infected)
        values = np.concatenate([infected, np.zeros(self.rows.shape[1] - len(infected))])
        while True:  # each pass settles one more level of lets
            changes = self.lets @ values
            if np.array_equal(changes, values[first_let:], equal_nan=True):
                return self.rows @ values
            values[first_let:] = changes

    def written_out(self) -> Any:
        """Return F as a sparse matrix with the columns of `rows` that come before the lets."""
        from scipy.sparse import csr_array, vstack

        count, nodes = self.rows.shape
        linked = vstack([self.rows, csr_array((count, nodes)), self.lets], format="csr")
        return through_lets(linked, slice(0, count), 2 * count)[:, : 2 * count]


class SparseNextGeneration(NextGeneration):
    """V as a sparse matrix, and F as an operator."""

    def __init__(self, links: Array, partials: Array, nodes: int, count: int) -> None:
        linked = linked_nodes(links, partials, nodes)
        self.transfers = through_lets(linked, slice(count, 2 * count), 2 * count)[:, :count].tocsc()
        self.new = NewInfectionOperator(linked[:count], linked[2 * count :])
        self._ones = np.ones(count)

    @staticmethod
    def eigenvalues(matrix: Any) -> NDArray[Any]:
        """Return the diagonal in place of the eigenvalues. They are equal if no flows form a cycle."""
        return matrix.diagonal()

    @staticmethod
    def solve_shifted(matrix: Any, shift: Any, vector: Array) -> Array:
        """Return the solution of (diag(shift) - matrix) x = vector by sparse LU; NaN if it is singular."""
        from scipy.sparse import diags_array
        from scipy.sparse.linalg import splu

        try:
            return splu((diags_array(shift * np.ones(len(vector))) - matrix).tocsc()).solve(vector)
        except RuntimeError:  # it is singular
            return np.full(len(vector), np.nan)

    def entered(self) -> Mask:
        return np.abs(self.new(self._ones)) > NEGLIGIBLE

    def row_sums(self) -> Array:
        return np.array([self.new(self._ones), abs(self.transfers) @ self._ones])

    def reached(self, starts: Mask) -> Mask:
        """Return a mask of these states, and of all that cases in them lead to."""
        from scipy.sparse import csr_array, hstack, vstack
        from scipy.sparse.csgraph import dijkstra

        count, nodes = self.new.rows.shape
        moves = hstack([abs(self.transfers), csr_array((count, nodes - count))])
        edges = vstack([abs(self.new.rows) + moves, csr_array((count, nodes)), abs(self.new.lets)])
        steps = dijkstra((edges > NEGLIGIBLE).T, indices=np.flatnonzero(starts), min_only=True)
        return np.isfinite(steps[:count])

    def restrict_to(self, states: Mask) -> Self:
        from scipy.sparse import diags_array

        columns = diags_array(np.concatenate([states, np.ones(self.new.rows.shape[1] - len(states))]))
        self.new = NewInfectionOperator(self.new.rows @ columns, self.new.lets @ columns)
        self.transfers = (self.transfers @ diags_array(1.0 * states) + diags_array(1.0 - states)).tocsc()
        return self

    def mix_with(self, sides: Iterable[tuple[Any, Self]]) -> Self:
        """Mix F and V with those of other sides. Their lets differ, so here F has to be formed."""
        own_new, own_transfers = self.new.written_out(), self.transfers
        new, transfers = own_new, own_transfers
        for weight, side in sides:
            new = new + weight * (side.new.written_out() - own_new)
            transfers = transfers + weight * (side.transfers - own_transfers)
        self.new, self.transfers = NewInfectionOperator(new.tocsr(), new.tocsr()[:0]), transfers.tocsc()
        return self

    def take_limit(self, further: Self) -> Mask:
        sizes = (np.array([x.new(self._ones), x.transfers.diagonal()]) for x in (self, further))
        return np.asarray(limit_behaviour(*sizes)[1].any(axis=0))

    def spectral_radius(self, names: Sequence[str]) -> float:
        """Return the spectral radius of F V⁻¹. Raise unless F >= 0 and V is a non-singular M-matrix."""
        entries = self.transfers.tocoo()
        arrivals = self.new(self._ones)
        for sums, fault in ((arrivals, "new infections"), (self.transfers @ self._ones, "transfers")):
            if not np.isfinite(sums).all():
                raise infinite_rate_error(fault, names[np.isfinite(sums).argmin()])
        if arrivals.min() < -1e-12 * np.abs(arrivals).max():
            raise negative_rate_error("new infections", names[arrivals.argmin()], "infection")
        wrong_rows = entries.row[(entries.row != entries.col) & (entries.data > 0.0)]
        if len(wrong_rows):
            raise negative_rate_error("transfers", names[wrong_rows[0]], "infection")
        durations = self.solve_shifted(-self.transfers, 0.0, self._ones)
        if not durations.min() > 0.0:
            raise self._never_empties_error(names)
        return self._by_arnoldi()

    def _by_arnoldi(self) -> float:
        """Return the spectral radius by ARPACK, or by `_by_bisection` if its result cannot be confirmed."""
        from scipy.sparse.linalg import ArpackError, LinearOperator, eigs, splu

        factors, count = splu(self.transfers), len(self._ones)
        matrix = LinearOperator((count, count), lambda x: self.new(factors.solve(x)), dtype=float)
        if count < 3:
            return float(np.abs(np.linalg.eigvals([matrix @ unit for unit in np.eye(count)])).max())
        start = matrix @ self._ones
        if not start.any():
            return 0.0
        # The matrix is not negative, so its spectral radius is the eigenvalue furthest to the right.
        try:
            values, vectors = eigs(
                matrix, 1, which="LR", v0=start, ncv=min(count, 40), tol=1e-11, maxiter=100
            )
        except ArpackError:
            return self._by_bisection(0.0)
        # For a positive vector, the least and the greatest of these ratios bound it (Collatz and Wielandt).
        guess = float(values[0].real)
        vector = np.abs(vectors[:, 0])
        reached = start != 0.0
        ratios = (matrix @ vector)[reached] / vector[reached]
        return guess if (np.abs(ratios - guess) <= 1e-9 * guess).all() else self._by_bisection(guess)

    def _by_bisection(self, guess: float) -> float:
        """Return R0 by bisection: r exceeds it if V - F / r is a non-singular M-matrix.

        The lets keep rows of their own, so that the matrix stays sparse.
        """
        from scipy.sparse import block_diag, identity, vstack
        from scipy.sparse.linalg import splu

        new, count = self.new, len(self._ones)
        sizes = NewInfectionOperator(abs(new.rows), abs(new.lets))
        if not np.allclose(sizes(self._ones), new(self._ones), rtol=1e-12, atol=0.0):
            cause = "R0 cannot be confirmed: a rate of infection is a difference of sums"
            raise SimulationError("r0", cause, "write it as a sum of terms that are not negative")
        columns = np.r_[0:count, 2 * count : new.rows.shape[1]]
        own = block_diag([self.transfers, identity(new.lets.shape[0])])

        def exceeds_r0(r: float) -> bool:
            matrix = (own - vstack([sizes.rows / r, sizes.lets]).tocsr()[:, columns]).tocsc()
            try:
                factors = splu(
                    matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True}
                )
            except RuntimeError:
                return False
            return np.array_equal(factors.perm_r, factors.perm_c) and (factors.U.diagonal() > 0.0).all()

        return certified_r0(guess, exceeds_r0)
