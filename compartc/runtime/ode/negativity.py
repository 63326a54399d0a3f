"""The tests for compartments and one-way flows that go further below 0 than the tolerances explain."""

from typing import Any

import numpy as np

from compartc.runtime.core.memory import Doubles, aligned_zeros
from compartc.runtime.core.model import Model
from compartc.runtime.core.vectors import all_finite, copy_values, extremes, first_below
from compartc.runtime.jit.primitives import fused, handle_caster, inner, new_struct
from compartc.runtime.ode.state import OdeRun


class SignWatch:
    """What a run knows of negative values. Only the first compartment and the first flow are noted."""

    # The number of one-way flows, and scratch space for their rates. `Model` explains `least_factor`.
    one_way: int
    least_factor: int
    flows: Doubles
    # Each compartment's highest value so far, to which its error is in proportion.
    highest: Doubles
    # The compartment, counted from 1; the event that was the cause, or -1; and how things stood.
    negative: int
    negative_event: int
    negative_t: float
    negative_y: Doubles
    negative_p: Doubles
    # The flow, counted from 1, and when it turned.
    reversed: int
    reversed_t: float


as_sign_watch = handle_caster(SignWatch)


def new_sign_watch(model: Model) -> Any:
    """Return the `SignWatch` for one run of a model."""
    return new_struct(
        SignWatch,
        one_way=len(model.one_way),
        least_factor=model.least_factor,
        flows=aligned_zeros(len(model.one_way)),
        highest=aligned_zeros(len(model.labels)),
        negative_y=aligned_zeros(len(model.labels)),
        negative_p=aligned_zeros(model.p_size),
    )


@fused
def newly_negative(run: OdeRun, y: Doubles) -> int:
    """Return the first compartment that is further below 0 than the tolerances explain, or -1.

    Once one has been noted, it is always -1.
    """
    signs = as_sign_watch(run.signs)
    if signs.negative:
        return -1
    share = 10.0 * run.rtol if run.rtol > 1e-10 else 1e-9
    if run.lags:  # what leaves after a delay matches what entered only to within the errors of all steps
        share = 1000.0 * share
    return first_below(y, signs.highest, run.compartments, -100.0 * run.balance_atol, share)


@inner
def note_negative(run: OdeRun, index: int, t: float, y: Doubles, event: int) -> None:
    """Record for the warning that a compartment went negative. `event` is the cause, or -1."""
    signs = as_sign_watch(run.signs)
    signs.negative, signs.negative_t, signs.negative_event = index + 1, t, event
    copy_values(y, signs.negative_y, run.size)
    copy_values(run.env, signs.negative_p, run.p_size)


@fused
def may_reverse(run: OdeRun) -> bool:
    """Return whether a one-way flow could be negative now, with nothing negative noted so far."""
    signs = as_sign_watch(run.signs)
    if not signs.one_way or signs.reversed or signs.negative:
        return False
    return signs.least_factor < 0 or run.env[signs.least_factor] < 0.0


@inner
def newly_reversed(run: OdeRun, t: float, y: Doubles, h: float) -> int:
    """Return the first one-way flow that is too negative for the tolerances to explain, or -1.

    Its rate is taken to hold over a step of `h`.
    """
    signs = as_sign_watch(run.signs)
    signs.flows[0] = max(100.0 * run.rtol, 1e-9) / np.float64(h)
    run.one_way_flows(run.handle, t, y, run.env, signs.flows)
    # A compartment that is emptied misses 0 by rounding, or with delays by the errors of all steps. So do
    # the flows that read it.
    share = 10.0 * run.rtol if run.lags else 1e-14
    allowed = max(100.0 * run.balance_atol, share * extremes(signs.highest, run.compartments)[1])
    for k in range(signs.one_way):
        # A model whose states start below 0 does not count people.
        if signs.flows[k] * h < -allowed and all_finite(signs.highest, run.compartments):
            return k
    return -1
