"""Messages that say why a deterministic run stopped, or what went negative in it."""

import numpy as np

from compartc.runtime.core.failure import Origin, SimulationError
from compartc.runtime.core.history import HEADER
from compartc.runtime.core.memory import Doubles
from compartc.runtime.core.messages import (
    event_failure,
    event_named,
    flow_label,
    inspect_flows,
    net_rates,
    undefined_flow,
)
from compartc.runtime.core.model import Model
from compartc.runtime.core.run import BAD_DELAY, BAD_START, CHATTER, SHORT_DELAY, STALLED, TANGLED
from compartc.runtime.jit.primitives import IS_COMPILED
from compartc.runtime.ode.delays import MOST_ATTEMPTS
from compartc.runtime.ode.state import EXPLICIT, OdeRun


@np.errstate(all="ignore")
def errors_of(model: Model, run: OdeRun) -> list[SimulationError]:
    """Return the error of a run that failed, or else its warnings."""
    signs = run.signs
    if run.status:
        return [_stall(model, run) if run.status == STALLED else _other_failure(model, run)]
    problems = [_negative_state(model, run)] if signs.negative else []
    if signs.reversed:
        flow = model.one_way[signs.reversed - 1]
        label, since = flow_label(model, run, flow), signs.reversed_t
        cause = f"the flow `{label}` is negative from t = {since:.6g}, so it runs against its arrow"
        remedy = "look for a share above 1, as in 1 - p; if both ways are meant, write a flow for each"
        problems.append(SimulationError("backwards", cause, remedy, ("flow", flow)))
    return problems


def _largest_flow(
    model: Model, t: float, y: Doubles, p: Doubles, state: int, sign: float
) -> tuple[str, Origin | None]:
    """Return the name and the origin of the flow that changes `state` most in the direction `sign`."""
    sizes = {
        (k, label): sign * sum(change * rate[states == state].sum() for states, change in effects)
        for k, label, rate, effects, _ in inspect_flows(model, t, y, p)
        if any((states == state).any() for states, _ in effects)
    }
    if not sizes:
        return "its flows", None
    k, label = max(sizes, key=sizes.__getitem__)
    return f"the flow `{label}`", ("flow", k)


def _negative_state(model: Model, run: OdeRun) -> SimulationError:
    """Return the warning that a compartment went negative, which names the event or flow at fault."""
    signs = run.signs
    label, t = model.labels[signs.negative - 1], signs.negative_t
    if signs.negative_event >= 0:
        culprit, origin = event_named(model, signs.negative_event)
        remedy = f"take no more than there is: `min(amount, {label})`"
        return SimulationError(
            "negative", f"`{label}` goes negative at t = {t:.6g}, through {culprit}", remedy, origin
        )
    flow, place = _largest_flow(
        model,
        t,
        signs.negative_y,
        np.append(signs.negative_p, run.env[model.p_size :]),
        signs.negative - 1,
        -1,
    )
    remedy = f"make that flow vanish when `{label}` is empty, and check the sign of its rate"
    if model.grid:
        t += model.grid[0]
        remedy = f"one step takes more than `{label}` holds: shorten the step, or make time continuous"
    return SimulationError(
        "negative", f"`{label}` goes negative at t = {t:.6g}, through {flow}", remedy, place
    )


def _stall(model: Model, run: OdeRun) -> SimulationError:
    """Return why no step could be taken: a flow is undefined here or just ahead, or a state runs away."""
    t, y = run.t, run.y
    slope = net_rates(model, t, y, run.env)
    if np.abs(y).max() < 1e100:
        for h in (0.0, *(max(abs(t), 1e-280) * 10.0**power for power in range(-15, -9))):
            if undefined := undefined_flow(model, t + h, y + h * slope if h else y, run.env):
                return undefined
        state = int(np.nan_to_num(np.abs(slope) / (np.abs(y) + run.base_atol))[: model.compartments].argmax())
    else:
        state = int(np.abs(y).argmax())
    sign = np.sign(y[state] if np.isnan(slope[state]) else slope[state])
    culprit, origin = _largest_flow(model, t, y, run.env, state, sign)
    fate = "grows without bound" if sign * y[state] > 0 else "changes too abruptly to follow"
    cause = f"`{model.labels[state]}` {fate} at t = {t:.6g}, where it is {y[state]:.6g}, through {culprit}"
    remedy = (
        "check that flow for a missing `/ N`, a wrong sign or a vanishing denominator, or end the run sooner"
    )
    return SimulationError("blow-up", cause, remedy, origin)


def _short_delay(model: Model, run: OdeRun) -> SimulationError:
    """Return the error for a delay that keeps the steps too short to reach the end."""
    history = run.history
    delay, length = (
        model.delays.holding(history.short_delay),
        run.env[run.env_size + HEADER + history.short_delay],
    )
    needed = round(history.attempts_needed, -4)
    cause = (
        f"`{model.delays.texts[delay]}` looks back only {length:.6g} into a stiff model, which keeps the "
        f"steps short: from t = {run.t:.6g}, the run would need some {needed:,.0f} more"
    )
    remedy = "if so short a delay does not matter, make its length 0; otherwise end the run sooner"
    if history.attempts_needed > MOST_ATTEMPTS:
        return SimulationError("short delay", cause, remedy, ("delay", delay))
    return SimulationError("slow", cause, f"{remedy}, or use the `numba` back end", ("delay", delay))


def _other_failure(model: Model, run: OdeRun) -> SimulationError:
    """Return the error for any status but STALLED."""
    if run.status == BAD_START:
        cause = f"the initial value of `{model.labels[int(np.isfinite(run.y).argmin())]}` is not finite"
        return SimulationError("undefined", cause, "check the parameters that it uses")
    if run.status == CHATTER:
        guard = model.guards.holding(run.culprit)
        cause = f"`{model.guards.texts[guard]}` switches back and forth without end at t = {run.t:.6g}"
        remedy = (
            "a run slides along a comparison in a rate, if that is written the same way everywhere and "
            "can be crossed (`x > 0`, not `max(x, 0) > 0`); give `when` events separate thresholds for on "
            "and off"
        )
        return SimulationError("chatter", cause, remedy, ("switch", guard))
    if run.status == TANGLED:
        guard = model.guards.holding(run.culprit)
        cause = (
            f"at t = {run.t:.6g} the run slides along `{model.guards.texts[guard]}` and another threshold, "
            "which act on one flow"
        )
        return SimulationError(
            "chatter",
            cause,
            "Filippov's rule leaves that mix open: make one of them smooth, as with `tanh`",
            ("switch", guard),
        )
    if run.status == BAD_DELAY:
        delay = model.delays.holding(run.culprit)
        remedy = "give 0 or more whole steps" if model.grid else "give 0 or more"
        return SimulationError(
            "timing",
            f"the length of `{model.delays.texts[delay]}` is {run.t_new:.6g}",
            remedy,
            ("delay", delay),
        )
    if run.status == SHORT_DELAY:
        return _short_delay(model, run)
    if failure := event_failure(model, run):
        return failure
    if model.grid:
        return SimulationError("slow", f"the run needs more than {run.most_steps:,} steps", "end it sooner")
    remedy = "look for a very fast cycle or very frequent switches, or end the run sooner"
    if run.method == EXPLICIT:
        remedy = "the model may be stiff: use the method `auto` or `stiff`"
    cause = (
        f"the run would need more than {run.most_steps:,} steps: {run.steps:,} only reached t = {run.t:.6g}"
    )
    if not IS_COMPILED:
        remedy += "; the `numba` back end can take more"
    return SimulationError("slow", cause, remedy)
