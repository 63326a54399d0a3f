"""The state of a deterministic run, its tolerances, and its checks for negative states and flows."""

from contextvars import ContextVar

import numpy as np

from compartc.runtime.core.history import SINCE, UNTIL
from compartc.runtime.core.memory import Doubles, Ints, Kernel, Method
from compartc.runtime.core.run import (
    BAD_START,
    FAILED,
    NEGATIVE,
    Run,
    begin_member,
    begin_stop,
    fire_event,
    next_event,
)
from compartc.runtime.core.vectors import all_finite, copy_values, extremes, first_below, start_maxima
from compartc.runtime.jit.machine import fused, handle_caster, inner

METHODS = ("auto", "explicit", "stiff")
AUTO, EXPLICIT, STIFF = range(3)
# What a run `needs`, beside one of those methods: a longer history.
MORE_ROOM = 4
# Beyond this many states, the stiff methods use the sparsity of the Jacobian.
LARGEST_FACTORED = 100
# A group of compartments that can regrow has the absolute tolerance TIGHTENING * rtol * total + LEAST_ATOL.
TIGHTENING, LEAST_ATOL = 1e-3, 1e-150
# Whoever wants to know where the steps of runs in plain Python end puts a list here.
STEP_ENDS: ContextVar[list[float] | None] = ContextVar("STEP_ENDS", default=None)
# How many attempts at steps longer than a delay take a minute or so: in compiled code, and in plain Python.
MOST_ATTEMPTS, MOST_ATTEMPTS_IN_PYTHON = 10_000_000, 100_000


class OdeRun(Run):
    """The state of a run of differential or difference equations. `Model` explains its kernels."""

    # Of the model
    rates: Kernel
    guards: int
    margins: Kernel
    one_way: int
    least_factor: int
    one_way_flows: Kernel
    is_curved: int
    # Pairs of (first, last). In `groups`, each group's follow their count.
    balances: Ints
    balance_count: int
    groups: Ints
    group_count: int
    # Of the job
    given_method: int
    method: int
    # It is 0 if the tolerances are chosen automatically.
    given_atol: float
    lanes: int
    # Tolerances
    base_atol: float
    balance_atol: float
    atol: Doubles
    # The last step, from `t` to `t_new`
    t_new: float
    h: float
    y_new: Doubles
    slope: Doubles
    probe: Doubles
    # Whether an accepted step is yet to be searched for switches, peaks and rows.
    has_step: int
    is_at_stop: int
    # Whether the method must start afresh, since the state or the rates may have jumped.
    is_fresh: int
    # The time when progress was last measured, and the mean step before it.
    progress_t: float
    mean_step: float
    # The order of the Taylor series. If it is 0, `stiff` chooses between the other two methods.
    order: int
    stiff: int
    # Stiffness detection: a count of steps that another method would suit, and of those since the last.
    n_unsuited: int
    n_suited: int
    # Times within the last step, the states there, and the margins or the heights of peaks there
    sample_times: Doubles
    states: Doubles
    samples: Doubles
    # For each guard: how often it has switched in quick succession, and when it last did
    flips: Doubles
    flipped_at: Doubles
    # The first compartment and flow to go negative, counted from 1, and how things stood
    highest: Doubles
    negative: int
    negative_event: int
    negative_t: float
    negative_y: Doubles
    negative_p: Doubles
    reversed: int
    reversed_t: float
    flows: Doubles
    # Taylor series. All lanes share these vectors, which hold a pack for each of their entries.
    lane: int
    is_in_lane: int
    # Until the run has made so many steps, a plain one need not leave its lane.
    unwatched_steps: int
    fill_constants: Kernel
    fill_series: Kernel
    loads: Ints
    load_count: int
    steep: Ints
    steep_count: int
    series: Doubles
    lane_atol: Doubles
    # Each state's highest value, with its sign changed.
    lane_depths: Doubles
    packs: Doubles
    are_constants_stale: int
    # Runge-Kutta and Rosenbrock methods, each made ready once a run `needs` it
    needs: int
    ready: int
    explicit_attempt: Method
    stiff_attempt: Method
    stages: Doubles
    zeros: Doubles
    stage_count: int
    weights: Doubles
    # The coefficients of the dense output, and an estimate of the Jacobian's spectral radius.
    dense: Doubles
    fastest_rate: float
    is_linearised: int
    # The Jacobian, and linear equations in it
    partials: Kernel
    partial_values: Doubles
    nodes: int
    link_count: int
    link_rows: Ints
    link_columns: Ints
    link_partials: Ints
    link_weights: Doubles
    time_slope: Doubles
    scales: Doubles
    factors: Doubles
    gradients: Doubles
    pivots: Ints
    is_sparse: int
    link_values: Doubles
    link_entries: Ints
    entry_starts: Ints
    entry_columns: Ints
    diagonal: Ints
    basis: Doubles
    hessenberg: Doubles
    # Whether a switch on the state has brought this stop about, and whether the stop's events have fired.
    has_switched: int
    is_settled: int
    # Delays: see `delays`
    lags: int
    lag_slot: int
    nesting: int
    grid_step: float
    room: int
    delayed: Kernel
    delays: Kernel
    begin_history: Method
    mark_stop: Method
    remember_step: Method
    lag_samples: Doubles
    shortest_delay: float
    longest_delay: float
    kink_depth: float
    model_stop: float
    tries: int
    # Attempts at steps longer than a delay; and of the last window of them, the cuts, start and advance.
    attempts: int
    cuts: int
    window_start: float
    window_advance: float
    # The delay that last kept a step from converging, and the attempts that the run would still need.
    short_delay: int
    attempts_needed: float
    # Thresholds: see `sliding`
    thresholds: int
    threshold_guards: Ints
    is_doubtful: Ints
    doubt_slots: Ints
    most_sliding: int
    holds: int
    kept_size: int
    drifts: Kernel
    slide: Method
    plain_rates: Kernel
    plain_margins: Kernel
    plain_watched: Kernel
    plain_one_way_flows: Kernel
    plain_delayed: Kernel
    mixed_rates: Kernel
    mixed_margins: Kernel
    mixed_watched: Kernel
    mixed_one_way_flows: Kernel
    mixed_delayed: Kernel
    sliding: int
    sliders: Doubles
    shares: Doubles
    sides: Doubles
    side_rates: Doubles
    side_values: Doubles
    motion: Doubles
    equations: Doubles
    unprojected: Doubles


as_ode_run = handle_caster(OdeRun)


@inner
def begin_ode_run(run: OdeRun, p: Doubles, y0: Doubles) -> None:
    """Reset the run for a new member, and choose its absolute tolerances."""
    begin_member(run, p, y0)
    run.negative = run.reversed = 0
    smallest, largest = extremes(run.y, run.size)
    atol, rtol = run.given_atol, run.rtol
    run.base_atol = atol or 1e-9 * rtol * min(smallest, 1.0)
    # A balance of large flows is only known to within their rounding errors.
    run.balance_atol = atol or max(
        run.base_atol, 1e-14 * rtol * largest, 1e-6 * rtol * min(smallest, largest)
    )
    if not all_finite(run.y, run.size):
        run.status = BAD_START
    start_maxima(run.y, run.highest, run.compartments)
    run.has_switched = 0
    if run.sliding:
        stop_sliding(run)
    if run.lags:
        run.begin_history(run.handle)


@inner
def stop_sliding(run: OdeRun) -> None:
    """Restore the model's own kernels, in place of those that mix the sides of thresholds."""
    run.sliding = 0
    run.rates = run.plain_rates
    run.margins = run.plain_margins
    run.watched = run.plain_watched
    run.one_way_flows = run.plain_one_way_flows
    run.delayed = run.plain_delayed


@inner
def settle(run: OdeRun) -> None:
    """Set the switches at a stop, and fire the events that are due."""
    if run.lags:
        run.env[run.env_size + SINCE], run.env[run.env_size + UNTIL] = run.t, np.inf
    if run.thresholds and (run.sliding or run.has_switched):
        run.is_settled = 0
        run.slide(run.handle)
    begin_stop(run)
    event = next_event(run)
    while event >= 0:
        fire_event(run, event)
        index = newly_negative(run, run.y)
        if index >= 0:
            note_negative(run, index, run.t, run.y, event)
        event = next_event(run)
    if run.sliding and not run.status:
        run.is_settled = 1
        run.slide(run.handle)
    if run.lags and not run.status:
        run.mark_stop(run.handle)
    run.has_switched = 0


@fused
def newly_negative(run: OdeRun, y: Doubles) -> int:
    """Return the first compartment that is further below 0 than the tolerances explain, or -1.

    Once one has been noted, it is always -1.
    """
    if run.negative:
        return -1
    share = 10.0 * run.rtol if run.rtol > 1e-10 else 1e-9
    if run.lags:  # what leaves after a delay matches what entered only to within the errors of all steps
        share = 1000.0 * share
    return first_below(y, run.highest, run.compartments, -100.0 * run.balance_atol, share)


@inner
def note_negative(run: OdeRun, index: int, t: float, y: Doubles, event: int) -> None:
    """Record for the warning that a compartment went negative. `event` is the cause, or -1."""
    run.negative, run.negative_t, run.negative_event = index + 1, t, event
    copy_values(y, run.negative_y, run.size)
    copy_values(run.env, run.negative_p, run.p_size)


@fused
def outcome_of(run: OdeRun) -> int:
    if run.status:
        return FAILED
    return NEGATIVE if run.negative or run.reversed else 0


@fused
def may_reverse(run: OdeRun) -> bool:
    """Return whether a one-way flow could be negative now, with nothing negative noted so far."""
    if not run.one_way or run.reversed or run.negative:
        return False
    return run.least_factor < 0 or run.env[run.least_factor] < 0.0


@inner
def newly_reversed(run: OdeRun, t: float, y: Doubles, h: float) -> int:
    """Return the first one-way flow that is too negative for the tolerances to explain, or -1.

    Its rate is taken to hold over a step of `h`.
    """
    run.flows[0] = max(100.0 * run.rtol, 1e-9) / np.float64(h)
    run.one_way_flows(run.handle, t, y, run.env, run.flows)
    allowed = 100.0 * run.balance_atol
    if run.lags:  # a compartment that a delay empties may miss 0, and so may the flows that read it
        allowed = max(allowed, 10.0 * run.rtol * extremes(run.highest, run.compartments)[1])
    for k in range(run.one_way):
        # A model whose states start below 0 does not count people.
        if run.flows[k] * h < -allowed and all_finite(run.highest, run.compartments):
            return k
    return -1
