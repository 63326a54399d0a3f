"""Generated modules and SBML documents of each allowed cell, against `reference.py`."""

import numpy as np
import pytest
from support import module_of

import compartc
from capabilities.cells import BACKENDS, covers
from capabilities.models import build
from capabilities.reference import CUMULATIVE, STEP
from capabilities.trajectories import (
    TIMES,
    assert_follows,
    compartments_of,
    expected_compartments,
    names_of,
    widened,
    with_faint_noise,
)
from compartc.model.capabilities import Feature, Operation, allows


def by_compartment(case, rows):
    """Return a module's rows with the shape (…, compartments, groups), without any running total."""
    shape = (len(names_of(case)), 2 if case.has(Feature.STRATA) else 1)
    return rows[..., : shape[0] * shape[1]].reshape(*rows.shape[:-1], *shape)


def state_of(case, reference, y):
    """Return a module's state as the reference holds it."""
    state = np.zeros_like(reference.initial_state)
    state[["SEIR".index(name) for name in names_of(case)]] = by_compartment(case, y)
    if case.has(Feature.CUMULATIVE):
        state[CUMULATIVE, 0] = y[-1]
    return state


def rhs_of(case, reference):
    """Return the reference's rate of change at t = 9, as a function of a module's state."""

    def rhs(y):
        change = reference.rhs(9, state_of(case, reference, y))
        compartments = change[["SEIR".index(name) for name in names_of(case)]].ravel()
        return (
            np.append(compartments, change[CUMULATIVE].sum())
            if case.has(Feature.CUMULATIVE)
            else compartments
        )

    return rhs


def slopes_of(rhs, y):
    return np.transpose([(rhs(y + step) - rhs(y - step)) / 2e-3 for step in 1e-3 * np.eye(len(y))])


@covers(Operation.COMPILE, every=4)
@BACKENDS
def test_a_module_follows_the_reference(features, backend, tmp_path):
    case = with_faint_noise(features)
    module = module_of(case.model(tmp_path), backend)
    assert_follows(
        case, by_compartment(case, module.simulate(TIMES)), expected_compartments(case), widened(case, 1e-6)
    )
    members = module.ensemble(TIMES, module.parameters(beta=np.array([0.6, 0.45])), threads=1)
    for rows, beta in zip(members, [0.6, 0.45], strict=True):
        assert by_compartment(case, rows) == pytest.approx(
            expected_compartments(case, beta=beta), abs=widened(case, 1e-3, case.defaults["N"])
        )


@covers(Operation.COMPILE, every=0)
@pytest.mark.parametrize("method", [Operation.SSA, Operation.TAU, Operation.BINOMIAL])
@pytest.mark.filterwarnings("ignore:the step of 1 is long:RuntimeWarning")
# White noise can run the recoveries backwards while `R` is still empty.
@pytest.mark.filterwarnings("ignore:at t = 0 the flow .* found too few in `R:RuntimeWarning")
def test_a_stochastic_module_repeats_the_models_run_or_is_refused(features, method, tmp_path):
    case = build(features)
    model = case.model(tmp_path)
    if not allows(method, features):
        with pytest.raises(compartc.CompartcError, match=f"`{method}` cannot take"):
            model.compile(method=method.value)
        return
    rows = module_of(model, method=method.value).simulate(np.arange(41), seed=3)
    run = model.simulate(method=method.value, seed=3, step=1, backend="numpy")
    assert np.array_equal(by_compartment(case, rows), compartments_of(case, run))


@covers(Operation.MODULE_JACOBIAN, every=4)
@BACKENDS
def test_a_modules_jacobian_has_the_slopes_of_the_reference(features, backend, tmp_path):
    case = with_faint_noise(features)
    module, rhs = module_of(case.model(tmp_path), backend), rhs_of(case, case.reference())
    # The infected are above the threshold here.
    y, p = np.linspace(300, 100, len(module.STATES)), module.parameters()
    assert module.rhs(9, y, p) == pytest.approx(rhs(y), rel=1e-12)
    assert module.jacobian(9, y, p) == pytest.approx(slopes_of(rhs, y), abs=1e-8)


@covers(Operation.MODULE_R0, every=4)
@BACKENDS
@pytest.mark.filterwarnings("ignore:.*(time is frozen|is held at 0):RuntimeWarning")
def test_a_modules_r0_is_that_of_the_start(features, backend, tmp_path):
    case = build(features)
    module = module_of(case.model(tmp_path), backend)
    p = module.parameters(gamma=0.15)
    assert module.r0(p) == pytest.approx(case.reference(gamma=0.15).r0(), rel=1e-9)
    assert by_compartment(case, module.dfe(p))[0] == pytest.approx(case.reference().size, rel=1e-9)


def assert_has_the_equations_of_the_reference(case, module):
    """Assert that a short module has the reference's rates, slopes, outputs and R0, and names any events."""
    reference = case.reference(gamma=0.15)
    rhs, p = rhs_of(case, reference), module.parameters(gamma=0.15)
    y = np.linspace(300, 100, len(module.STATES))
    assert np.asarray(module.rhs(9, y, p)) == pytest.approx(rhs(y), rel=1e-12)
    assert np.asarray(module.jacobian(9, y, p)) == pytest.approx(slopes_of(rhs, y), abs=1e-8)
    start = by_compartment(case, np.asarray(module.initial_state(p)))
    assert start == pytest.approx(reference.initial_state[[0, 2, 3]])
    assert float(module.r0(p)) == pytest.approx(reference.r0(), rel=1e-9)
    assert by_compartment(case, np.asarray(module.dfe(p)))[0] == pytest.approx(reference.size, rel=1e-9)

    infections = reference.rhs(9, state_of(case, reference, y))[CUMULATIVE].sum()
    assert float(module.flows(9, y, p)["infection"].sum()) == pytest.approx(infections, rel=1e-12)
    expected = [infections * (STEP if case.has(Feature.DISCRETE) else 1), by_compartment(case, y)[1].sum()]
    if case.has(Feature.REPORTING_DELAY):
        expected[0] = np.nan
        assert "The output `cases` is NaN" in module.__doc__
    if case.has(Feature.OUTPUT_DELAY):
        expected = [np.nan, np.nan]
        assert "The output `known` is NaN" in module.__doc__
    assert np.asarray(module.outputs(9, y, p)) == pytest.approx(expected, rel=1e-12, nan_ok=True)
    assert ("events" in module.__doc__) == case.has(Feature.TIMED_CHANGE, Feature.PULSE, Feature.WHEN)


@covers(Operation.SHORT_MODULE)
@pytest.mark.filterwarnings("ignore:.*(time is frozen|is held at 0):RuntimeWarning")
def test_a_short_module_has_the_equations_of_the_reference(features, tmp_path):
    case = build(features)
    assert_has_the_equations_of_the_reference(case, module_of(case.model(tmp_path), only="equations"))


@covers(Operation.JAX_MODULE, every=6)
@pytest.mark.filterwarnings("ignore:.*(time is frozen|is held at 0):RuntimeWarning")
def test_a_module_for_jax_has_the_equations_of_the_reference(features, jax, tmp_path):
    case = build(features)
    assert_has_the_equations_of_the_reference(case, module_of(case.model(tmp_path), "jax"))


@covers(Operation.EXPORT, every=3)
def test_an_exported_model_follows_the_reference(features, tmp_path):
    roadrunner = pytest.importorskip("roadrunner")
    case = build(features)
    text = case.model(tmp_path).export_sbml(tmp_path / "model.xml")
    suffixes = ["_young", "_old"] if case.has(Feature.STRATA) else [""]
    ids = [name + suffix for name in names_of(case) for suffix in suffixes]
    times = TIMES[1:] - 0.1  # Simulators differ on a row that falls on an event.
    if case.has(Feature.THRESHOLD):  # libRoadRunner cannot slide along a threshold.
        run = compartc.import_sbml(tmp_path / "model.xml").simulate(times=times, backend="numpy")
        rows = np.column_stack([run[x] for x in ids])
    else:
        peer = roadrunner.RoadRunner(text)
        peer.integrator.relative_tolerance, peer.integrator.absolute_tolerance = 1e-11, 1e-12
        rows = np.asarray(peer.simulate(times=[0, *times], selections=ids))[1:]
    assert_follows(case, by_compartment(case, rows), expected_compartments(case, times), 1e-6)
