"""The Python interface to the method `sde`, and its messages."""

from typing import Any

import numpy as np

from compartc.runtime.core.failure import SimulationError
from compartc.runtime.core.memory import Doubles, aligned_zeros
from compartc.runtime.core.messages import event_failure, flow_label, undefined_flow
from compartc.runtime.core.model import GAMMA, Model
from compartc.runtime.core.run import (
    BAD_NOISE,
    BAD_RATE,
    FAILED,
    LIMITED,
    NEGATIVE,
    STALLED,
    allocate_runs,
    kernels_of,
)
from compartc.runtime.core.solver import BatchOutcomes, Solver
from compartc.runtime.core.states import MemberStates
from compartc.runtime.jit.primitives import IS_COMPILED
from compartc.runtime.jumps.messages import shortage_warning
from compartc.runtime.jumps.solver import MOST_JUMPS, seed_from
from compartc.runtime.noise.member_loop import diffuse_members
from compartc.runtime.noise.processes import bad_noise_failure, flow_flags, new_noise_processes
from compartc.runtime.noise.state import (
    AMOUNTS,
    LONG_FOR_DRIFT,
    LOWER,
    OFTEN_HELD,
    PREDICTED,
    SIGNS,
    UPPER,
    DiffusionRun,
    first_row_of,
)


class DiffusionSolver(Solver):
    """The solver of stochastic differential equations."""

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        assert model.network and model.noise and model.diffusion
        self.network, self._noise, self._diffusion = model.network, model.noise, model.diffusion

    def options_from(self, t: float, options: Any) -> Any:
        """Return the options with the time mixed into the seed, so that pieces of a run are independent."""
        return seed_from(t, options[0]), *options[1:]

    def advance(self, states: MemberStates, rows: Doubles, times: Doubles, *options: Any) -> BatchOutcomes:
        """Advance a batch. The options are those of `StochasticSolver`; a dt of None is the default step."""
        seed, _, dt = options[:3]
        halt = options[3] if len(options) > 3 else np.zeros(1, dtype=np.uint8)
        if dt and (steps := (times[-1] - self.model.start) / dt) > MOST_JUMPS:
            cause = f"the run would need {steps:.3g} steps of {dt:g}, and can take {MOST_JUMPS:.3g}"
            raise SimulationError("slow", cause, "give a longer `dt`, or leave it out")
        key = np.random.SeedSequence(seed).generate_state(2, np.uint64)
        settings = MOST_JUMPS, float(dt or 0), key, states.first, halt, states.streams
        return self.run_loop(diffuse_members, states, rows, times, settings)

    def new_lanes(self) -> list[DiffusionRun]:
        """Return a run for each lane of a new pack."""
        model, diffusion = self.model, self._diffusion
        size, flows, count = len(model.labels), self.network.flows.total, len(diffusion.compartment_ends)
        stride = diffusion.lanes
        lanes = stride if IS_COMPILED else 1
        is_floored = (np.arange(size) < model.compartments).astype(np.int64)
        for first, last in diffusion.signed:
            is_floored[first:last] = 0
        has_conditions = "condition" in model.kernels
        sizes = dict.fromkeys(
            ("before", "trial", "totals", "shares", "highest", "overshoots", "overshot"), size
        )
        sizes |= {"rates": flows, "amounts": flows, "probed": 6 * flows, "slopes": 2 * count**2}
        fields = {
            **kernels_of(model, "flow_rates", "condition", "diffuse"),
            **self._changes(),
            "flow_count": flows,
            "has_conditions": has_conditions,
            "is_floored": is_floored,
            "is_one_way": flow_flags(self.network, diffusion.one_way),
            "compartment_count": count,
            "compartment_starts": np.array([0, *diffusion.compartment_ends], dtype=np.int64),
            "packed_env_size": diffusion.packed_env_size,
            "longest_default": np.float64(diffusion.longest_step),
            "takes_single_steps": bool(has_conditions or model.peaks or GAMMA in self._noise.families),
            "stride": stride,
            "lanes": lanes,
        }
        runs = allocate_runs(DiffusionRun, model, lanes, sizes, **fields)
        pack_rows = first_row_of(AMOUNTS, size) + flows + diffusion.packed_env_size + diffusion.integrals
        pack = aligned_zeros(pack_rows * stride)
        signs = first_row_of(SIGNS, size)
        pack[signs * stride : (signs + size) * stride] = 1.0
        for lane, run in enumerate(runs):
            run.pack, run.random = pack[lane:], np.zeros(4, dtype=np.uint64)
            run.noise = new_noise_processes(model, self.network)
        return runs

    def _changes(self) -> dict[str, Any]:
        """Return the fields of a run that say what each flow changes. Changes that cancel are left out."""
        flows, states, _, changes = np.concatenate(list(self.network.links())).T
        size = len(self.model.labels)
        pairs, same = np.unique((flows * size + states).astype(np.int64), return_inverse=True)
        changes = np.bincount(same, changes).astype(float)
        pairs = pairs[changes != 0]
        return {
            "first_changes": np.searchsorted(pairs // size, np.arange(self.network.flows.total + 1)),
            "changed_states": pairs % size,
            "changes": changes[changes != 0],
        }

    @np.errstate(all="ignore")
    def handle_status(self, workspace: list[Any], run: DiffusionRun) -> tuple[int, list[SimulationError]]:
        if run.status:
            return FAILED, [event_failure(self.model, run) or self._failure(run)]
        if run.shortage:
            return LIMITED, [shortage_warning(self.model, self.network, run)]
        if run.negative:
            cause = f"`{self.model.labels[run.negative - 1]}` is below 0 at t = {run.negative_t:.6g}"
            remedy = "if it counts individuals, make what takes from it vanish at 0, and its noise too"
            return NEGATIVE, [SimulationError("negative", cause, remedy)]
        if run.backward_flow:
            flow = self.network.flows.holding(run.backward_flow - 1)
            label = flow_label(self.model, run, flow)
            cause = (
                f"the flow `{label}` is negative at t = {run.backward_t:.6g}, so it runs against its arrow"
            )
            remedy = "keep its rate positive, as `beta * exp(u)` is where `beta + u` is not"
            return NEGATIVE, [SimulationError("backwards", cause, remedy, ("flow", flow))]
        return 0, []

    def warning_of(self, run: DiffusionRun) -> SimulationError:
        if run.warned_of == OFTEN_HELD:
            state = run.held_state
            cause = (
                f"steps took `{self.model.labels[state]}` below 0 again and again, and holding it at 0 added "
                f"{run.overshot[state]:.2g} to it in all"
            )
            remedy = "a shorter `dt` helps, but slowly; for so few individuals, use the method `binomial`"
            compartment = int(np.searchsorted(self._diffusion.compartment_ends, state, side="right"))
            return SimulationError("held", cause, remedy, ("compartment", compartment))
        step = f"the step of {run.dt:g}" if run.dt else "the default step"
        cause = (
            f"{step} is long for {'these rates' if run.warned_of == LONG_FOR_DRIFT else 'noise this strong'}"
        )
        remedy = f"give a `dt` of {run.short_enough:.1g}"
        return SimulationError("long-step", cause, f"{remedy}, or leave it out" if run.dt else remedy)

    def _failure(self, run: DiffusionRun) -> SimulationError:
        """Return the error of a run that failed for another reason than an event."""
        model, when = self.model, f"t = {run.t:.6g}"
        if run.status == BAD_NOISE:
            return bad_noise_failure(model, run)
        largest = int(np.abs(run.y[: model.compartments]).argmax())
        if run.status == BAD_RATE and abs(run.y[largest]) < 1e100:
            size = len(model.labels)
            rows = run.pack[:: run.stride]
            supports = [rows[first_row_of(x, size) :][:size] for x in (PREDICTED, UPPER, LOWER)]
            for t, y in [(run.t, run.y), *((run.t + run.step, y) for y in supports)]:
                if undefined := undefined_flow(model, t, y, run.env):
                    return undefined
        if run.status in (BAD_RATE, STALLED):
            cause = f"the run blows up at {when}, where `{model.labels[largest]}` is {run.y[largest]:.3g}"
            return SimulationError("blow-up", cause, "check the flows for a missing `/ N`, or end sooner")
        cause = f"the run needs too many steps: it only reached {when}, in steps of {run.longest_step:.3g}"
        return SimulationError("slow", cause, "look for a very fast flow or event, or end the run sooner")
