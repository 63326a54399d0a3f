"""The state of a deterministic run: what every method and the main loops share.

Whatever only one method or one feature needs is in a workspace, which is a struct that its own file declares.
The run only points to it, so a standalone module holds no trace of what its model does not use.

| Field | Struct | File | Belongs to |
|---|---|---|---|
| `steppers` | `Stepper`, with `Tsitouras` or `Rodas` | `stages`, `tsitouras`, `rodas` | All lanes |
| `stepper`, in plain Python | `ScipyStepper` | `scipy_steps` | The run |
| `taylor` | `TaylorLanes` | `taylor` | All lanes |
| `stepper`, in discrete time | `TimeGrid` | `discrete` | The run |
| `locator` | `EventLocator` | `sampling` | The run |
| `signs` | `SignWatch` | `negativity` | The run |
| `history` | `DelayHistory` | `delays` | The run |
| `sliding_mode` | `SlidingMode` | `sliding` | The run |
"""

from contextvars import ContextVar
from typing import Any

from compartc.runtime.core.memory import Doubles, Ints, Kernel, Method
from compartc.runtime.core.run import Run
from compartc.runtime.jit.primitives import handle_caster

# The numbers of the methods. AUTO switches between the other two. `STEPPERS` lists them in this order.
AUTO, EXPLICIT, STIFF = range(3)
# What a run requests from Python, if it is not the number of a method to set up.
LONGER_HISTORY, RECORD_METHODS, SIGN_METHOD = -1, -2, -3
# When thresholds are reviewed: as a member starts or is resumed, and before and after the events of a stop.
ON_STARTING, BEFORE_EVENTS, AFTER_EVENTS = range(3)
# Beyond this many states, the stiff methods use the sparsity of the Jacobian.
LARGEST_FACTORED = 100
# Whoever wants to know where the steps of runs in plain Python end puts a list here.
STEP_ENDS: ContextVar[list[float] | None] = ContextVar("STEP_ENDS", default=None)


class OdeRun(Run):
    """The state of a run of differential or difference equations. `Model` explains its kernels."""

    # Of the model. While a run slides along a threshold, its kernels mix the two sides.
    rates: Kernel
    margins: Kernel
    one_way_flows: Kernel
    delayed: Kernel
    guards: int
    lags: int
    thresholds: int
    is_curved: int
    # Pairs of (first, last). In `groups`, each group's follow their count.
    balances: Ints
    balance_count: int
    groups: Ints
    group_count: int

    # Of the job. `given_atol` is 0 if the tolerances are chosen automatically.
    given_method: int
    given_atol: float
    lanes: int
    # How far the member is expected to go, which decides whether a change of method is worth its cost.
    horizon: float
    # A lower bound on `longest_step`.
    least_step_limit: float

    # The absolute tolerances, and the magnitudes of the states that they follow from: see `step_control`.
    smallest: float
    largest: float
    base_atol: float
    balance_atol: float
    atol: Doubles

    # The last step, from `t` to `t_new`; the size of the next; and two vectors of scratch space.
    t_new: float
    y_new: Doubles
    h: float
    slope: Doubles
    probe: Doubles
    # Whether an accepted step is yet to be searched for switches, peaks and rows.
    has_step: int
    is_at_stop: int
    # Whether a switch on the state has brought this stop about.
    has_switched: int
    # Whether the method must start afresh, since the state or the rates may have jumped.
    is_fresh: int
    # The steps of earlier advances; the time when progress was last measured, and the mean step before it.
    earlier_steps: int
    progress_t: float
    mean_step: float

    # The method that holds just now, which may be AUTO; and the one that takes the steps, which is not.
    method: int
    active_method: int
    # The order of the Taylor series, which take the steps instead while it is not 0.
    order: int
    # Stiffness detection: a count of steps that another method would suit, and of those since the last.
    n_unsuited: int
    n_suited: int
    # The run's SIMD lane. It need not leave that for a plain step, until it has made `unwatched_steps`.
    lane: int
    is_in_lane: int
    unwatched_steps: int
    # What Python must set up before the run can go on, or 0.
    pending_request: int

    # The workspaces. `steppers` has one for each method that is set up, and `stepper` is the one in use.
    steppers: list[Any]
    stepper: Any
    taylor: Any
    locator: Any
    signs: Any
    history: Any
    sliding_mode: Any

    # What the main loop calls in `event_location` and `peaks`; and how far the last step is taken.
    first_crossing: Method
    count_flip: Method
    nudge_across: Method
    note_delayed_jump: Method
    locate_peaks: Method
    reached: float
    # What they call in `compiled_steps`, once a method other than Taylor series is set up.
    adaptive_step: Method
    dense_output: Kernel
    # What they call in `members` if the model has events.
    fire_events: Method
    # What they call in `sampling`, once it is set up; the state at `reached`; and the step's first row.
    watches_signs: int
    watch_signs: Method
    reached_y: Doubles
    first_row: int
    # What the main loops call in `delays`. The history lies in `env`, beyond `env_size`.
    begin_history: Method
    mark_stop: Method
    remember_step: Method
    history_size: int
    history_capacity: int
    # What they call in `sliding`, and at which moment; and how many thresholds slide.
    review_thresholds: Method
    review_moment: int
    sliding: int

    # What they call in `members` to resume and to save a member, once those methods are set up.
    has_record_methods: int
    load_record: Method
    save_record: Method
    # The member's record, that record's length, and the row of `p` that the member started from.
    record: Doubles
    record_width: int
    first_p: Doubles
    # Whether the member's state or parameters were set while it paused.
    is_altered: int


as_ode_run = handle_caster(OdeRun)
