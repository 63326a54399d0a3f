"""A large sparse nonlinear program, made of a few small functions that are each used many times.

Its rows are `linear @ w` plus, for each block, `weights @ values`. The derivatives are put together from
those of the small functions: CasADi would find the same, at a cost that grows with the grid.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from compartc.diagnostics import Interrupted
from compartc.optimize.control.translate import casadi
from compartc.simulate.trajectory import Vector

_IPOPT = {
    "print_level": 0,
    "sb": "yes",
    "tol": 1e-8,
    "max_iter": 250,
    "mu_strategy": "adaptive",
    "nlp_scaling_method": "none",
    "bound_relax_factor": 0,
    "bound_push": 1e-4,
    "bound_frac": 1e-4,
    # With strata, the defaults take a hundred times as long:
    # all is scaled already, and METIS finds the chain of times.
    "mumps_pivot_order": 5,
    "mumps_permuting_scaling": 0,
    "mumps_scaling": 0,
    "mumps_pivtol": 1e-12,
    "min_refinement_steps": 0,
}
# Without zeros on the diagonal no pivot has to wait, which matters where the blocks are large.
_FOR_LARGE = {"perturb_always_cd": "yes"}
_QUIET = {"print_time": False, "show_eval_warnings": False, "no_nlp_grad": True, "calc_lam_p": False}


class LocalFunction:
    """A small CasADi function of unknowns `z` and data `q`, with its derivatives in `z`."""

    def __init__(self, z: Any, q: Any, values: Any) -> None:
        self._z, self._q, self._values = z, q, casadi.densify(values)
        self.function = casadi.Function("values", [z, q], [self._values])

    @cached_property
    def jacobian(self) -> Any:
        return casadi.Function("jacobian", [self._z, self._q], [casadi.jacobian(self._values, self._z)])

    @cached_property
    def hessian(self) -> Any:
        """Return the function of (z, q, weights) that gives the Hessian of the values' weighted sum."""
        weights = casadi.SX.sym("weights", self._values.numel())
        found = casadi.hessian(casadi.dot(weights, self._values), self._z)[0]
        return casadi.Function("hessian", [self._z, self._q, weights], [found])


class MappedFunction(NamedTuple):
    """A small function, applied at many places in the program.

    `reads` has the positions of `z` among the unknowns. It and `data` have a column for each use. The sparse
    matrix `weights` maps the values of all uses to the program's rows.
    """

    term: LocalFunction
    reads: Any
    data: Vector
    weights: Any

    def values(self, w: Vector) -> Vector:
        """Return the function's values at the unknowns `w`, with a column for each use."""
        return np.asarray(self.term.function(w[self.reads], self.data))


class IpoptResult(NamedTuple):
    """IPOPT's result, unscaled. `multipliers` has the Lagrange multiplier of each row."""

    unknowns: Vector
    multipliers: Vector
    has_converged: bool
    iterations: int


def _matrix(values: Any) -> Any:
    """Return a SciPy sparse matrix as a CasADi one."""
    found = sparse.csc_matrix(values)
    found.sum_duplicates()
    return casadi.DM(
        casadi.Sparsity(*found.shape, found.indptr.tolist(), found.indices.tolist()), found.data.tolist()
    )


def _diagonal(function: Any, count: int, *arguments: Any) -> Any:
    """Return the block-diagonal matrix of a matrix-valued function's results at `count` arguments."""
    shape = casadi.kron(casadi.Sparsity.diag(count), function.sparsity_out(0))
    return casadi.sparsity_cast(function.map(count)(*arguments), shape)


class NonlinearProgram:
    """A program with a linear objective, for IPOPT. That sees unknowns and rows over their typical sizes."""

    def __init__(
        self, linear: Any, blocks: Sequence[MappedFunction], sizes: Vector, row_sizes: Vector, is_large: bool
    ) -> None:
        self._sizes, self._row_sizes = sizes, row_sizes
        w, costs = casadi.MX.sym("w", len(sizes)), casadi.MX.sym("prices", len(sizes))
        multipliers = casadi.MX.sym("multipliers", len(row_sizes))
        scaled = sparse.diags(1 / row_sizes)
        jacobian = casadi.MX(_matrix(scaled @ linear @ sparse.diags(sizes)))
        rows = jacobian @ w
        hessian = casadi.MX(len(sizes), len(sizes))
        for term, reads, data, weights in blocks:
            count = reads.shape[1]
            places = reads.T.ravel()
            scatter = _matrix(scaled @ weights)
            gather = _matrix(
                sparse.coo_matrix((sizes[places], (range(len(places)), places)), (len(places), len(sizes)))
            )
            z, q = casadi.reshape(gather @ w, -1, count), casadi.DM(data)
            rows += scatter @ casadi.vec(term.function.map(count)(z, q))
            jacobian += scatter @ (_diagonal(term.jacobian, count, z, q) @ gather)
            if term.hessian.nnz_out(0):
                shares = casadi.reshape(scatter.T @ multipliers, -1, count)
                hessian += gather.T @ (_diagonal(term.hessian, count, z, q, shares) @ gather)
        inputs, outputs = ["x", "p", "lam_f", "lam_g"], ["triu_hess_gamma_x_x"]
        derivatives = {
            "jac_g": casadi.Function("jac_g", [w, costs], [rows, jacobian]),
            "hess_lag": casadi.Function(
                "hess_lag",
                [w, costs, casadi.MX.sym("f"), multipliers],
                [casadi.triu(hessian)],
                inputs,
                outputs,
            ),
        }
        problem = {"x": w, "p": costs, "f": casadi.dot(costs, w), "g": casadi.densify(rows)}
        self._solver = casadi.nlpsol(
            "control",
            "ipopt",
            problem,
            {"ipopt": _IPOPT | (_FOR_LARGE if is_large else {}), **_QUIET, **derivatives},
        )

    def solve(self, costs: Vector, guess: Vector, bounds: Vector, row_bounds: Vector) -> IpoptResult:
        """Minimise `costs @ w`. Each set of bounds has a row of lower ones and a row of upper ones."""
        low, high = bounds / self._sizes
        least, most = row_bounds / self._row_sizes
        found = self._solver(
            x0=guess / self._sizes, p=costs * self._sizes, lbx=low, ubx=high, lbg=least, ubg=most
        )
        stats = self._solver.stats()
        if stats["return_status"] == "NonIpopt_Exception_Thrown":  # how CasADi passes on Ctrl-C
            raise Interrupted
        unknowns, multipliers = (np.asarray(found[key]).ravel() for key in ("x", "lam_g"))
        return IpoptResult(
            unknowns * self._sizes, multipliers / self._row_sizes, stats["success"], stats["iter_count"]
        )
