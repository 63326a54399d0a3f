"""The Python interface to the solvers of differential and difference equations."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from compartc.runtime.core.failure import SimulationError
from compartc.runtime.core.memory import LANES, Doubles
from compartc.runtime.core.model import Model
from compartc.runtime.core.run import FAILED, NEGATIVE, allocate_runs, equip, kernels_of
from compartc.runtime.core.solver import BatchOutcomes, Solver
from compartc.runtime.core.states import MemberStates
from compartc.runtime.jit.machine import kernel_pointer
from compartc.runtime.ode.continuous import solve_members
from compartc.runtime.ode.discrete import iterate_members
from compartc.runtime.ode.event_location import PARTS, PARTS_OF_SERIES
from compartc.runtime.ode.messages import errors_of
from compartc.runtime.ode.scipy_steps import (
    MOST_ITERATIONS,
    MOST_STEPS,
    first_equipment,
    further_equipment,
    series_order,
)
from compartc.runtime.ode.state import METHODS, MORE_ROOM, STIFF, OdeRun

# A single run takes Taylor steps only if its tape has at most so many entries.
_LONGEST_TAPE_ALONE = 400


# What runs need for delays, or for thresholds: their common values, and the sizes of their own vectors.
Extension = Callable[[Model], tuple[dict[str, Any], dict[str, int]]]


class Deterministic(Solver):
    """What the solvers of differential and of difference equations share."""

    def __init__(self, model: Model, *extensions: Extension) -> None:
        """Take the extensions as arguments, so that a standalone module holds only those that it uses."""
        super().__init__(model)
        self._extensions = extensions

    def handle_status(self, workspace: list[OdeRun], run: OdeRun) -> tuple[int, list[SimulationError]]:
        """Give a run more room for its history, or return the outcome of one that has ended."""
        if run.needs == MORE_ROOM:
            run.env = np.pad(run.env, (0, len(run.env) - run.env_size))  # this doubles the history
            run.room = 2 * run.room
            run.needs = 0
            return 0, []
        troubles = errors_of(self.model, run)
        if run.status:
            return FAILED, troubles
        return NEGATIVE if troubles else 0, troubles

    def warning_of(self, run: OdeRun) -> SimulationError:
        """Return the warning that a run slides along a threshold whose formula could mean two things."""
        assert self.model.thresholds
        guard = self.model.guards.holding(int(run.threshold_guards[run.caution - 1]))
        reading, remedy, _ = self.model.thresholds.doubts[guard]
        threshold = self.model.guards.texts[guard]
        cause = (
            f"the run is on the threshold of `{threshold}` from t = {run.caution_t:.6g}, and there {reading}"
        )
        return SimulationError("sliding", cause, remedy)

    def team_with(self, **fields: Any) -> list[OdeRun]:
        """Return a new workspace whose runs also have these fields, of which `lanes` is required."""
        model, size = self.model, len(self.model.labels)
        parts = PARTS_OF_SERIES if model.tape else PARTS
        watched = max(model.guards.total, len(model.peaks))
        own = dict.fromkeys(("atol", "y_new", "slope", "probe", "highest", "negative_y"), size)
        own |= {
            "negative_p": model.p_size,
            "flows": len(model.one_way),
            "sample_times": parts,
            "states": parts * size,
            "samples": (parts + 2) * watched,
            "flips": model.guards.total,
            "flipped_at": model.guards.total,
        }
        common = kernels_of(model, "margins", "one_way_flows") | {
            "guards": model.guards.total,
            "one_way": len(model.one_way),
            "least_factor": model.least_factor,
            "is_curved": model.is_curved,
            "balances": np.array(model.balances, dtype=np.int64).ravel(),
            "balance_count": len(model.balances),
            "groups": np.array(
                [x for group in model.groups for x in (len(group), *np.ravel(group))], dtype=np.int64
            ),
            "group_count": len(model.groups),
            **fields,
        }
        for extension in self._extensions:
            more_common, more_own = extension(model)
            common |= more_common
            own |= more_own
        runs = allocate_runs(OdeRun, model, fields["lanes"], own, **common)
        for lane, run in enumerate(runs):
            run.lane = lane
        return runs


class Continuous(Deterministic):
    """The solver of differential equations. It sets up each method when a run first needs it."""

    def __init__(self, model: Model, *extensions: Extension, lanes: int = LANES) -> None:
        super().__init__(model, *extensions)
        self._lanes = lanes

    def new_workspace(self) -> list[OdeRun]:
        return self.team_with(**first_equipment(self.model, self._lanes))

    def handle_status(self, workspace: list[OdeRun], run: OdeRun) -> tuple[int, list[SimulationError]]:
        """Set up the method that a run needs, in all lanes; or do as `Deterministic` does."""
        if run.needs in (0, MORE_ROOM):
            return super().handle_status(workspace, run)
        fields = further_equipment(self.model, run.needs) | {"ready": run.ready | run.needs, "needs": 0}
        for each in workspace:
            equip(each, fields)
        return 0, []

    def solve(
        self, times: Doubles, p: Doubles, y0: Doubles, *options: Any
    ) -> tuple[Doubles, list[SimulationError]]:
        return Solver.solve(self._alone, times, p, y0, *options)

    @functools.cached_property
    def _alone(self) -> "Continuous":
        """Return the solver for single runs, which has one lane.

        A single run leaves vector instructions idle, so Taylor series pay only if the tape is short.
        """
        tape = self.model.tape
        is_short = tape and sum(map(len, tape.code)) <= _LONGEST_TAPE_ALONE
        return Continuous(self.model._replace(tape=tape if is_short else None), *self._extensions, lanes=1)

    def advance(self, states: MemberStates, rows: Doubles, times: Doubles, *options: Any) -> BatchOutcomes:
        """Solve a batch. The options are the method, rtol, atol or None, and perhaps the most steps."""
        settings = _settings(self.model.tape is not None, self.model.is_curved, *options)
        return self.drive(solve_members, states, rows, times, settings)


@functools.lru_cache(maxsize=64)
def _settings(
    has_tape: bool, is_curved: bool, name: str, rtol: float, atol: float | None, most_steps: int = MOST_STEPS
) -> Any:
    """Return the `settings` of `solve_members`. An `atol` or an order of 0 means that there is none."""
    method = METHODS.index(name)
    order = series_order(rtol, is_curved) if has_tape and method != STIFF else 0
    return most_steps, float(rtol), float(atol or 0.0), method, order


class Discrete(Deterministic):
    """The solver of difference equations."""

    def new_workspace(self) -> list[OdeRun]:
        return self.team_with(
            lanes=1, rates=kernel_pointer(self.model.kernels["rates"], self.model.arithmetic)
        )

    def advance(self, states: MemberStates, rows: Doubles, times: Doubles, *options: Any) -> BatchOutcomes:
        """Solve a batch. The one option, which may be left out, is the most steps."""
        most_steps = options[0] if options else MOST_ITERATIONS
        settings = most_steps, *map(np.float64, self.model.grid or ())
        return self.drive(iterate_members, states, rows, times, settings)


def checked_options(method: str, rtol: float, atol: float | None) -> tuple[str, float, float | None]:
    """Return the options of a module's `simulate`, or raise ValueError if one is out of range."""
    if method not in METHODS:
        raise ValueError(f"method must be one of {METHODS}")
    if not 1e-13 <= rtol <= 0.1 or not (atol is None or 0 < atol < np.inf):
        raise ValueError("rtol must lie between 1e-13 and 0.1, and atol must be positive")
    return method, float(rtol), atol and float(atol)
