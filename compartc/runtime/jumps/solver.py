"""The Python interface to the solver of stochastic models."""

from collections.abc import Callable
from fractions import Fraction
from typing import Any

import numpy as np

from compartc.runtime.core.failure import SimulationError
from compartc.runtime.core.memory import Doubles
from compartc.runtime.core.model import JumpNetwork, Model
from compartc.runtime.core.run import BAD_NOISE, FAILED, LIMITED, allocate_runs, kernels_of
from compartc.runtime.core.solver import BatchOutcomes, Solver
from compartc.runtime.core.states import MemberStates
from compartc.runtime.jit.primitives import method_pointer
from compartc.runtime.jumps.binomial_steps import STEP_SUMS
from compartc.runtime.jumps.counting import as_counts
from compartc.runtime.jumps.main_loop import jump_members
from compartc.runtime.jumps.messages import jump_failure, long_step_warning, shortage_warning, too_many_steps
from compartc.runtime.jumps.state import JumpRun, adjacency_lists
from compartc.runtime.noise.processes import bad_noise_failure

MOST_JUMPS = 4_000_000_000

WorkspaceMaker = Callable[[Model, JumpNetwork], Any]


class StochasticSolver(Solver):
    """The solver of stochastic models."""

    def __init__(self, model: Model, methods: dict[str, Any], workspaces: dict[str, WorkspaceMaker]) -> None:
        """Take the parts of the method as arguments, so that a standalone module holds only what it uses.

        Both dicts are by field of `JumpRun`. `methods` has `jump` or `leap_to_stop` or both, and `workspaces`
        has the function that makes each workspace that those need.
        """
        super().__init__(model)
        assert model.network
        self.network = model.network
        self._methods, self._workspace_makers = methods, workspaces
        self._net = adjacency_lists(model.network)

    def carry_size(self) -> int:
        """Return the size of `BinomialSteps.sums`. No other method carries anything over."""
        return STEP_SUMS * self.network.flows.total if "stepping" in self._workspace_makers else 0

    def new_states(self, p: Doubles, y0: Doubles) -> MemberStates:
        """Do as `Solver` does, but raise SimulationError unless `y0` holds counts."""
        return super().new_states(p, as_counts(self.model, y0))

    def options_from(self, t: float, options: Any) -> Any:
        """Return the options with the time mixed into the seed, so that pieces of a run are independent."""
        return seed_from(t, options[0]), *options[1:]

    def advance(self, states: MemberStates, rows: Doubles, times: Doubles, *options: Any) -> BatchOutcomes:
        """Advance a batch. The options are the seed, rtol or None, dt or None, and perhaps `halt`.

        Once halt[0] is set, the results mean nothing. A member's random numbers depend on the seed and on its
        number in the whole ensemble.
        """
        seed, rtol, dt = options[:3]
        halt = options[3] if len(options) > 3 else np.zeros(1, dtype=np.uint8)
        if dt:
            steps = (times[-1] - self.model.start) / dt
            most = MOST_JUMPS // (1 + self.network.flows.total)
            if steps > most:
                raise too_many_steps(self.model, float(dt), steps, most)
        step = Fraction(float(dt or 0)).limit_denominator(10**12)  # so that the third step of 0.1 is 0.3
        settings = (
            states.most_jumps or MOST_JUMPS,
            float(rtol or 0),
            float(step.numerator),
            float(step.denominator),
            np.random.SeedSequence(seed).generate_state(2, np.uint64),
            states.first,
            halt,
            states.streams,
            states.waits,
        )
        if not states.is_resumable:
            states.y0 = as_counts(self.model, states.y0)
        return self.run_loop(jump_members, states, rows, times, settings)

    @np.errstate(all="ignore")
    def handle_status(self, workspace: list[JumpRun], run: JumpRun) -> tuple[int, list[SimulationError]]:
        if run.status == BAD_NOISE:
            return FAILED, [bad_noise_failure(self.model, run)]
        if run.status:
            return FAILED, [jump_failure(self.model, self.network, run)]
        if run.shortage:
            return LIMITED, [shortage_warning(self.model, self.network, run)]
        return 0, []

    @np.errstate(all="ignore")
    def warning_of(self, run: JumpRun) -> SimulationError:
        return long_step_warning(self.model, self.network, run)

    def new_lanes(self) -> list[JumpRun]:
        """Return one run, with the workspaces of its method."""
        model, network = self.model, self.network
        sizes = {
            "y": network.exact,
            "heights": len(model.peaks) + len(network.integrals),
            "rates": network.flows.total,
            "terms": network.terms,
        }
        changes_counts = np.array([changes for _, _, changes in model.event_kinds], dtype=np.int64)
        fields = {
            **kernels_of(model, "flow_rates", "react", "term", "condition", "integrands"),
            **{name: method_pointer(method) for name, method in self._methods.items()},
            **{name: new(model, network) for name, new in self._workspace_makers.items()},
            "net": self._net,
            "flow_count": network.flows.total,
            "exact": network.exact,
            "time": network.time,
            "integrals": np.array(network.integrals, dtype=np.int64),
            "integral_count": len(network.integrals),
            "changes_counts": np.repeat(changes_counts, model.events.sizes),
            "has_conditions": "condition" in model.kernels,
            "are_conditions_exact": network.are_conditions_exact,
            "rates_drift": network.rates_drift,
            "conditions_drift": network.conditions_drift,
            "followed_drift": network.followed_drift,
            "is_direct": network.is_direct,
            "can_react": "react" in model.kernels,
            "random": np.zeros(4, dtype=np.uint64),
        }
        return allocate_runs(JumpRun, model, 1, sizes, **fields)


def seed_from(t: float, seed: Any) -> Any:
    """Return a seed that is made from this one and the time."""
    seed_words = np.random.SeedSequence(seed).generate_state(4)
    time_words = np.array([t]).view(np.uint32)  # a seed must be integers, so these are the bits of t
    return np.append(seed_words, time_words)


def checked_seed(seed: Any, rtol: float | None = None, dt: float | None = None) -> tuple[Any, ...]:
    """Return (seed, rtol, dt) for a module's `simulate`, with fresh entropy for a seed of None."""
    if dt is not None and not 1e-9 <= dt < np.inf:
        raise ValueError("dt must be positive")
    if rtol is not None and not 1e-6 <= rtol <= 0.3:
        raise ValueError("rtol must lie between 1e-6 and 0.3")
    return np.random.SeedSequence(seed).entropy, rtol, dt
