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
    collocation, w, multipliers = solution.program.collocation, solution.ipopt.unknowns, solution.multipliers
    translator = collocation.functions.translator
    tableau = collocation.functions.tableau
    dynamics = collocation.dynamics
    size = collocation.states.shape[1]
    symbols = casadi.SX.sym("adjoints", size)
    constraint_multipliers = multipliers[collocation.goal_rows[1:]]
    given: dict[ex.Expr, object] = dict(zip(dynamics.summaries, w[collocation.summaries], strict=True))
    given |= zip(map(ex.Name, conditions.constraint_multiplier_names), constraint_multipliers, strict=True)
    # `symbols` are the adjoints of the unknowns, some of which are logarithms.
    functions = collocation.functions
    state_adjoints = casadi.SX.sym("own", size)
    given |= zip(
        map(ex.Name, conditions.adjoint_names.values()), casadi.vertsplit(state_adjoints), strict=True
    )
    # The multipliers of peaks act at points, as `impulses`.
    given |= dict.fromkeys(map(ex.Name, conditions.peak_names.values()), 0.0)
    rules, inputs = conditions.rules.values(), [translator.z, translator.q, symbols]

    def derived(formulas: list[ex.Expr]) -> Any:
        return casadi.substitute(
            functions.in_unknowns(translator.column(formulas, given)),
            state_adjoints,
            symbols / functions.state_slopes,
        )

    def evaluated(formulas: object, *arguments: Vector) -> Vector:
        return casadi.Function("derived", inputs, [casadi.densify(formulas)])(*arguments).full()

    impulses = _impulses(solution)
    ends = derived(list(conditions.ends.values())) * functions.state_slopes
    last, end_data = collocation.states[-1], dynamics.drivers_at(collocation.mesh.times[-1:])
    adjoint = evaluated(ends, w[[*last, *collocation.controls[-1]]], end_data, np.zeros(size))[:, 0]
    rates = collocation.blocks["rates"]
    # The rates of the adjoints in reversed time. They are linear: coupling @ adjoints + forcing.
    backward_rates = -derived(
        list(conditions.adjoints.values())
    ) * functions.state_slopes - symbols * functions.unknown_rates * casadi.DM(1.0 * functions.are_logs)
    nodes, stages = (w[rates.reads], rates.data), len(tableau.b)
    forcing = evaluated(backward_rates, *nodes, np.zeros(size)).T.reshape(
        len(collocation.lengths), stages, size
    )
    coupling = casadi.Function("coupling", inputs[:2], [casadi.jacobian(backward_rates, symbols)])
    mixing = tableau.a.T * tableau.b / tableau.b[:, None]
    at_nodes = np.empty(forcing.shape)
    at_times = np.empty((len(collocation.mesh.times), size))
    slopes = impulses[collocation.controls]
    for k in reversed(range(len(collocation.mesh.times))):
        if k < len(collocation.lengths):
            h, these = collocation.lengths[k], slice(k * stages, (k + 1) * stages)
            matrices = (
                coupling(*(x[:, these] for x in nodes)).full().reshape(size, stages, size).swapaxes(0, 1)
            )
            sources = h * tableau.b[:, None] * forcing[k] + (
                0 if dynamics.is_discrete else impulses[collocation.states[collocation.points[k, 1:]]]
            )
            system = np.eye(stages * size) - h * np.einsum("ij,jkl->ikjl", mixing, matrices).reshape(
                stages * size, stages * size
            )
            at_nodes[k] = np.linalg.solve(system, (adjoint + mixing / tableau.b @ sources).ravel()).reshape(
                stages, size
            )
            adjoint = (
                adjoint + sources.sum(axis=0) + h * np.einsum("j,jkl,jl->k", tableau.b, matrices, at_nodes[k])
            )
        at_times[k] = adjoint
        point = collocation.at[k]
        for j in np.flatnonzero(collocation.jump_positions == k)[::-1]:
            jump, piece = dynamics.jumps[j], collocation.pieces[k]
            before = w[[*collocation.states[point - 1], *collocation.controls[piece]]]
            jacobian = collocation.functions.actions[jump.action].jacobian(before, jump.drivers).full()
            pulled_back = (adjoint + impulses[collocation.states[point]]) @ jacobian
            adjoint = pulled_back[:size]
            point = point - 1
            slopes[piece] += pulled_back[size:]
        if dynamics.is_discrete or k == 0:
            adjoint = adjoint + impulses[collocation.states[point]]
    at_times[0] = adjoint
    columns = at_nodes.reshape(rates.reads.shape[1], size).T
    weights = (collocation.lengths[:, None] * tableau.b).ravel()
    np.add.at(
        slopes,
        collocation.pieces[:-1].repeat(stages),
        (evaluated(derived([x.slope for x in rules]), *nodes, columns) * weights).T,
    )
    gap = (slopes * (w[collocation.controls] - np.where(slopes > 0, *bounds))).sum()
    curvatures = evaluated(derived([x.curvature for x in rules]), *nodes, columns)
    return ConditionsCheck(
        float(abs(gap)),
        at_times
        / np.where(
            functions.are_logs, functions.decoded(w[collocation.states[[0, *collocation.at[1:]]]]), 1.0
        ),
        constraint_multipliers,
        (curvatures >= 0).all(axis=1) & curvatures.any(axis=1),
    )


def _impulses(solution: MeshSolution) -> Vector:
    """Return, for each unknown, the slope that peaks and values at a time add to the Lagrangian.

    They are weighted by the optimiser's multipliers.
    """
    collocation, w = solution.program.collocation, solution.ipopt.unknowns
    found = np.zeros(collocation.size)
    for k in collocation.functions.watched:
        block, count = collocation.blocks[k], collocation.blocks[k].reads.shape[1]
        slopes = block.term.jacobian(w[block.reads], block.data).full().reshape(count, -1)
        if collocation.dynamics.summaries[k].kind == "final":  # the end conditions have the states' part
            slopes[:, : collocation.states.shape[1]] = 0
        np.add.at(found, block.reads.T, slopes * solution.multipliers[collocation.summary_rows[k], None])
    return found
