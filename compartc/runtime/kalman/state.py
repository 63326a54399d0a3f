"""The memory of an extended Kalman filter, which runs on the kernels of two deterministic models.

The *dynamics* give the rates. Each noise in them is a multiple of a *driver*: a unit white noise, which is
one of the last elements of `y`. The *probes* are the rates of a second model with the same states, and give
the formulas that are observed.

The other states have *positions*, at which they are sorted into blocks that do not act on each other. After
the blocks come the *shared* noises, which act on many. The covariance is block-diagonal, plus U U' for all
that the shared noises cause. With one block, that is the plain filter.

A *tangent* is a row of derivatives. Blocks use the same columns for their own states and drivers, so one
short row serves any number of them. The columns are: the states of a block; the shared states; and from
`first_driver_column` on, `noise_terms` Legendre polynomials for each driver of a block, and then for each
shared driver. All matrices are flat, with rows that are whole packs.
"""

from typing import Any

from compartc.runtime.core.memory import Doubles, Ints, Kernel
from compartc.runtime.core.run import Run
from compartc.runtime.jit.primitives import handle_caster

# The phases of a stage: predict; update the covariance; move the mean; begin the periods that start now.
PREDICTING, UPDATING, MOVING, RESETTING = range(4)
PHASES_IN_A_STAGE = 4
# Further values of `Run.status`: a state or a variance is not finite; an observation has no density.
DIVERGED, NO_DENSITY, OUT_OF_NORMALS = range(101, 104)

# The families of observations, in the order of their numbers.
KALMAN_FAMILIES = ("poisson", "negbin", "binomial", "betabinomial", "normal", "roundednormal", "lognormal")
AS_POISSON, AS_NEGBIN, AS_BINOMIAL, AS_BETABINOMIAL, AS_NORMAL, AS_ROUNDEDNORMAL, AS_LOGNORMAL = range(7)
MOST_ARGUMENTS = 3

# The columns of `observations`. The last ones have the probe of each argument, or -1.
OF_FAMILY, OF_SERIES, OF_BLOCK, OF_POSITIVE_MEAN, OF_VARYING_ARGUMENTS, OF_PROBES = range(6)
OBSERVATION_WIDTH = OF_PROBES + MOST_ARGUMENTS
# The columns of `reports`: the value or NaN, its expected completeness, and the variance of its revision.
REPORT_VALUE, REPORT_COMPLETENESS, REPORT_REVISION = range(3)
REPORT_WIDTH = 3

# The columns of `terms`. The *predictor* is an observation's mean, or the logarithm of that if TERM_IS_LOG.
# Given all earlier observations: its share of the log-likelihood; the predictor's mean; the variance of the
# observation on that scale, without and with what counting adds; its standardised error, and its weight.
TERM_SHARE, TERM_CENTRE, TERM_SPREAD, TERM_VARIANCE, TERM_ERROR, TERM_WEIGHT = range(6)
# The Gaussian factor that stands for it: the precision, and the precision times the mean.
TERM_PRECISION, TERM_SHIFT = range(6, 8)
# Given the earlier times: the predictor's variance; the arguments; the slope of each one's logarithm on it.
TERM_IS_LOG, TERM_PRIOR_VARIANCE, TERM_ARGUMENTS = range(8, 11)
TERM_SLOPES = TERM_ARGUMENTS + MOST_ARGUMENTS
TERM_WIDTH = TERM_SLOPES + MOST_ARGUMENTS


class Linearisation:
    """A model's rates, and their tangents by the chain rule."""

    rates: Kernel
    partials: Kernel
    refresh: Kernel
    env: Doubles
    values: Doubles
    partial_values: Doubles
    # The links, row by row: where each one's column begins in `tangents`, its partial, weight and value.
    link_count: int
    link_columns: Ints
    link_partials: Ints
    link_weights: Doubles
    link_values: Doubles
    # For each row that has links, in order of evaluation: where it begins in `tangents`; its last link + 1.
    row_count: int
    row_starts: Ints
    row_ends: Ints
    # The tangents of the states by position, of the drivers and the lets; and from `first_slope` on, those of
    # the rates.
    tangents: Doubles
    width: int
    first_slope: int


class KalmanRun(Run):
    """The state of one filter. `y` is its mean, or on logarithmic scales its median."""

    dynamics: Any
    probes: Any
    has_guards: int
    # For each event, whether it changes compartments.
    is_pulse: Ints
    # How many values at the head of `env` the probes read too.
    parameters: int
    # The layout. `states` counts the positions, and `order` has the element of `y` at each.
    states: int
    order: Ints
    blocks: int
    block_starts: Ints
    first_shared: int
    # Compartments that exchange individuals make a group, and any other state is one by itself.
    groups: int
    group_starts: Ints
    group_first_columns: Ints
    is_positive: Ints
    is_noise: Ints
    # The columns of the tangents.
    first_shared_column: int
    first_driver_column: int
    first_shared_driver_column: int
    used_columns: int
    noise_terms: int
    # For each driver: its first column; that again if its noise is white or gamma, or else -1.
    drivers: int
    driver_columns: Ints
    ito_columns: Ints
    is_gamma: Ints
    has_ito_drivers: int
    # The covariance: a row of its block for each position, and U. Between segments U has `rank` columns.
    covariance: Doubles
    block_width: int
    factor: Doubles
    factor_width: int
    rank: int
    variances: Doubles
    # The steps: the longest; its length times the fastest rate, or 0 if steps are fixed.
    step_limit: float
    step_tolerance: float
    # The stages. Each `_ends` has a leading 0, and then one past each stage's last entry.
    stage_times: Doubles
    setting_ends: Ints
    setting_slots: Ints
    setting_values: Doubles
    # Pairs of a position and the probe that is added to it.
    addition_ends: Ints
    additions: Ints
    # Pairs of a position and its block.
    reset_ends: Ints
    resets: Ints
    observation_ends: Ints
    observations: Ints
    reports: Doubles
    terms: Doubles
    # The degrees of freedom of Student's distribution for the standardised errors, or infinity.
    freedom: float
    # The most standard deviations by which one stage moves a noise.
    longest_move: float
    # Each series' latest standardised error.
    last_errors: Doubles
    # Within a stage: the tangent of each predictor; the shift of the mean; and for the standard normal vector
    # that U multiplies, its mean and a square root of its covariance.
    gradients: Doubles
    shift: Doubles
    factor_mean: Doubles
    factor_root: Doubles
    # One standard deviation of the change of level that this stage's wild rows may stand for.
    doubt: Doubles
    # Of one observation with the tangent h and the block B: B h, U' h; that times the root, once and twice.
    gain: Doubles
    loading: Doubles
    whitened: Doubles
    direction: Doubles
    arguments: Doubles
    slopes: Doubles
    moved_arguments: Doubles
    # For a smoother: the product of all linear maps since Python last set it.
    is_recording: int
    transition: Doubles
    # For a sample path, which has no covariance: normal numbers, and the drivers' coefficients from them.
    is_path: int
    normals: Doubles
    normal_count: int
    next_normal: int
    driver_terms: Doubles
    # Scratch space.
    y_base: Doubles
    y_sum: Doubles
    y_trial: Doubles
    rates_trial: Doubles
    diffusion: Doubles
    correction: Doubles
    env_trial: Doubles
    tangent_base: Doubles
    tangent_sum: Doubles
    product: Doubles
    transposed: Doubles
    row_weights: Doubles
    gram: Doubles
    basis: Doubles


as_linearisation = handle_caster(Linearisation)
as_kalman_run = handle_caster(KalmanRun)
