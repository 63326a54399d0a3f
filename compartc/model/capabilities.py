"""The table of what a model may have, against what may be done with it.

Whatever starts an operation calls `require`, and whatever leaves a part out of a larger result takes the
reason from `objection`. `features.py` finds the features of a graph, and an `Outline` keeps them, so this
module imports nothing heavy.

A new feature needs a member of `Feature`, a column in the table and a finder in `features.py`. A new
operation needs a member of `Operation` and a row. Each `no` needs an entry in `REFUSALS`. No cell has a
default: the tests in `tests/capabilities` are generated from the table, and fail until all is decided.
"""

import enum
from collections.abc import Collection, Mapping
from typing import NamedTuple

from compartc.diagnostics import CompartcError, Diagnostic, Place


class Feature(enum.StrEnum):
    """Something that a model may have. Each value heads a column of the table."""

    DISCRETE = "discrete"
    DELAY = "delay"
    FIXED_STAY = "fixed_stay"
    OUTPUT_DELAY = "output_delay"
    REPORTING_DELAY = "reporting_delay"
    THRESHOLD = "threshold"
    CUMULATIVE = "cumulative"
    STRATA = "strata"
    EQUATIONS = "equations"
    TIME = "time"
    INPUT = "input"
    SCHEDULE = "schedule"
    TIMED_CHANGE = "timed_change"
    PULSE = "pulse"
    WHEN = "when"
    NOISE = "noise"
    WHITE_NOISE = "white_noise"
    GAMMA_NOISE = "gamma_noise"


class Operation(enum.StrEnum):
    """Something that may be done with a model. Each value heads a row of the table."""

    RUN = "run"
    SSA = "ssa"
    TAU = "tau"
    BINOMIAL = "binomial"
    SDE = "sde"
    ENSEMBLE = "ensemble"
    BATCH = "batch"
    RT = "rt"
    R0 = "r0"
    R0_AT = "r0_at"
    EQUILIBRIA = "equilibria"
    JACOBIAN = "jacobian"
    BIFURCATION = "bifurcation"
    CYCLES = "cycles"
    PROOFS = "proofs"
    PERIODIC_R0 = "periodic_r0"
    FINAL_SIZE = "final_size"
    MINOR_OUTBREAK = "minor_outbreak"
    VERIFY = "verify"
    SWEEP = "sweep"
    SENSITIVITY = "sensitivity"
    FILTER = "filter"
    KALMAN = "kalman"
    FIT = "fit"
    SAMPLE = "sample"
    FORECAST = "forecast"
    ESTIMATE = "estimate"
    TTEST = "ttest"
    OPTIMIZE = "optimize"
    CONTROL = "control"
    COMPILE = "compile"
    MODULE_JACOBIAN = "module_jacobian"
    MODULE_R0 = "module_r0"
    SHORT_MODULE = "short_module"
    JAX_MODULE = "jax_module"
    EXPORT = "export"
    REPORT = "report"
    DIAGRAM = "diagram"


class Cell(enum.StrEnum):
    """What the table says of one operation and one feature."""

    YES = "yes"
    # The operation works on the model as it is at one time, and does not follow the feature's changes.
    FROZEN = "frozen"
    # The operation works on the model with each noise at its mean, and says so.
    MEAN = "mean"
    NO = "no"


# The table, in three parts so that it fits the page.
_STRUCTURE = """
                discrete delay fixed_stay output_delay reporting_delay threshold cumulative strata equations
run             yes      yes   yes        yes          yes             yes       yes        yes    yes
ssa             no       no    no         yes          yes             yes       yes        yes    yes
tau             no       no    no         yes          yes             yes       yes        yes    yes
binomial        yes      no    no         yes          yes             yes       yes        yes    yes
sde             no       no    no         yes          yes             yes       yes        yes    yes
ensemble        yes      yes   yes        yes          yes             yes       yes        yes    yes
batch           yes      yes   yes        yes          yes             yes       yes        yes    yes
rt              yes      yes   yes        yes          yes             yes       yes        yes    yes
r0              yes      yes   yes        yes          yes             yes       frozen     yes    yes
r0_at           yes      yes   yes        yes          yes             yes       frozen     yes    yes
equilibria      yes      yes   yes        yes          yes             yes       frozen     yes    yes
jacobian        yes      no    no         yes          yes             yes       frozen     yes    yes
bifurcation     yes      yes   yes        yes          yes             yes       frozen     yes    yes
cycles          no       no    no         yes          yes             yes       frozen     yes    yes
proofs          no       no    no         yes          yes             yes       no         yes    yes
periodic_r0     yes      no    no         yes          yes             yes       frozen     yes    yes
final_size      yes      no    no         yes          yes             yes       no         yes    yes
minor_outbreak  no       no    no         yes          yes             yes       frozen     yes    yes
verify          yes      yes   yes        yes          yes             yes       yes        yes    yes
sweep           yes      yes   yes        yes          yes             yes       yes        yes    yes
sensitivity     yes      yes   yes        yes          yes             yes       yes        yes    yes
filter          yes      no    no         yes          yes             yes       yes        yes    yes
kalman          no       no    no         no           yes             no        yes        yes    yes
fit             yes      yes   yes        yes          yes             yes       yes        yes    yes
sample          yes      yes   yes        yes          yes             yes       yes        yes    yes
forecast        yes      yes   yes        yes          yes             yes       yes        yes    yes
estimate        yes      no    no         no           no              yes       no         yes    yes
ttest           yes      yes   yes        yes          yes             yes       yes        yes    yes
optimize        yes      yes   yes        yes          yes             yes       yes        yes    yes
control         yes      no    no         no           no              no        yes        yes    yes
compile         yes      yes   yes        yes          yes             yes       yes        yes    yes
module_jacobian yes      no    no         no           yes             yes       yes        yes    yes
module_r0       yes      no    no         no           yes             yes       frozen     yes    yes
short_module    yes      no    no         yes          yes             yes       yes        yes    yes
jax_module      yes      no    no         yes          yes             yes       yes        yes    yes
export          no       no    no         no           no              yes       yes        yes    yes
report          yes      yes   yes        yes          yes             yes       yes        yes    yes
diagram         yes      yes   yes        yes          yes             yes       yes        yes    yes
"""
_CHANGES_IN_TIME = """
                 time    input   schedule  timed_change  pulse   when
run              yes     yes     yes       yes           yes     yes
ssa              yes     yes     yes       yes           yes     yes
tau              yes     yes     yes       yes           yes     yes
binomial         yes     yes     yes       yes           yes     yes
sde              yes     yes     yes       yes           yes     yes
ensemble         yes     yes     yes       yes           yes     yes
batch            yes     yes     yes       yes           yes     yes
rt               yes     yes     yes       yes           yes     yes
r0               frozen  frozen  frozen    frozen        frozen  frozen
r0_at            yes     yes     yes       yes           frozen  frozen
equilibria       frozen  frozen  frozen    frozen        frozen  frozen
jacobian         frozen  frozen  frozen    frozen        frozen  frozen
bifurcation      frozen  frozen  frozen    frozen        frozen  frozen
cycles           frozen  frozen  frozen    frozen        frozen  frozen
proofs           frozen  frozen  frozen    frozen        frozen  frozen
periodic_r0      yes     yes     frozen    yes           yes     frozen
final_size       frozen  frozen  frozen    frozen        frozen  frozen
minor_outbreak   frozen  frozen  frozen    frozen        frozen  frozen
verify           yes     yes     no        yes           yes     yes
sweep            yes     yes     yes       yes           yes     yes
sensitivity      yes     yes     yes       yes           yes     yes
filter           yes     yes     yes       yes           yes     yes
kalman           yes     yes     yes       yes           yes     no
fit              yes     yes     yes       yes           yes     yes
sample           yes     yes     yes       yes           yes     yes
forecast         yes     yes     yes       yes           yes     yes
estimate         yes     yes     no        yes           no      no
ttest            frozen  frozen  no        frozen        frozen  frozen
optimize         yes     yes     yes       yes           yes     yes
control          yes     yes     yes       yes           yes     no
compile          yes     yes     no        yes           yes     yes
module_jacobian  yes     yes     no        frozen        frozen  frozen
module_r0        frozen  frozen  no        frozen        frozen  frozen
short_module     yes     yes     no        frozen        frozen  frozen
jax_module       yes     yes     no        frozen        frozen  frozen
export           yes     yes     no        yes           yes     yes
report           yes     yes     yes       yes           yes     yes
diagram          yes     yes     no        yes           yes     yes
"""
_NOISE = """
                 noise  white_noise  gamma_noise
run              no     no           no
ssa              no     no           no
tau              no     no           no
binomial         yes    yes          yes
sde              yes    yes          yes
ensemble         yes    yes          yes
batch            yes    yes          yes
rt               yes    yes          yes
r0               mean   mean         mean
r0_at            mean   mean         mean
equilibria       mean   mean         mean
jacobian         mean   mean         mean
bifurcation      mean   mean         mean
cycles           mean   mean         mean
proofs           mean   mean         mean
periodic_r0      mean   mean         mean
final_size       mean   mean         mean
minor_outbreak   mean   mean         mean
verify           mean   mean         mean
sweep            yes    yes          yes
sensitivity      no     no           no
filter           yes    yes          yes
kalman           yes    yes          yes
fit              yes    yes          yes
sample           yes    yes          yes
forecast         yes    yes          yes
estimate         mean   mean         mean
ttest            mean   mean         mean
optimize         mean   mean         mean
control          mean   mean         mean
compile          yes    yes          yes
module_jacobian  mean   mean         mean
module_r0        no     no           no
short_module     mean   mean         mean
jax_module       mean   mean         mean
export           no     no           no
report           mean   mean         mean
diagram          yes    yes          yes
"""


class Refusal(NamedTuple):
    """Why some operations do not take some features: an error's code, its cause, and the fix.

    In `PAIR_REFUSALS`, the features are refused only in a model that has the one `together_with` too.
    """

    operations: tuple[Operation, ...]
    features: tuple[Feature, ...]
    code: str
    cause: str
    fix: str
    together_with: Feature | None = None


_STOCHASTIC = (Operation.SSA, Operation.TAU, Operation.BINOMIAL, Operation.SDE)
_STEERING_DELAYS = (Feature.DELAY, Feature.FIXED_STAY)
_REPORTED_DELAYS = (Feature.OUTPUT_DELAY, Feature.REPORTING_DELAY)
_FIXED_DELAYS = (*_STEERING_DELAYS, Feature.OUTPUT_DELAY)
_ALL_DELAYS = (*_STEERING_DELAYS, *_REPORTED_DELAYS)
NOISES = (Feature.NOISE, Feature.WHITE_NOISE, Feature.GAMMA_NOISE)
_USE_STAGES = "write the delay as a chain of stages, such as `E[k] -> E[k + 1] @ n / tau`"
_SHIFT_TIMES = "only what is reported reads this delay: report the value without it, and shift the times"

REFUSALS = (
    Refusal(
        (Operation.SSA, Operation.TAU),
        (Feature.DISCRETE,),
        "E505",
        cause="the method makes its jumps in continuous time",
        fix="the stochastic form of a discrete model is the method `binomial`",
    ),
    Refusal(
        (*_STOCHASTIC, Operation.FILTER, Operation.KALMAN, Operation.CONTROL),
        _STEERING_DELAYS,
        "E408",
        cause="it keeps no past states",
        fix=_USE_STAGES,
    ),
    Refusal(
        (Operation.KALMAN,),
        (Feature.OUTPUT_DELAY,),
        "E408",
        cause="it keeps no past states",
        fix="give a count's delay a distribution, such as `gamma(mean=5, shape=8)`, which it takes as stages",
    ),
    Refusal(
        (Operation.CONTROL,),
        _REPORTED_DELAYS,
        "E408",
        cause="it keeps no past states",
        fix=_SHIFT_TIMES,
    ),
    Refusal(
        (Operation.KALMAN,),
        (Feature.DISCRETE,),
        "E607",
        cause="it follows equations with noise in continuous time",
        fix="remove `discrete`, or use the particle filter",
    ),
    Refusal(
        (Operation.KALMAN,),
        (Feature.THRESHOLD, Feature.WHEN),
        "E607",
        cause="it needs slopes, and this jumps with a state that is uncertain",
        fix="make it smooth, as with `tanh`, or use the particle filter",
    ),
    Refusal(
        (Operation.JACOBIAN,),
        _STEERING_DELAYS,
        "E307",
        cause="with delays, no one matrix decides the stability",
        fix="`eigenvalues` and `stable` allow for the delays",
    ),
    Refusal(
        (Operation.CYCLES, Operation.PROOFS, Operation.MINOR_OUTBREAK),
        (Feature.DISCRETE,),
        "E307",
        cause="the theory is for continuous time, and this model moves in steps",
        fix="run the model, or remove `discrete` if its steps are short",
    ),
    Refusal(
        (
            Operation.CYCLES,
            Operation.PROOFS,
            Operation.PERIODIC_R0,
            Operation.FINAL_SIZE,
            Operation.MINOR_OUTBREAK,
        ),
        _STEERING_DELAYS,
        "E307",
        cause="the theory is for equations without delays",
        fix=_USE_STAGES,
    ),
    Refusal(
        (Operation.PROOFS, Operation.FINAL_SIZE),
        (Feature.CUMULATIVE,),
        "E307",
        cause="the analysis holds it at 0, and a run does not",
        fix="count the flow in a compartment, as `C` does in `S -> I + C`; or use `final(…)` of a long run",
    ),
    Refusal(
        (Operation.ESTIMATE,),
        _ALL_DELAYS,
        "E408",
        cause="its one-step equations see no earlier rows",
        fix="use `fit`, which runs the model",
    ),
    Refusal(
        (Operation.ESTIMATE,),
        (Feature.CUMULATIVE, Feature.PULSE, Feature.WHEN),
        "E306",
        cause="its one-step equations see only the state in two rows",
        fix="use `fit`, which runs the model",
    ),
    Refusal(
        (Operation.CONTROL,),
        (Feature.THRESHOLD,),
        "E604",
        cause="it needs slopes, and this jumps with the state or a control",
        fix="make it smooth, as with `tanh`, or write `min` or `max`; `optimize` takes it as it is",
    ),
    Refusal(
        (Operation.CONTROL,),
        (Feature.WHEN,),
        "E604",
        cause="its time is not known ahead",
        fix="write `at` with a time, or cap the state with a constraint such as `peak(I) <= 100`",
    ),
    Refusal(
        (Operation.MODULE_JACOBIAN,),
        _FIXED_DELAYS,
        "E408",
        cause="a model with delays has no one Jacobian",
        fix="`analyze` gives its characteristic roots",
    ),
    Refusal(
        (Operation.MODULE_R0,),
        _FIXED_DELAYS,
        "E408",
        cause="only the analysis takes delays out",
        fix="`analyze` gives R0 and the equilibria",
    ),
    Refusal(
        (Operation.SHORT_MODULE, Operation.JAX_MODULE),
        _STEERING_DELAYS,
        "E408",
        cause="its `rhs` sees only the present state",
        fix=f"compile the whole module, or {_USE_STAGES}",
    ),
    Refusal(
        (Operation.EXPORT,),
        (Feature.DISCRETE,),
        "E702",
        cause="SBML has only continuous time",
        fix="remove `discrete`",
    ),
    Refusal(
        (Operation.EXPORT,),
        (Feature.REPORTING_DELAY,),
        "E702",
        cause="SBML has only delays of one length",
        fix=f"leave out this output, or {_USE_STAGES}",
    ),
    Refusal(
        (Operation.EXPORT,),
        _FIXED_DELAYS,
        "E702",
        cause="SBML has another rule for the time before the start",
        fix=_USE_STAGES,
    ),
    Refusal(
        (
            Operation.VERIFY,
            Operation.ESTIMATE,
            Operation.TTEST,
            Operation.COMPILE,
            Operation.MODULE_JACOBIAN,
            Operation.MODULE_R0,
            Operation.SHORT_MODULE,
            Operation.JAX_MODULE,
            Operation.EXPORT,
            Operation.DIAGRAM,
        ),
        (Feature.SCHEDULE,),
        "E505",
        cause="it has no such option",
        fix="read the file as an `input` of the spec",
    ),
    Refusal(
        (Operation.RUN, Operation.SSA, Operation.TAU),
        NOISES,
        "E505",
        cause="the method draws no noise",
        fix="use the method `sde`, which is the default, or `binomial` for whole individuals",
    ),
    Refusal(
        (Operation.SDE,),
        (Feature.DISCRETE,),
        "E505",
        cause="the method is for continuous time",
        fix="use the method `binomial`, which draws the noise too",
    ),
    Refusal(
        (Operation.SENSITIVITY,),
        NOISES,
        "E505",
        cause="its indices would take chance for an effect of the parameters",
        fix="use `sweep` with samples and several runs of each, or a copy of the spec without the noise",
    ),
    Refusal(
        (Operation.MODULE_R0,),
        NOISES,
        "E505",
        cause="only the analysis takes the noise at its mean",
        fix="`analyze` gives R0 and the equilibria",
    ),
    Refusal(
        (Operation.EXPORT,),
        NOISES,
        "E702",
        cause="SBML has no random processes",
        fix="export a copy of the spec without it",
    ),
)

# Features that an operation takes each alone, but not in one model. Each entry has `together_with`.
PAIR_REFUSALS: tuple[Refusal, ...] = ()

# What messages and the manual call each operation.
OPERATION_NAMES = {
    Operation.RUN: "a deterministic run",
    Operation.SSA: "a run by `ssa`",
    Operation.TAU: "a run by `tau`",
    Operation.BINOMIAL: "a run by `binomial`",
    Operation.SDE: "a run by `sde`",
    Operation.ENSEMBLE: "an ensemble",
    Operation.BATCH: "a batch from `start`",
    Operation.RT: "R0 or Rt along a run",
    Operation.R0: "R0",
    Operation.R0_AT: "R0 at a later time",
    Operation.EQUILIBRIA: "the search for equilibria",
    Operation.JACOBIAN: "an equilibrium's Jacobian",
    Operation.BIFURCATION: "the bifurcation",
    Operation.CYCLES: "the search for cycles",
    Operation.PROOFS: "a proof",
    Operation.PERIODIC_R0: "the periodic R0",
    Operation.FINAL_SIZE: "the final size or herd immunity",
    Operation.MINOR_OUTBREAK: "the chance of a minor outbreak",
    Operation.VERIFY: "`verify`",
    Operation.SWEEP: "`sweep`",
    Operation.SENSITIVITY: "`sensitivity`",
    Operation.FILTER: "`filter`",
    Operation.KALMAN: "the Kalman filter",
    Operation.FIT: "`fit`",
    Operation.SAMPLE: "`sample`",
    Operation.FORECAST: "`forecast`",
    Operation.ESTIMATE: "`estimate`",
    Operation.TTEST: "`ttest`",
    Operation.OPTIMIZE: "`optimize`",
    Operation.CONTROL: "`control`",
    Operation.COMPILE: "`compile`",
    Operation.MODULE_JACOBIAN: "a module's `jacobian`",
    Operation.MODULE_R0: "a module's `r0`",
    Operation.SHORT_MODULE: "the short module",
    Operation.JAX_MODULE: "the module for JAX",
    Operation.EXPORT: "`export`",
    Operation.REPORT: "`report`",
    Operation.DIAGRAM: "`diagram`",
}


class FeatureWording(NamedTuple):
    """What messages call a feature, with `{}` for its text in the spec; and how the manual explains it."""

    name: str
    meaning: str


FEATURE_WORDING = {
    Feature.DISCRETE: FeatureWording("discrete time", "`discrete` in the `time` statement"),
    Feature.DELAY: FeatureWording("the delay `{}`", "`delay` in a rate or an event"),
    Feature.FIXED_STAY: FeatureWording(
        "the fixed stay `{}`", "A delayed flow that takes out those who entered a fixed time before"
    ),
    Feature.OUTPUT_DELAY: FeatureWording("the delay `{}`", "A fixed `delay` that only outputs read"),
    Feature.REPORTING_DELAY: FeatureWording("the delay `{}`", "A `delay` of counts that has a distribution"),
    Feature.THRESHOLD: FeatureWording(
        "the threshold `{}`", "A rate that jumps with the state, as at `if C < beds`"
    ),
    Feature.CUMULATIVE: FeatureWording(
        "the running total `{}`", "`cumulative` in a rate. The analysis holds it at 0."
    ),
    Feature.STRATA: FeatureWording("the strata of `{}`", "An array over an `index`"),
    Feature.EQUATIONS: FeatureWording("the equation `{}`", "`dX/dt` in place of flows"),
    Feature.TIME: FeatureWording("the time `{}` in a rate", "`t` in a rate, as for seasons"),
    Feature.INPUT: FeatureWording("the input `{}`", "An `input` in a rate or an event"),
    Feature.SCHEDULE: FeatureWording("the schedule of `{}`", "`--schedule`, or a parameter that is varying"),
    Feature.TIMED_CHANGE: FeatureWording("the event `{}`", "An event at a known time that sets parameters"),
    Feature.PULSE: FeatureWording("the pulse `{}`", "An event at a known time that changes compartments"),
    Feature.WHEN: FeatureWording("the event `{}`", "A `when` whose time is not known before the run"),
    Feature.NOISE: FeatureWording("the noise `{}`", "`ou` or `walk` noise, which has a value at each time"),
    Feature.WHITE_NOISE: FeatureWording("the white noise `{}`", "`white` noise, or `dW` in an equation"),
    Feature.GAMMA_NOISE: FeatureWording("the gamma noise `{}`", "`gamma` noise, which multiplies a rate"),
}


def _read_cells(grid: str) -> dict[tuple[Operation, Feature], Cell]:
    """Return the cells of a grid of words. A row that is too short or too long is a ValueError."""
    heading, *rows = (line.split() for line in grid.strip().splitlines())
    cells = {}
    for operation, *words in rows:
        for feature, word in zip(heading, words, strict=True):
            cells[Operation(operation), Feature(feature)] = Cell(word)
    return cells


# The parts of the table, which the manual prints apart.
PARTS = (_read_cells(_STRUCTURE), _read_cells(_CHANGES_IN_TIME), _read_cells(_NOISE))
TABLE = PARTS[0] | PARTS[1] | PARTS[2]


class FeatureUse(NamedTuple):
    """The first part of a spec that has some feature: its text, and its place if it has one."""

    text: str = ""
    place: Place | None = None


Features = Mapping[Feature, FeatureUse]


def refusal_of(operation: Operation, features: Collection[Feature]) -> tuple[Refusal, Feature] | None:
    """Return the first refusal that applies to a model with these features, and the feature that it refuses.

    Return None if the operation takes them all. A cell that is not in the table is a KeyError.
    """
    for feature in features:
        if TABLE[operation, feature] is Cell.NO:
            (refusal,) = (x for x in REFUSALS if operation in x.operations and feature in x.features)
            return refusal, feature
    for refusal in PAIR_REFUSALS:
        if operation in refusal.operations and refusal.together_with in features:
            for feature in refusal.features:
                if feature in features:
                    return refusal, feature
    return None


def allows(operation: Operation, features: Collection[Feature]) -> bool:
    """Return whether an operation takes a model with all these features."""
    return refusal_of(operation, features) is None


def objection(operation: Operation, features: Features) -> Diagnostic | None:
    """Return the error that names the feature which an operation does not take, or None if there is none."""
    found = refusal_of(operation, features)
    if found is None:
        return None
    refusal, feature = found
    subject = FEATURE_WORDING[feature].name.format(features[feature].text)
    if other := refusal.together_with:
        subject += " together with " + FEATURE_WORDING[other].name.format(features[other].text)
    message = f"{OPERATION_NAMES[operation]} cannot take {subject}: {refusal.cause}"
    return Diagnostic(refusal.code, message, refusal.fix, features[feature].place)


def require(operation: Operation, features: Features) -> None:
    """Raise CompartcError, which names the feature, unless the operation takes a model with these."""
    if fault := objection(operation, features):
        raise CompartcError(fault)
