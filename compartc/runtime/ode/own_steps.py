"""Steps by our own methods, for compiled code: the twin of `scipy_steps`."""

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
from compartc.runtime.ode.stages import MOST_STAGES, first_step, quartic_at, stage
from compartc.runtime.ode.state import AUTO, EXPLICIT, LARGEST_FACTORED, STIFF, Solving
from compartc.runtime.ode.taylor import (
    PACKS,
    enter_lane,
    series_at,
    series_order,
    stays_in_lane,
    step_in_lanes,
)

__all__ = ["enter_lane", "series_order", "stays_in_lane", "step_in_lanes"]

STEP_WINDOW, MOST_STEPS, MOST_ITERATIONS = 20_000, 20_000_000, 200_000_000


def first_equipment(model: Model, lanes: int) -> dict[str, Any]:
    """What all the runs of a team start with."""
    if not (tape := model.tape):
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
    """For the method that a run needs. Runs take such steps one after another, so they share it."""
    size = len(model.labels)
    found: dict[str, Any] = {"zeros": aligned_zeros(size)}
    if not model.thresholds:  # then it has them, and they may be mixed just now
        found["rates"] = kernel_pointer(model.kernels["rates"], model.arithmetic)
    sizes = {"stages": MOST_STAGES * (size + 2 * LANES), "weights": MOST_STAGES, "dense": 4 * MOST_STAGES}
    if method == EXPLICIT:
        found["explicit_attempt"] = method_pointer(explicit_attempt)
    else:
        links, is_sparse = link_arrays(model.links()), size > LARGEST_FACTORED
        found |= dict(zip(("link_rows", "link_columns", "link_partials", "link_weights"), links, strict=True))
        found |= {
            "stiff_attempt": method_pointer(stiff_attempt),
            "partials": kernel_pointer(model.kernels["partials"]),
        }
        found |= {
            "link_count": len(links[0]),
            "nodes": model.nodes,
            "is_sparse": is_sparse,
            "pivots": np.full(size, -1),
        }
        sizes |= {"partial_values": model.partials, "time_slope": size, "scales": size}
        if is_sparse:
            found |= sparse_workspace(links[0], links[1], size, model.nodes)
        else:
            sizes |= {"gradients": model.nodes * (size + 1), "factors": size * size}
    return found | {name: aligned_zeros(count) for name, count in sizes.items()}


@inner
def step_alone(run: Solving) -> bool:
    """Takes one step that passes the error test. Returns False if there is none, or a method is missing."""
    if run.method == AUTO and run.doubts > 20:
        run.stiff, run.doubts, run.is_fresh = 1 - run.stiff, 0, 1
    if not run.ready & (STIFF if run.stiff else EXPLICIT):
        run.needs = STIFF if run.stiff else EXPLICIT
        return False
    slope = stage(run, 0)
    if run.is_fresh:
        run.rates(run.handle, run.t, run.y, run.env, slope)
        run.h, run.is_fresh = run.h or first_step(run, slope), 0
    elif not run.stiff:
        copy_values(stage(run, 6), slope, run.size)
    h, growth, run.is_linearised, run.fastest = min(run.h, run.longest_step), 10.0, 0, 0.0
    while True:
        if h < max(0.125 * slack(run.t), 1e-300):
            return False
        run.t_new = run.stop if run.t + 1.01 * h >= run.stop else run.t + h
        error = run.stiff_attempt(run.handle) if run.stiff else run.explicit_attempt(run.handle)
        # Both methods estimate an error of order h^5; `error` is its mean square.
        factor = 0.9 * (error + 1e-30) ** -0.1 if error < np.inf else 0.0
        if error <= 1.0:
            break
        h, growth = min(h, run.t_new - run.t) * max(factor, 0.2), 1.0
    taken = run.t_new - run.t
    run.h = max(taken * min(factor, growth), h) if run.t_new == run.stop else taken * min(factor, growth)
    if run.steps > 50:  # the other method is better if stability limits the step, or no longer would
        is_wrong = taken * run.fastest < 0.3 if run.stiff else taken * run.fastest > 1.0
        run.calm = 0 if is_wrong else run.calm + 1
        run.doubts = run.doubts + 1 if is_wrong else 0 if run.calm > 6 else run.doubts
    return True


@inner
def states_at(run: Solving, times: Doubles, count: int, out: Doubles, stride: int) -> None:
    """The states at so many times within the last step, each `stride` further on in `out`."""
    if run.order:
        series_at(run, times, count, out, stride)
    else:
        for k in range(count):
            quartic_at(run, times[k], starting_at(out, k * stride))


@fused
def note_step(run: Solving) -> None:
    return None
