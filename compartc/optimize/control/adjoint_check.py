"""Checks an answer against the derived conditions, by solving their adjoint equations backwards along it."""

from typing import Any, NamedTuple

import numpy as np

from compartc.language import expressions as ex
from compartc.optimize.control.pontryagin import OptimalityConditions
from compartc.optimize.control.scaled_program import MeshSolution
from compartc.optimize.control.translate import casadi
from compartc.simulate.trajectory import Vector


class ConditionsCheck(NamedTuple):
    """How well a solution meets Pontryagin's conditions.

    To first order, no other schedule lowers the Hamiltonian's integral by more than `gap`. `adjoints` has the
    shape (mesh times, states), and `multipliers` has one for each constraint. `is_convex` says of each
    control whether the Hamiltonian is convex in it.
    """

    gap: float
    adjoints: Vector
    multipliers: Vector
    is_convex: Any


def check(conditions: OptimalityConditions, solution: MeshSolution, bounds: Vector) -> ConditionsCheck:
    """Integrate the adjoints backwards by the adjoint of the collocation method, and return the check."""
    grid, w, multipliers = solution.level.grid, solution.answer.unknowns, solution.multipliers
    translator = grid.terms.translator
    tableau = grid.terms.tableau
    dynamics = grid.dynamics
    size = grid.states.shape[1]
    symbols = casadi.SX.sym("adjoints", size)
    limit_multipliers = multipliers[grid.goal_rows[1:]]
    given: dict[ex.Expr, object] = dict(zip(dynamics.summaries, w[grid.summaries], strict=True))
    given |= zip(map(ex.Name, conditions.limit_names), limit_multipliers, strict=True)
    # `symbols` are the adjoints of the unknowns, some of which are logarithms.
    terms = grid.terms
    state_adjoints = casadi.SX.sym("own", size)
    given |= zip(
        map(ex.Name, conditions.adjoint_names.values()), casadi.vertsplit(state_adjoints), strict=True
    )
    # The multipliers of peaks act at points, as `impulses`.
    given |= dict.fromkeys(map(ex.Name, conditions.peak_names.values()), 0.0)
    rules, inputs = conditions.rules.values(), [translator.z, translator.q, symbols]

    def derived(formulas: list[ex.Expr]) -> Any:
        return casadi.substitute(
            terms.in_unknowns(translator.column(formulas, given)), state_adjoints, symbols / terms.stretch
        )

    def evaluated(formulas: object, *arguments: Vector) -> Vector:
        return casadi.Function("derived", inputs, [casadi.densify(formulas)])(*arguments).full()

    impulses = _impulses(solution)
    ends = derived(list(conditions.ends.values())) * terms.stretch
    last, end_data = grid.states[-1], dynamics.drivers_at(grid.mesh.times[-1:])
    adjoint = evaluated(ends, w[[*last, *grid.controls[-1]]], end_data, np.zeros(size))[:, 0]
    rates = grid.blocks["rates"]
    # The rates of the adjoints in reversed time. They are linear: coupling @ adjoints + forcing.
    backward_rates = -derived(
        list(conditions.adjoints.values())
    ) * terms.stretch - symbols * terms.speeds * casadi.DM(1.0 * terms.are_logs)
    nodes, stages = (w[rates.reads], rates.data), len(tableau.b)
    forcing = evaluated(backward_rates, *nodes, np.zeros(size)).T.reshape(len(grid.lengths), stages, size)
    coupling = casadi.Function("coupling", inputs[:2], [casadi.jacobian(backward_rates, symbols)])
    mixing = tableau.a.T * tableau.b / tableau.b[:, None]
    at_nodes = np.empty(forcing.shape)
    at_times = np.empty((len(grid.mesh.times), size))
    slopes = impulses[grid.controls]
    for k in reversed(range(len(grid.mesh.times))):
        if k < len(grid.lengths):
            h, these = grid.lengths[k], slice(k * stages, (k + 1) * stages)
            matrices = (
                coupling(*(x[:, these] for x in nodes)).full().reshape(size, stages, size).swapaxes(0, 1)
            )
            pushes = h * tableau.b[:, None] * forcing[k] + (
                0 if dynamics.is_discrete else impulses[grid.states[grid.points[k, 1:]]]
            )
            system = np.eye(stages * size) - h * np.einsum("ij,jkl->ikjl", mixing, matrices).reshape(
                stages * size, stages * size
            )
            at_nodes[k] = np.linalg.solve(system, (adjoint + mixing / tableau.b @ pushes).ravel()).reshape(
                stages, size
            )
            adjoint = (
                adjoint + pushes.sum(axis=0) + h * np.einsum("j,jkl,jl->k", tableau.b, matrices, at_nodes[k])
            )
        at_times[k] = adjoint
        point = grid.at[k]
        for j in np.flatnonzero(grid.jump_positions == k)[::-1]:
            jump, piece = dynamics.jumps[j], grid.pieces[k]
            before = w[[*grid.states[point - 1], *grid.controls[piece]]]
            jacobian = grid.terms.actions[jump.action].jacobian(before, jump.drivers).full()
            pulled = (adjoint + impulses[grid.states[point]]) @ jacobian
            adjoint = pulled[:size]
            point = point - 1
            slopes[piece] += pulled[size:]
        if dynamics.is_discrete or k == 0:
            adjoint = adjoint + impulses[grid.states[point]]
    at_times[0] = adjoint
    columns = at_nodes.reshape(rates.reads.shape[1], size).T
    weights = (grid.lengths[:, None] * tableau.b).ravel()
    np.add.at(
        slopes,
        grid.pieces[:-1].repeat(stages),
        (evaluated(derived([x.slope for x in rules]), *nodes, columns) * weights).T,
    )
    gap = (slopes * (w[grid.controls] - np.where(slopes > 0, *bounds))).sum()
    curvatures = evaluated(derived([x.curvature for x in rules]), *nodes, columns)
    return ConditionsCheck(
        float(abs(gap)),
        at_times / np.where(terms.are_logs, terms.decoded(w[grid.states[[0, *grid.at[1:]]]]), 1.0),
        limit_multipliers,
        (curvatures >= 0).all(axis=1) & curvatures.any(axis=1),
    )


def _impulses(solution: MeshSolution) -> Vector:
    """Return, for each unknown, the slope that peaks and values at a time add to the Lagrangian.

    They are weighted by the optimiser's multipliers.
    """
    grid, w = solution.level.grid, solution.answer.unknowns
    found = np.zeros(grid.size)
    for k in grid.terms.watched:
        block, count = grid.blocks[k], grid.blocks[k].reads.shape[1]
        slopes = block.term.jacobian(w[block.reads], block.data).full().reshape(count, -1)
        if grid.dynamics.summaries[k].kind == "final":  # the end conditions have the states' part
            slopes[:, : grid.states.shape[1]] = 0
        np.add.at(found, block.reads.T, slopes * solution.multipliers[grid.summary_rows[k], None])
    return found
