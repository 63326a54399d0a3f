"""A control problem on one mesh, as a nonlinear program: direct collocation.

The unknowns `w` are the states at each point, the controls, the summaries, the objective, and the slacks by
which constraints are violated. With slacks every problem has a solution, which says how nearly a
constraint can be met. The rows are the program's constraints, and the defects are the rows that hold the
model's equations.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from compartc.optimize.control.mesh import Mesh
from compartc.optimize.control.problem_functions import ProblemFunctions
from compartc.optimize.control.program import LocalFunction, MappedFunction
from compartc.simulate.trajectory import Vector

# A rate is taken just inside its interval, and so on the right side of a switch.
_INSIDE = 1e-8


class _Numbering:
    """Hands out consecutive indices, as an array of whatever shape it is called with."""

    def __init__(self) -> None:
        self.count = 0

    def __call__(self, *shape: int) -> Any:
        size = math.prod(shape)
        self.count += size
        return np.arange(self.count - size, self.count).reshape(shape)


class Collocation:
    """The layout of the unknowns and rows on one mesh, and the functions that give the rows.

    Attributes that are named for unknowns or rows hold their indices: `states` and `defects` as (points,
    states), `controls` as (pieces, controls), and `slacks` as (2, constraints), above and then below.
    """

    def __init__(self, functions: ProblemFunctions, mesh: Mesh) -> None:
        dynamics = functions.dynamics
        self.functions, self.mesh, self.dynamics = functions, mesh, dynamics
        self._place_points()
        unknown, self._row = _Numbering(), _Numbering()
        constraints = len(dynamics.problem.constraints)
        self.states = unknown(len(self.times), len(dynamics.states))
        self.controls = unknown(len(mesh.starts), len(dynamics.controls))
        self.summaries = unknown(len(dynamics.summaries))
        self.objective, self.slacks = unknown(), unknown(2, constraints)
        # Each point but the first follows from others.
        self.defects = np.vstack([self.states[:1] * 0, self._row(len(self.times) - 1, len(dynamics.states))])
        self.summary_rows = {k: self._row() for k in functions.integrals}
        self.goal_rows = self._row(1 + constraints)
        self._entries: list[tuple[Any, Any, Any]] = []
        self._uses: dict[Any, tuple[LocalFunction, Any, Vector, list[tuple[Any, Any, Any]]]] = {}
        self._add_rates()
        self._add_jumps()
        for k in functions.watched:
            self._add_watched(k)
        self._add_goals()
        self.size, self.rows = unknown.count, self._row.count
        self.linear = _assembled(self._entries, (self.rows, self.size))
        self.blocks = {
            key: MappedFunction(
                term,
                reads,
                data,
                _assembled(weights, (self.rows, term.function.numel_out(0) * reads.shape[1])),
            )
            for key, (term, reads, data, weights) in self._uses.items()
        }

    def _place_points(self) -> None:
        """Number the points: the start, each interval's stages, and the state after each event."""
        mesh, nodes = self.mesh, self.functions.tableau.nodes
        positions = np.array([mesh.position(x.time) for x in self.dynamics.jumps], dtype=int)
        counts = np.bincount(positions, minlength=len(mesh.times))
        # The point at each of the mesh's times, after its events.
        self.at = np.arange(len(mesh.times)) * len(nodes) + counts.cumsum()
        self.points = self.at[:-1, None] + np.arange(len(nodes) + 1)
        # For each jump: the point just after it, and the index of its time in the mesh.
        self.jumped = positions * len(nodes) + np.arange(len(positions)) + 1
        self.jump_positions = positions
        self.lengths = np.diff(mesh.times)
        self.pieces = np.append(mesh.pieces, len(mesh.starts) - 1)
        self.times = np.full(self.at[-1] + 1, mesh.times[0])
        self.times[self.points[:, 1:]] = mesh.times[1:, None] - self.lengths[:, None] * (1 - nodes)
        self.times[self.jumped] = mesh.times[positions]

    def _reads(self, points: Any, pieces: Any) -> Any:
        """Return the indices of the states and then the controls, with a column for each point."""
        return np.vstack([self.states[points].T, self.controls[pieces].T])

    def _within(self, stages: Sequence[int]) -> tuple[Any, Vector]:
        """Return the indices of the unknowns, and the drivers, at these stages of each interval."""
        shares = np.append(0, self.functions.tableau.nodes)[list(stages)]
        shares = shares if self.dynamics.is_discrete else shares.clip(_INSIDE, 1 - _INSIDE)
        times = (self.mesh.times[:-1, None] + self.lengths[:, None] * shares).ravel()
        reads = self._reads(self.points[:, stages].ravel(), self.pieces[:-1].repeat(len(stages)))
        return reads, self.dynamics.drivers_at(times)

    def _on_mesh(self, positions: Any) -> tuple[Any, Vector]:
        """Return the indices of the unknowns, and the drivers, at these times of the mesh."""
        reads = self._reads(self.at[positions], self.pieces[positions])
        return reads, self.dynamics.drivers_at(self.mesh.times[positions])

    def _add_rates(self) -> None:
        """Add the collocation equations of each interval, and the quadrature of each integral."""
        tableau, integrals, size = self.functions.tableau, self.functions.integrals, self.states.shape[1]
        defects = self.defects[self.points[:, 1:]]
        self._entries.append(
            (defects[:, :, None], self.states[self.points][:, None], tableau.differentiation[:, :, None])
        )
        values, lengths = _Numbering()(*defects.shape[:2], size + len(integrals)), self.lengths[:, None]
        weights = [(defects, values[..., :size], -lengths[..., None])]
        for j, k in enumerate(integrals):
            weights.append((self.summary_rows[k], values[..., size + j], lengths * tableau.b))
            self._entries.append((self.summary_rows[k], self.summaries[k], -1.0))
        self._uses["rates"] = (self.functions.rates, *self._within(tableau.stage_points), weights)

    def _add_jumps(self) -> None:
        """Add the rows that give the state after each event from the state before it."""
        jumps = self.dynamics.jumps
        self._entries.append((self.defects[self.jumped], self.states[self.jumped], 1.0))
        for action in dict.fromkeys(x.action for x in jumps):
            own = [k for k, x in enumerate(jumps) if x.action == action]
            reads = self._reads(self.jumped[own] - 1, self.pieces[self.jump_positions[own]])
            rows = self.defects[self.jumped[own]]
            data = np.transpose([jumps[k].drivers for k in own])
            self._uses["action", action] = (
                self.functions.actions[action],
                reads,
                data,
                [(rows, _Numbering()(*rows.shape), -1.0)],
            )

    def _add_watched(self, k: int) -> None:
        """Add the rows of summary k, which is a value at one time or a peak.

        A peak is an unknown that its operand must not exceed at any point.
        """
        summary, dynamics, last = self.dynamics.summaries[k], self.dynamics, len(self.mesh.times) - 1
        if summary.kind != "peak":
            reads, data = self._on_mesh([self.mesh.position(dynamics.time_of(summary))])
        else:
            if dynamics.is_discrete:
                parts = [self._within(range(self.points.shape[1] - 1)), self._on_mesh([last])]
            else:
                parts = [self._within(range(1, self.points.shape[1]))]
                ends = np.unique([0, *self.jump_positions])
                if dynamics.reads(summary.operands[0]) & {*dynamics.controls, *dynamics.drivers}:
                    # The operand may jump at the start of any interval.
                    parts.append(self._within([0]))
                    ends = ends[ends == last]
                if len(ends):
                    parts.append(self._on_mesh(ends))
            reads, data = map(np.hstack, zip(*parts, strict=True))
        self.summary_rows[k] = rows = self._row(reads.shape[1])
        self._entries.append((rows, self.summaries[k], -1.0))
        self._uses[k] = (self.functions.watched[k], reads, data, [(rows, np.arange(len(rows)), 1.0)])

    def _add_goals(self) -> None:
        """Add the rows that tie the objective and the slacks to the summaries."""
        rows, data = self.goal_rows, self.dynamics.drivers_at(self.mesh.times[:1])
        self._entries += [(rows[0], self.objective, -1.0), (rows[1:], self.slacks, [[-1.0], [1.0]])]
        self._uses["goals"] = (
            self.functions.goals,
            self.summaries[:, None],
            data,
            [(rows, np.arange(len(rows)), 1.0)],
        )

    def residuals(self, w: Vector) -> Vector:
        """Return the value of each row at the unknowns `w`."""
        return self.linear @ w + sum(x.weights @ x.values(w).T.ravel() for x in self.blocks.values())

    def unknowns(self, states: Vector, controls: Vector) -> Vector:
        """Return all unknowns, with the summaries, objective and slacks that go with these."""
        w = np.zeros(self.size)
        w[self.states], w[self.controls] = states, controls
        found = self.residuals(w)
        w[self.summaries] = [found[self.summary_rows[k]].max() for k in range(len(self.summaries))]
        w[self.objective], *excess = self.blocks["goals"].values(w)[:, 0]
        is_equality = [not x.sign for x in self.dynamics.problem.constraints]
        w[self.slacks] = np.maximum([excess, -np.multiply(excess, is_equality)], 0)
        return w


def _assembled(entries: list[tuple[Any, Any, Any]], shape: tuple[int, int]) -> Any:
    """Return a sparse matrix. Each entry holds rows, columns and values that broadcast together."""
    parts = ([x.ravel() for x in np.broadcast_arrays(*entry)] for entry in entries)
    rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
    return sparse.csr_matrix((values, (rows, columns)), shape)
