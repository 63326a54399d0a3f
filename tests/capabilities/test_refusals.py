"""Each refused cell is refused by name, in Python and by the command; and each operation asks the table."""

import itertools
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import pytest
from support import module_of

import compartc
from capabilities.cells import PAIRS, SINGLES, name_of
from capabilities.models import build
from compartc.model import capabilities
from compartc.model.capabilities import NOISES, Cell, Feature, Operation, Refusal, allows, refusal_of


class Request(NamedTuple):
    """A way to ask for an operation in Python, and the command's arguments for it. SPEC is the spec's file.

    `call` takes the model and further keywords. It raises the refusal; or if that only leaves a part out of
    a larger result, it returns what the result says.
    """

    call: Callable
    command: str | None


def run(method):
    return Request(lambda model, **more: model.simulate(method=method, **more), f"run SPEC --method {method}")


def summary(measure):
    def call(model, **more):
        return model.sweep(measure, {"u": [0]}, **more).warnings

    return Request(call, f"sweep SPEC --vary u=0 --measure {measure}")


def module_function(name):
    def call(model, **more):
        module = module_of(model, **more)
        p = module.parameters()
        with pytest.raises(module.SimulationError) as caught:
            module.r0(p) if name == "r0" else module.jacobian(0, module.initial_state(p), p)
        return caught.value

    return Request(call, "compile SPEC --backend numpy")  # This prints the module, with the message in it.


def absent(part):
    return Request(lambda model, **more: model.analyze(**more).absent[part], "analyze SPEC --json")


DATA = "data.csv"
RANGE = {"u": (0, 0.5)}
REQUESTS = {
    Operation.RUN: run("explicit"),
    Operation.SSA: run("ssa"),
    Operation.TAU: run("tau"),
    Operation.BINOMIAL: run("binomial"),
    Operation.SDE: run("sde"),
    Operation.ENSEMBLE: Request(
        lambda model, **more: model.ensemble({"u": [0, 0.1]}, **more), "run SPEC --method ssa --runs 2"
    ),
    Operation.BATCH: Request(lambda model, **more: model.start(backend="numpy", **more), None),
    Operation.RT: Request(lambda model, **more: model.simulate(backend="numpy", **more), "run SPEC"),
    Operation.R0: Request(lambda model, **more: model.analyze(**more), summary("R0").command),
    Operation.R0_AT: Request(
        lambda model, **more: model.analyze(at=9, **more), summary("R0").command + " --at 9"
    ),
    Operation.EQUILIBRIA: summary("endemic(I)"),
    Operation.JACOBIAN: absent("jacobian"),
    Operation.BIFURCATION: summary("backward()"),
    Operation.CYCLES: absent("cycles"),
    Operation.PROOFS: summary("non_negative()"),
    Operation.PERIODIC_R0: summary("periodic_R0(20)"),
    Operation.FINAL_SIZE: summary("final_size()"),
    Operation.MINOR_OUTBREAK: summary("minor_outbreak()"),
    Operation.VERIFY: Request(lambda model, **more: model.verify(**more), "verify SPEC"),
    Operation.SWEEP: summary("peak(known)"),
    Operation.SENSITIVITY: Request(
        lambda model, **more: model.sensitivity("R0", **more), "sensitivity SPEC --measure R0"
    ),
    Operation.FILTER: Request(lambda model, **more: model.filter(DATA, **more), f"filter SPEC {DATA}"),
    Operation.KALMAN: Request(
        lambda model, **more: model.filter(DATA, filter="kalman", **more),
        f"filter SPEC {DATA} --filter kalman",
    ),
    Operation.FIT: Request(
        lambda model, **more: model.fit(DATA, "beta", **more), f"fit SPEC {DATA} --estimate beta"
    ),
    Operation.SAMPLE: Request(lambda model, **more: model.sample(DATA, **more), f"sample SPEC {DATA}"),
    Operation.FORECAST: Request(
        lambda model, **more: model.forecast(DATA, ahead=3, **more), f"forecast SPEC {DATA} --ahead 3"
    ),
    Operation.ESTIMATE: Request(
        lambda model, **more: model.estimate(DATA, "beta", **more), f"estimate SPEC {DATA} --estimate beta"
    ),
    Operation.TTEST: Request(
        lambda model, **more: compartc.ttest(DATA, "counts", "R0", model=model, **more),
        f"ttest {DATA} --column counts --against R0 --spec SPEC",
    ),
    Operation.OPTIMIZE: Request(
        lambda model, **more: model.optimize(RANGE, minimize="R0", **more),
        "optimize SPEC --vary u --minimize R0",
    ),
    Operation.CONTROL: Request(
        lambda model, **more: model.control(RANGE, minimize="integral(burden)", **more),
        "control SPEC --vary u --minimize integral(burden)",
    ),
    Operation.COMPILE: Request(lambda model, **more: model.compile(**more), "compile SPEC"),
    Operation.MODULE_JACOBIAN: module_function("jacobian"),
    Operation.MODULE_R0: module_function("r0"),
    Operation.SHORT_MODULE: Request(
        lambda model, **more: model.compile(only="equations", **more), "compile SPEC --only equations"
    ),
    Operation.JAX_MODULE: Request(
        lambda model, **more: model.compile(backend="jax", **more), "compile SPEC --backend jax"
    ),
    Operation.EXPORT: Request(lambda model, **more: model.export_sbml(**more), "export SPEC"),
    Operation.REPORT: Request(lambda model, **more: model.report("r.html", **more), "report SPEC -o r.html"),
    Operation.DIAGRAM: Request(lambda model, **more: model.diagram(**more), "diagram SPEC -o d.dot"),
}

# How a message names each feature of `models.py`.
NAMED = {
    Feature.DISCRETE: "discrete time",
    Feature.DELAY: "the delay `delay(contact * I",
    Feature.FIXED_STAY: "the fixed stay `delay(infections",
    Feature.OUTPUT_DELAY: "the delay `delay(incidence(infection), reporting_lag)`",
    Feature.REPORTING_DELAY: "the delay `delay(incidence(infection), gamma(mean=reporting_mean, sd=2))`",
    Feature.THRESHOLD: "the threshold `I",
    Feature.CUMULATIVE: "the running total `cumulative(infection)`",
    Feature.STRATA: "the strata of `S`",
    Feature.EQUATIONS: "the equation `dS/dt`",
    Feature.TIME: "the time `t`",
    Feature.INPUT: "the input `mobility`",
    Feature.SCHEDULE: "the schedule of `policy`",
    Feature.TIMED_CHANGE: "the event `at 12`",
    Feature.PULSE: "the pulse `at 5`",
    Feature.WHEN: "the event `when ",
    Feature.NOISE: "the noise `drift`",
    Feature.WHITE_NOISE: "the white noise `shock`",
    Feature.GAMMA_NOISE: "the gamma noise `burst`",
}


def said_in_python(operation, case):
    """Return the text of the error, or else what the result says of the part that it lacks."""
    try:
        said = REQUESTS[operation].call(case.model(Path()), **case.arguments)
    except compartc.CompartcError as failure:
        return str(failure), True
    return "\n".join(map(str, said)) if isinstance(said, list | tuple) else str(said), False


def said_by_command(operation, case, cli):
    """Return all that the command prints, on one line, and its exit code."""
    words = REQUESTS[operation].command.replace("SPEC", str(case.write(Path()))).split()
    if case.has(Feature.SCHEDULE):
        words += ["--schedule", "policy.csv"]
    code, out, err = cli(*words)
    return " ".join((out + err).split()), code


def prepared(operation, features):
    """Return the model with all that a request needs, and write the data."""
    Path(DATA).write_text("t,counts\n" + "".join(f"{t},{10 + t}\n" for t in range(1, 9)))
    infected = "sum(I)" if Feature.STRATA in features else "I"
    more = [
        f"let burden = {infected} + u^2",
        "observe counts ~ poisson(cases)",
        "prior beta ~ uniform(0.1, 1)",
    ]
    if operation is Operation.RT:
        more.append("output Rt")
    if operation is Operation.PERIODIC_R0:
        features = [*features, Feature.TIME]
    if operation is Operation.VERIFY:
        more.append("claim final(burden) > 0")
    return build(features, more="\n".join(more))


def assert_refused(operation, features, cli):
    """Assert that Python and the command both refuse, in the table's words, and name a refused feature."""
    case = prepared(operation, features)
    refusal, feature = refusal_of(operation, features)
    naming = f"{capabilities.OPERATION_NAMES[operation]} cannot take {NAMED[feature]}"
    said, is_error = said_in_python(operation, case)
    assert naming in said and refusal.cause in said
    if is_error:
        assert f"error[{refusal.code}]" in said and refusal.fix in said
    if REQUESTS[operation].command:
        said, code = said_by_command(operation, case, cli)
        assert naming in said and refusal.cause in said
        assert (code, f"error[{refusal.code}]" in said) == (1 if is_error else 0, is_error)


def refused(combinations):
    """Parametrise a test by each operation, and those combinations of features in a spec that it refuses."""
    cases = []
    for operation, features in itertools.product(Operation, combinations):
        can_be_asked = Feature.SCHEDULE not in features or allows(operation, [Feature.SCHEDULE])
        if operation in (Operation.MODULE_JACOBIAN, Operation.MODULE_R0) and set(NOISES) & set(features):
            can_be_asked &= allows(Operation.SDE, features)  # or else there is no module to ask
        if can_be_asked and not allows(operation, features):
            cases.append(pytest.param(operation, features, id=f"{operation}-{name_of(features)}"))
    return pytest.mark.parametrize(("operation", "features"), cases)


@refused(SINGLES)
@pytest.mark.slow(every=5)
def test_a_refused_cell_is_refused_by_name(operation, features, cli):
    assert_refused(operation, features, cli)


@refused(PAIRS)
@pytest.mark.slow
def test_a_second_feature_hides_no_refusal(operation, features, cli):
    assert_refused(operation, features, cli)


@pytest.mark.parametrize("operation", [x for x in Operation if not allows(x, [Feature.SCHEDULE])])
def test_an_operation_that_takes_no_schedule_has_no_such_option(operation, cli):
    case = prepared(operation, [Feature.SCHEDULE])
    with pytest.raises(TypeError, match="unexpected keyword argument 'schedule'"):
        said_in_python(operation, case)
    said, code = said_by_command(operation, case, cli)
    assert code == 2 and "--schedule" in said


def add_refusal(monkeypatch, name, refusal):
    monkeypatch.setattr(capabilities, name, (*getattr(capabilities, name), refusal))


@pytest.mark.parametrize("operation", Operation)
def test_each_operation_asks_the_table(operation, cli, monkeypatch):
    """A new feature is refused by an entry in the table, with no change to any operation."""
    monkeypatch.setitem(capabilities.TABLE, (operation, Feature.TIME), Cell.NO)
    add_refusal(monkeypatch, "REFUSALS", Refusal((operation,), (Feature.TIME,), "E505", "it is new", "wait"))
    assert_refused(operation, [Feature.TIME], cli)


def test_a_pair_can_be_refused_though_each_is_allowed(cli, monkeypatch):
    refusal = Refusal((Operation.RUN,), (Feature.PULSE,), "E505", "it is new", "wait", Feature.INPUT)
    add_refusal(monkeypatch, "PAIR_REFUSALS", refusal)
    assert_refused(Operation.RUN, [Feature.INPUT, Feature.PULSE], cli)
    case = prepared(Operation.RUN, [Feature.INPUT, Feature.PULSE])
    assert "the pulse `at 5` together with the input `mobility`" in said_in_python(Operation.RUN, case)[0]
    for feature in (Feature.INPUT, Feature.PULSE):
        assert said_by_command(Operation.RUN, prepared(Operation.RUN, [feature]), cli)[1] == 0
