"""The Python interface to the solvers of differential and difference equations."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from compartc.runtime.core.failure import SimulationError
from compartc.runtime.core.memory import LANES, Doubles
from compartc.runtime.core.model import Model
from compartc.runtime.core.run import FAILED, NEGATIVE, allocate_runs, kernels_of, set_fields
from compartc.runtime.core.solver import BatchOutcomes, Solver
from compartc.runtime.core.states import MemberStates
from compartc.runtime.jit.primitives import IS_COMPILED, kernel_pointer, method_pointer
from compartc.runtime.ode.continuous import solve_members
from compartc.runtime.ode.discrete import iterate_members, new_time_grid
from compartc.runtime.ode.members import (
    carry_size_without_history,
    compile_record_methods,
    fire_events,
    set_step_count,
)
from compartc.runtime.ode.messages import errors_of
from compartc.runtime.ode.negativity import new_sign_watch
from compartc.runtime.ode.sampling import new_event_locator, watch_signs
from compartc.runtime.ode.scipy_steps import (
    MOST_ITERATIONS,
    MOST_STEPS,
    STEPPERS,
    prepare_steps,
    series_order,
    set_up_method,
)
from compartc.runtime.ode.state import AUTO, EXPLICIT, LONGER_HISTORY, RECORD_METHODS, SIGN_METHOD, OdeRun

# The methods that can be asked for. The position of each is its number.
METHODS = ("auto", *STEPPERS)
# A single run takes Taylor steps only if its tape has at most so many entries.
_LONGEST_TAPE_ALONE = 400

# A function that gives a new run what one feature of its model needs, as `add_delays` does.
Extension = Callable[[Model, OdeRun], None]


class DeterministicSolver(Solver):
    """What the solvers of differential and of difference equations share."""

    def __init__(self, model: Model, *extensions: Extension) -> None:
        """Take the optional parts as arguments, so that a standalone module holds only those that it uses."""
        super().__init__(model)
        self._extensions = extensions

    def carry_size(self) -> int:
        return carry_size_without_history(self.model)

    def compile_methods(self) -> None:
        compile_record_methods()

    def handle_status(self, workspace: list[OdeRun], run: OdeRun) -> tuple[int, list[SimulationError]]:
        """Give a run what it needs in order to go on, or return the outcome of one that has ended."""
        if run.pending_request:
            self._supply(workspace, run)
            run.pending_request = 0
            return 0, []
        errors = errors_of(self.model, run)
        if run.status:
            return FAILED, errors
        return NEGATIVE if errors else 0, errors

    def _supply(self, workspace: list[OdeRun], run: OdeRun) -> None:
        """Allocate or compile what a run has requested. What is compiled serves all runs of the workspace."""
        if run.pending_request == LONGER_HISTORY:
            run.env = np.pad(run.env, (0, run.history_capacity))
            run.history_capacity = 2 * run.history_capacity
        else:
            fields = compile_record_methods()
            for each in workspace:
                set_fields(each, fields)

    def warning_of(self, run: OdeRun) -> SimulationError:
        """Return the warning that a run slides along a threshold whose formula could mean two things."""
        assert self.model.thresholds
        guard = self.model.guards.holding(int(run.sliding_mode.threshold_guards[run.warned_of - 1]))
        reading, remedy, _ = self.model.thresholds.caveats[guard]
        threshold = self.model.guards.texts[guard]
        cause = (
            f"the run is on the threshold of `{threshold}` from t = {run.warned_t:.6g}, and there {reading}"
        )
        return SimulationError("sliding", cause, remedy)

    def _allocate(self, count: int, **common: Any) -> list[OdeRun]:
        """Return a run for each lane, with all but the workspaces of its method, and with these fields."""
        model = self.model
        sizes = dict.fromkeys(("atol", "y_new", "slope", "probe"), len(model.labels))
        runs = allocate_runs(
            OdeRun, model, count, sizes, lanes=count, **kernels_of(model, "one_way_flows"), **common
        )
        for lane, run in enumerate(runs):
            run.lane = lane
            run.signs = new_sign_watch(model)
            if model.events.total:
                run.fire_events = method_pointer(fire_events)
            for extension in self._extensions:
                extension(model, run)
        return runs


class ContinuousSolver(DeterministicSolver):
    """The solver of differential equations. It sets up each method when a run first needs it."""

    def __init__(self, model: Model, *extensions: Extension, lanes: int = LANES) -> None:
        if not IS_COMPILED:  # Taylor series exist only as machine code
            model = model._replace(tape=None)
        super().__init__(model, *extensions)
        # Only Taylor series step in lanes.
        self._lanes = lanes if model.tape else 1

    def new_lanes(self) -> list[OdeRun]:
        """Return a run for each lane. Of the methods, only Taylor series are set up as yet."""
        model = self.model
        groups = [x for group in model.groups for x in (len(group), *np.ravel(group))]
        runs = self._allocate(
            self._lanes,
            **kernels_of(model, "margins"),
            guards=model.guards.total,
            is_curved=model.is_curved,
            balances=np.array(model.balances, dtype=np.int64).ravel(),
            balance_count=len(model.balances),
            groups=np.array(groups, dtype=np.int64),
            group_count=len(model.groups),
        )
        for run in runs:
            run.locator = new_event_locator(model)
        prepare_steps(model, runs)
        return runs

    def compile_methods(self) -> None:
        super().compile_methods()
        runs = self.new_lanes()
        for method in range(1, len(METHODS)):
            set_up_method(self.model, runs, method)
        method_pointer(watch_signs)

    def _supply(self, workspace: list[OdeRun], run: OdeRun) -> None:
        if run.pending_request in (LONGER_HISTORY, RECORD_METHODS):
            super()._supply(workspace, run)
        elif run.pending_request == SIGN_METHOD:
            for each in workspace:
                each.watch_signs, each.watches_signs = method_pointer(watch_signs), 1
        else:
            set_up_method(self.model, workspace, int(run.pending_request))

    def advance(self, states: MemberStates, rows: Doubles, times: Doubles, *options: Any) -> BatchOutcomes:
        """Advance a batch. The options are the method, rtol, atol or None, and perhaps the most steps."""
        settings = _settings(self.model.tape is not None, self.model.is_curved, *options)
        return self.run_loop(solve_members, states, rows, times, settings)

    def solve(
        self, times: Doubles, p: Doubles, y0: Doubles, *options: Any
    ) -> tuple[Doubles, list[SimulationError]]:
        return Solver.solve(self._single_lane, times, p, y0, *options)

    @functools.cached_property
    def _single_lane(self) -> "ContinuousSolver":
        """Return the solver for single runs, which has one lane.

        A single run leaves vector instructions idle, so Taylor series pay only if the tape is short.
        """
        tape = self.model.tape
        is_short = tape and sum(map(len, tape.code)) <= _LONGEST_TAPE_ALONE
        model = self.model._replace(tape=tape if is_short else None)
        return ContinuousSolver(model, *self._extensions, lanes=1)


@functools.lru_cache(maxsize=64)
def _settings(
    has_tape: bool, is_curved: bool, name: str, rtol: float, atol: float | None, most_steps: int = MOST_STEPS
) -> Any:
    """Return the `settings` of `solve_members`. An `atol` or an order of 0 means that there is none."""
    method = METHODS.index(name)
    order = series_order(rtol, is_curved) if has_tape and method in (AUTO, EXPLICIT) else 0
    return most_steps, float(rtol), float(atol or 0.0), method, order


class DiscreteSolver(DeterministicSolver):
    """The solver of difference equations."""

    def new_lanes(self) -> list[OdeRun]:
        rates = kernel_pointer(self.model.kernels["rates"], self.model.arithmetic)
        return self._allocate(1, rates=rates, stepper=new_time_grid(self.model))

    def skip_to(self, states: MemberStates, t: float) -> None:
        assert self.model.grid
        super().skip_to(states, t)
        set_step_count(self.model, states.records, round((t - self.model.start) / self.model.grid[0]))

    def advance(self, states: MemberStates, rows: Doubles, times: Doubles, *options: Any) -> BatchOutcomes:
        """Advance a batch. The one option, which may be left out, is the most steps."""
        most_steps = options[0] if options else MOST_ITERATIONS
        return self.run_loop(iterate_members, states, rows, times, most_steps)


def checked_options(method: str, rtol: float, atol: float | None) -> tuple[str, float, float | None]:
    """Return the options of a module's `simulate`, or raise ValueError if one is out of range."""
    if method not in METHODS:
        raise ValueError(f"method must be one of {METHODS}")
    if not 1e-13 <= rtol <= 0.1 or not (atol is None or 0 < atol < np.inf):
        raise ValueError("rtol must lie between 1e-13 and 0.1, and atol must be positive")
    return method, float(rtol), atol and float(atol)
