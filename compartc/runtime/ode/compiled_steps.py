"""Steps by the runtime's own methods, for compiled code: the twin of `scipy_steps`.

A run takes Taylor steps if it can. Otherwise it switches between Dormand-Prince and Rodas5P.
"""

from typing import Any

import numpy as np

from compartc.runtime.core.memory import LANES, Doubles, aligned_zeros
from compartc.runtime.core.model import Model
from compartc.runtime.core.operations import slack
from compartc.runtime.core.vectors import copy_values
from compartc.runtime.jit.machine import fused, inner, kernel_pointer, method_pointer, starting_at
from compartc.runtime.ode.dense_solver import link_arrays
from compartc.runtime.ode.dormand_prince import explicit_attempt
from compartc.runtime.ode.rodas import stiff_attempt
from compartc.runtime.ode.series_kernels import blank_series, series_kernels
from compartc.runtime.ode.sparse_solver import sparse_workspace
from compartc.runtime.ode.stages import MOST_STAGES, dense_output_at, first_step, stage
from compartc.runtime.ode.state import AUTO, EXPLICIT, LARGEST_FACTORED, STIFF, OdeRun
from compartc.runtime.ode.taylor import (
    PACKS,
    enter_lane,
    series_at,
    series_order,
    stays_in_lane,
    step_in_lanes,
)

__all__ = ["enter_lane", "series_order", "stays_in_lane", "step_in_lanes"]

# Progress is measured every STEP_WINDOW steps. The limits are for differential and difference equations.
STEP_WINDOW, MOST_STEPS, MOST_ITERATIONS = 20_000, 20_000_000, 200_000_000


def first_equipment(model: Model, lanes: int) -> dict[str, Any]:
    """Return the fields that all runs of a workspace start with: those for Taylor series, if any."""
    tape = model.tape
    if not tape:
        return {"lanes": 1}
    size = len(model.labels)
    return series_kernels(model, lanes) | {
        "lanes": lanes,
        "loads": np.array(tape.loads, dtype=np.int64).ravel(),
        "load_count": len(tape.loads),
        "steep": np.array(tape.steep, dtype=np.int64),
        "steep_count": len(tape.steep),
        "series": blank_series(tape, size),
        "lane_atol": aligned_zeros(size * LANES),
        "lane_depths": aligned_zeros(size * LANES),
        "packs": aligned_zeros(PACKS),
    }


def further_equipment(model: Model, method: int) -> dict[str, Any]:
    """Return the fields for the method EXPLICIT or STIFF.

    Runs take such steps one after another, so all those of a workspace share these vectors.
    """
    size = len(model.labels)
    fields: dict[str, Any] = {"zeros": aligned_zeros(size)}
    if not model.thresholds:  # with thresholds, `rates` is set already, and may be the mixed kernel just now
        fields["rates"] = kernel_pointer(model.kernels["rates"], model.arithmetic)
    sizes = {"stages": MOST_STAGES * (size + 2 * LANES), "weights": MOST_STAGES, "dense": 4 * MOST_STAGES}
    if method == EXPLICIT:
        fields["explicit_attempt"] = method_pointer(explicit_attempt)
    else:
        rows, columns, partials, weights = link_arrays(model.links())
        is_sparse = size > LARGEST_FACTORED
        fields |= {
            "link_rows": rows,
            "link_columns": columns,
            "link_partials": partials,
            "link_weights": weights,
            "stiff_attempt": method_pointer(stiff_attempt),
            "partials": kernel_pointer(model.kernels["partials"]),
            "link_count": len(rows),
            "nodes": model.nodes,
            "is_sparse": is_sparse,
            "pivots": np.full(size, -1),
        }
        sizes |= {"partial_values": model.partials, "time_slope": size, "scales": size}
        if is_sparse:
            fields |= sparse_workspace(rows, columns, size, model.nodes)
        else:
            sizes |= {"gradients": model.nodes * (size + 1), "factors": size * size}
    return fields | {name: aligned_zeros(count) for name, count in sizes.items()}


@inner
def step_alone(run: OdeRun) -> bool:
    """Take one Runge-Kutta or Rosenbrock step that passes the error test, and choose the next size.

    Return False if the step size underflows, or if the method has yet to be set up.
    """
    if run.method == AUTO and run.n_unsuited > 20:
        run.stiff = 1 - run.stiff
        run.n_unsuited = 0
        run.is_fresh = 1
    if not run.ready & (STIFF if run.stiff else EXPLICIT):
        run.needs = STIFF if run.stiff else EXPLICIT
        return False
    slope = stage(run, 0)
    if run.is_fresh:
        run.rates(run.handle, run.t, run.y, run.env, slope)
        run.h = run.h or first_step(run, slope)
        run.is_fresh = 0
    elif not run.stiff:
        copy_values(stage(run, 6), slope, run.size)  # "first same as last"
    h = min(run.h, run.longest_step)
    growth = 10.0
    run.is_linearised = 0
    run.fastest_rate = 0.0
    while True:
        if h < max(0.125 * slack(run.t), 1e-300):
            return False
        run.t_new = run.stop if run.t + 1.01 * h >= run.stop else run.t + h
        error = run.stiff_attempt(run.handle) if run.stiff else run.explicit_attempt(run.handle)
        # Both methods estimate an error of order h^5; `error` is its mean square.
        factor = 0.9 * (error + 1e-30) ** -0.1 if error < np.inf else 0.0
        if error <= 1.0:
            break
        h = min(h, run.t_new - run.t) * max(factor, 0.2)
        growth = 1.0
    taken = run.t_new - run.t
    run.h = max(taken * min(factor, growth), h) if run.t_new == run.stop else taken * min(factor, growth)
    if run.steps > 50:  # the other method is better if stability limits the step, or no longer would
        is_wrong = taken * run.fastest_rate < 0.3 if run.stiff else taken * run.fastest_rate > 1.0
        if is_wrong:
            run.n_suited = 0
            run.n_unsuited += 1
        else:
            run.n_suited += 1
            if run.n_suited > 6:
                run.n_unsuited = 0
    return True


@inner
def states_at(run: OdeRun, times: Doubles, count: int, out: Doubles, stride: int) -> None:
    """Write the dense output at `count` times within the last step to `out`, `stride` entries apart."""
    if run.order:
        series_at(run, times, count, out, stride)
    else:
        for k in range(count):
            dense_output_at(run, times[k], starting_at(out, k * stride))


@fused
def note_step(run: OdeRun) -> None:
    """Do nothing: only plain Python records where its steps end."""
