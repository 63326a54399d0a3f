"""Messages that say why a stochastic run could not go on, or what it lacked."""

import numpy as np

from compartc.runtime.core.failure import SimulationError
from compartc.runtime.core.messages import event_failure, event_named, flow_label, undefined_flow
from compartc.runtime.core.model import JumpNetwork, Model
from compartc.runtime.core.run import BAD_RATE, BELOW_ZERO, OVERFLOW, TOO_FREQUENT
from compartc.runtime.jumps.counting import LARGEST_COUNT
from compartc.runtime.jumps.state import JumpRun


def shortage_warning(model: Model, network: JumpNetwork, run: JumpRun) -> SimulationError:
    """Return the warning that a flow or an event would have taken more than a compartment held."""
    label, when = model.labels[run.shortage - 1], f"at t = {run.shortage_t:.6g}"
    if run.shortage_event >= 0:
        event, origin = event_named(model, run.shortage_event)
        cause = f"{when} {event} asked for more than `{label}` held, and took what was there"
        return SimulationError("lack", cause, f"say so in the spec: `min(amount, {label})`", origin)
    flow = network.flows.holding(run.shortage_flow)
    cause = f"{when} the flow `{flow_label(model, run, flow)}` found too few in `{label}`, and was held back"
    remedy = (
        f"keep what leaves in one step below what `{label}` holds"
        if model.grid
        else f"make its rate vanish when `{label}` is empty"
    )
    return SimulationError("lack", cause, remedy, ("flow", flow))


def too_many_steps(model: Model, dt: float, steps: float, most: int) -> SimulationError:
    """Return the error that a run would take more steps of fixed length than `most`."""
    cause = f"the run would need {steps:.3g} steps of {dt:g}, and this model can take {most:.3g}"
    remedy = "end the run sooner" if model.grid else "give a longer `dt`, or use the exact method `ssa`"
    return SimulationError("slow", cause, remedy)


def long_step_warning(model: Model, network: JumpNetwork, run: JumpRun) -> SimulationError:
    """Return the warning that the binomial steps were long for the flow in `run.warned_of`."""
    steps = run.stepping
    k, step = run.warned_of - 1, steps.stride / steps.scale
    flow = network.flows.holding(k)
    risk, rise = steps.risks[k] / steps.jumps[k], steps.rises[k] / steps.jumps[k]
    cause = f"the step of {step:g} is long for these rates: "
    if risk >= rise:
        stay = step / -np.expm1(-risk)
        cause += (
            f"the wait for `{flow_label(model, run, flow)}` is {stay:.3g} on average, not {step / risk:.3g}"
        )
    else:
        cause += (
            f"the rate of `{flow_label(model, run, flow)}` rises by {rise:.0%} in a step, but is held fixed"
        )
    # A step that divides this one keeps the rows on its grid.
    parts = (x * 10.0**power for power in range(300) for x in (1, 2, 5))
    shorter = step / next((x for x in parts if max(risk, rise) / x <= 0.05), np.inf)
    remedy = (
        f"give a `dt` of {shorter:g}, or use the method `tau`; if whole steps are meant, make time discrete"
    )
    return SimulationError("long-step", cause, remedy)


def jump_failure(model: Model, network: JumpNetwork, run: JumpRun) -> SimulationError:
    """Return the error of a run that failed."""
    when = f"at t = {run.t:.6g}"
    if run.status == BAD_RATE:
        if not np.isfinite(run.bad_rate) and (undefined := undefined_flow(model, run.t, run.y, run.env)):
            return undefined
        flow, net = network.flows.holding(run.culprit), run.net
        ends = net[net[run.culprit] : net[run.culprit + 1] : 2]
        state = ", ".join(f"{model.labels[i]} = {run.y[i]:.0f}" for i in ends if i < model.compartments)
        cause = f"the flow `{flow_label(model, run, flow)}` has the rate {run.bad_rate:.6g} {when}"
        remedy = (
            "jumps cannot run backwards: write the other direction as a flow of its own, or use `max(…, 0)`"
        )
        if state:
            cause += f", where {state}"
        return SimulationError("rate", cause, remedy, ("flow", flow))
    if run.status == OVERFLOW:
        cause = f"`{model.labels[run.culprit]}` grows beyond {LARGEST_COUNT:.2g} {when}"
        return SimulationError("blow-up", cause, "check its flows for a missing `/ N`, or end the run sooner")
    if run.status == BELOW_ZERO:
        event, origin = event_named(model, run.culprit)
        lowest = int(run.y[: model.compartments].argmin())
        cause = f"{event} makes `{model.labels[lowest]}` {run.y[lowest]:.6g} {when}"
        return SimulationError("counts", cause, "a count cannot be negative: use `max(…, 0)`", origin)
    if run.status == TOO_FREQUENT:
        cause = f"the run would stop more than {run.most_steps:,} times: it only reached t = {run.t:.6g}"
        return SimulationError("slow", cause, "look for an event or a switch with a very short period")
    if run.stepping:
        steps, remedy = "steps", "give a longer `dt`"
    elif run.leaping:
        steps, remedy = "leaps", "look for a very fast cycle"
    else:
        steps, remedy = "jumps", "use the method `tau`"
    cause = f"the run needs too many {steps}: it only reached t = {run.t:.6g}"
    return event_failure(model, run) or SimulationError("slow", cause, f"{remedy}, or end the run sooner")
