"""Rodas5P: a Rosenbrock method of order 5(4), for stiff models.

Steinebach (2023), "Construction of Rosenbrock-Wanner method Rodas5P and numerical benchmarks within the Julia
Differential Equations package", BIT 63, 27.
"""

from typing import Any

import numpy as np

from compartc.runtime.core.memory import Doubles, aligned_zeros
from compartc.runtime.core.model import Model
from compartc.runtime.core.vectors import add_scaled, all_finite
from compartc.runtime.jit.primitives import fused, handle_caster, new_struct
from compartc.runtime.ode.dense_solver import (
    as_dense_solver,
    factorise_dense,
    linearise_dense,
    new_dense_solver,
    solve_dense,
)
from compartc.runtime.ode.jacobian import as_linked_jacobian, new_linked_jacobian
from compartc.runtime.ode.sparse_solver import (
    as_sparse_solver,
    factorise_sparse,
    linearise_sparse,
    new_sparse_solver,
    solve_sparse,
)
from compartc.runtime.ode.stages import (
    as_stepper,
    combine_stages,
    dense_output_at,
    in_whole_packs,
    new_stepper,
    stage,
)
from compartc.runtime.ode.state import LARGEST_FACTORED, OdeRun, as_ode_run
from compartc.runtime.ode.step_control import mean_square_error

# In the usual notation these tables are gamma, c, d, A, C and H. Stages after the fifth are at the end.
_GAMMA = 0.21193756319429014
_STAGE_TIMES = np.array([0.0, 0.6358126895828704, 0.4095798393397535, 0.9769306725060716, 0.4288403609558664])
_TIME_WEIGHTS = np.array(
    [
        _GAMMA,
        -0.42387512638858027,
        -0.3384627126235924,
        1.8046452872882734,
        2.325825639765069,
        0.0,
        0.0,
        0.0,
    ]
)
_LAST_STAGES = [
    -7.502846399306121,
    2.561846144803919,
    -11.627539656261098,
    -0.18268767659942256,
    0.030198172008377946,
]
_STATE_WEIGHTS = np.array(
    [
        (row + [0.0] * 8)[:8]
        for row in (
            [],
            [3.0],
            [2.849394379747939, 0.45842242204463923],
            [-6.954028509809101, 2.489845061869568, -10.358996098473584],
            [2.8029986275628964, 0.5072464736228206, -0.3988312541770524, -0.04721187230404641],
            _LAST_STAGES,
            [*_LAST_STAGES, 1.0],
            [*_LAST_STAGES, 1.0, 1.0],
        )
    ]
)
_SLOPE_WEIGHTS = np.array(
    [
        (row + [0.0] * 8)[:8]
        for row in (
            [],
            [-14.155112264123755],
            [-17.97296035885952, -2.859693295451294],
            [147.12150275711716, -1.41221402718213, 71.68940251302358],
            [165.43517024871676, -0.4592823456491126, 42.90938336958603, -5.961986721573306],
            [
                24.854864614690072,
                -3.0009227002832186,
                47.4931110020768,
                5.5814197821558125,
                -0.6610691825249471,
            ],
            [
                30.91273214028599,
                -3.1208243349937974,
                77.79954646070892,
                34.28646028294783,
                -19.097331116725623,
                -28.087943162872662,
            ],
            [
                37.80277123390563,
                -3.2571969029072276,
                112.26918849496327,
                66.9347231244047,
                -40.06618937091002,
                -54.66780262877968,
                -9.48861652309627,
            ],
        )
    ]
)
_DENSE_WEIGHTS = np.array(
    [
        [
            25.948786856663858,
            -2.5579724845846235,
            10.433815404888879,
            -2.3679251022685204,
            0.524948541321073,
            1.1241088310450404,
            0.4272876194431874,
            -0.17202221070155493,
        ],
        [
            -9.91568850695171,
            -0.9689944594115154,
            3.0438037242978453,
            -24.495224566215796,
            20.176138334709044,
            15.98066361424651,
            -6.789040303419874,
            -6.710236069923372,
        ],
        [
            11.419903575922262,
            2.8879645146136994,
            72.92137995996029,
            80.12511834622643,
            -52.072871366152654,
            -59.78993625266729,
            -0.15582684282751913,
            4.883087185713722,
        ],
    ]
)
_RODAS_DENSE = np.transpose([_STATE_WEIGHTS[7] + np.eye(8)[7], *_DENSE_WEIGHTS]).ravel()


class Rodas:
    """What the method needs beside its stages."""

    # A `LinkedJacobian`; and a `SparseSolver` or a `DenseSolver` of linear equations in it.
    jacobian: Any
    is_sparse: int
    solver: Any
    # The rates less the slope of the dense output, with an entry for each state.
    defect: Doubles


as_rodas = handle_caster(Rodas)


def new_rodas(model: Model) -> Any:
    """Return the method's `Stepper` for a model."""
    size = len(model.labels)
    jacobian = new_linked_jacobian(model)
    is_sparse = size > LARGEST_FACTORED
    solver = new_sparse_solver(jacobian, size) if is_sparse else new_dense_solver(jacobian, size)
    own = new_struct(Rodas, jacobian=jacobian, is_sparse=is_sparse, solver=solver, defect=aligned_zeros(size))
    return new_stepper(rodas_attempt, own, size=size, stage_count=8, error_order=5, is_fsal=False)


def rodas_attempt(handle: Any) -> float:
    """Attempt a step from `run.t` to `run.t_new`, and return the mean square of the scaled error.

    That is the worse of the errors at the end and half-way. This sets `run.y_new` and the dense output.
    """
    run = as_ode_run(handle)
    stepper = as_stepper(run.stepper)
    own = as_rodas(stepper.own)
    jacobian = as_linked_jacobian(own.jacobian)
    h = run.t_new - run.t
    state = run.probe
    padded = in_whole_packs(run.size)
    shift = 1.0 / (_GAMMA * h)
    if not stepper.is_retry:
        jacobian.partials(0, run.t, run.y, run.env, jacobian.partial_values)
        if own.is_sparse:
            stepper.fastest_rate = linearise_sparse(run, as_sparse_solver(own.solver))
        else:
            stepper.fastest_rate = linearise_dense(run, as_dense_solver(own.solver))
    if own.is_sparse:
        factorise_sparse(run, as_sparse_solver(own.solver), shift)
    else:
        factorise_dense(run, as_dense_solver(own.solver), shift)
    for k in range(8):
        for j in range(k):
            stepper.weights[j] = _STATE_WEIGHTS[k, j]
        combine_stages(stepper, run.y, k, state, padded)
        rate = stage(stepper, k)
        run.rates(0, run.t + _STAGE_TIMES[k] * h if k < 5 else run.t_new, state, run.env, rate)
        add_scaled(rate, h * _TIME_WEIGHTS[k], jacobian.time_slope, rate, run.size)
        for j in range(k):
            stepper.weights[j] = _SLOPE_WEIGHTS[k, j] / h
        combine_stages(stepper, rate, k, rate, padded)
        _solve_shifted(run, own, shift, rate)
    add_scaled(state, 1.0, stage(stepper, 7), run.y_new, run.size)
    at_end = mean_square_error(run, stage(stepper, 7))
    defect, dense = own.defect, stepper.dense
    for j in range(32):
        dense[j] = _RODAS_DENSE[j]
    run.rates(0, run.t_new, run.y_new, run.env, defect)
    if not all_finite(defect, run.size):
        return np.inf
    # A very stiff state lands right after any step, however poor the curve in between.
    dense_output_at(run, run.t + 0.5 * h, state)
    run.rates(0, run.t + 0.5 * h, state, run.env, defect)
    for j in range(8):
        stepper.weights[j] = -(dense[4 * j] + 0.25 * (dense[4 * j + 2] + dense[4 * j + 3])) / h
    combine_stages(stepper, defect, stepper.stage_count, defect, run.size)
    _solve_shifted(run, own, shift, defect)
    half_way = mean_square_error(run, defect)
    return max(at_end, half_way) if at_end + half_way < np.inf else np.inf


@fused
def _solve_shifted(run: OdeRun, own: Rodas, shift: float, x: Doubles) -> None:
    """Overwrite `x` with (shift * identity - Jacobian)⁻¹ x."""
    if own.is_sparse:
        solve_sparse(run, as_sparse_solver(own.solver), shift, x)
    else:
        solve_dense(run, as_dense_solver(own.solver), x)
