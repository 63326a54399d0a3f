"""Runs, ensembles and sweeps of each allowed cell, against the model written by hand in `reference.py`."""

import numpy as np
import pytest

import compartc
from capabilities.cells import BACKENDS, covers
from capabilities.models import build
from capabilities.reference import END, STEP, I, R
from capabilities.trajectories import (
    TIMES,
    assert_follows,
    compartments_of,
    expected_compartments,
    widened,
    with_faint_noise,
)
from compartc.model.capabilities import NOISES, Feature, Operation, allows


def error_of_cases(case):
    """Return the error allowed in counts. A distribution blurs a jump of the flow between two readings."""
    return 2e-2 if case.has(Feature.REPORTING_DELAY) and case.has(Feature.WHEN) else 1e-3


@covers(Operation.RUN)
@BACKENDS
def test_a_run_follows_the_reference(features, backend, tmp_path):
    case = build(features)
    run = case.model(tmp_path).simulate(backend=backend, **case.arguments)
    expected = case.reference().run
    assert not run.warnings
    assert_follows(case, compartments_of(case, run), expected_compartments(case, run.t), 1e-6)
    assert run["cases"] == pytest.approx(expected.cases(run.t), abs=error_of_cases(case))
    assert run["known"] == pytest.approx(expected.known(run.t), abs=1e-3)


@covers(Operation.RUN, every=0)
@pytest.mark.parametrize("method", ["explicit", "stiff"])
def test_each_method_follows_the_reference(features, method, tmp_path):
    if Feature.DISCRETE in features:
        pytest.skip("a discrete model has no methods")
    case = build(features)
    run = case.model(tmp_path).simulate(times=TIMES, method=method, backend="numba", **case.arguments)
    assert_follows(case, compartments_of(case, run), expected_compartments(case), 1e-6)


@covers(Operation.RUN, every=3)
def test_a_feature_that_does_nothing_changes_no_run(features, tmp_path):
    case = build(features, neutral=True)
    run = case.model(tmp_path).simulate(times=TIMES, backend="numpy", **case.arguments)
    totals = compartments_of(case, run).sum(axis=-1)
    assert totals == pytest.approx(expected_compartments(case).sum(axis=-1), abs=1e-3)


# In a large population, a stochastic run stays close to the solution of the equations (Kurtz 1970).


@covers(Operation.SSA, every=8)
def test_exact_runs_of_a_large_population_follow_the_equations(features, tmp_path):
    case = build(features, values={"N": 500_000})
    runs = case.model(tmp_path).ensemble(
        method="ssa", runs=8, seed=1, times=TIMES, backend="numba", threads=1, **case.arguments
    )
    assert_follows(case, compartments_of(case, runs).mean(axis=0), expected_compartments(case), 2e-3)


@covers(Operation.TAU, every=8)
def test_leaps_in_a_large_population_follow_the_equations(features, tmp_path):
    case = build(features, values={"N": 10**7})
    # Along a threshold there are no leaps, and single jumps are too many for NumPy.
    backend = "numba" if Feature.THRESHOLD in features else "numpy"
    run = case.model(tmp_path).simulate(
        method="tau", rtol=0.01, seed=1, times=TIMES, backend=backend, **case.arguments
    )
    assert_follows(case, compartments_of(case, run), expected_compartments(case), 2e-3)


@covers(Operation.BINOMIAL, every=8)
def test_binomial_steps_in_a_large_population_follow_the_equations(features, tmp_path):
    case = with_faint_noise(features, Operation.BINOMIAL, values={"N": 10**9})
    dt = STEP if Feature.DISCRETE in features else 1 / 64
    run = case.model(tmp_path).simulate(
        method="binomial", dt=dt, seed=1, times=TIMES, backend="numpy", **case.arguments
    )
    assert_follows(case, compartments_of(case, run), expected_compartments(case), 3e-3)


@covers(Operation.SDE, every=4)
@BACKENDS
def test_runs_with_faint_noise_follow_the_equations(features, backend, tmp_path):
    case = with_faint_noise(features if set(NOISES).intersection(features) else [*features, Feature.NOISE])
    run = case.model(tmp_path).simulate(method="sde", seed=1, times=TIMES, backend=backend, **case.arguments)
    assert not run.warnings
    assert_follows(case, compartments_of(case, run), expected_compartments(case), 1e-3)
    assert run["cases"] == pytest.approx(case.reference().run.cases(TIMES), abs=1e-3 * case.defaults["N"])


@covers(Operation.ENSEMBLE, every=4)
@BACKENDS
def test_each_member_of_an_ensemble_follows_its_own_reference(features, backend, tmp_path):
    case = with_faint_noise(features)
    # The first member comes again after another, which must leave nothing behind.
    members = {"beta": [0.6, 0.45, 0.6], "gamma": [0.2, 0.15, 0.2]}
    if Feature.DELAY in features:
        members["lag"] = [1, 3, 1]
    if Feature.FIXED_STAY in features:
        members["stay"] = [2, 1, 2]
    runs = case.model(tmp_path).ensemble(members, times=TIMES, backend=backend, threads=1, **case.arguments)
    assert list(runs.status) == ["ok"] * 3
    for k, states in enumerate(compartments_of(case, runs)):
        values = {name: column[k] for name, column in members.items()}
        assert states == pytest.approx(
            expected_compartments(case, **values), abs=widened(case, 1e-3, case.defaults["N"])
        )
        assert runs["cases"][k] == pytest.approx(
            case.reference(**values).run.cases(TIMES),
            abs=widened(case, error_of_cases(case), case.defaults["N"]),
        )


@covers(Operation.BATCH, every=4)
@BACKENDS
def test_a_batch_that_is_advanced_and_reordered_follows_the_reference(features, backend, tmp_path):
    case = with_faint_noise(features)
    betas = [0.6, 0.45]
    batch = case.model(tmp_path).start({"beta": betas}, backend=backend, threads=1, **case.arguments)
    states = np.array([expected_compartments(case, beta=beta) for beta in betas])
    cases = np.array([case.reference(beta=beta).run.cases(TIMES) for beta in betas])
    order = np.array([0, 1])
    for k, time in enumerate(TIMES):
        batch.advance(time)
        assert compartments_of(case, batch) == pytest.approx(
            states[order, k], abs=widened(case, 1e-3, case.defaults["N"])
        )
        assert batch["cases"] == pytest.approx(
            cases[order, k], abs=widened(case, error_of_cases(case), case.defaults["N"])
        )
        # The members change places, until at last both are copies of one.
        indices = [1, 1] if time == 25 else [1, 0]
        batch.reorder(indices)
        order = order[indices]


@covers(Operation.BATCH, every=0)
@pytest.mark.parametrize("method", [Operation.SSA, Operation.TAU, Operation.BINOMIAL])
def test_a_stochastic_batch_follows_the_equations_or_is_refused(features, method, tmp_path):
    case = with_faint_noise(features, method, values={"N": 10**9 if method is Operation.BINOMIAL else 10**6})
    options = {"method": method.value, "seed": 1, "members": 8, "threads": 1} | case.arguments
    if not allows(method, features):
        with pytest.raises(compartc.CompartcError, match=f"`{method}` cannot take"):
            case.model(tmp_path).start(**options)
        return
    if method is Operation.TAU:
        options["rtol"] = 0.003
    if method is Operation.BINOMIAL and Feature.DISCRETE not in features:
        options["dt"] = 1 / 64
    batch = case.model(tmp_path).start(**options)
    means = []
    for time in TIMES:
        batch.advance(time)
        means.append(compartments_of(case, batch).mean(axis=0))
        batch.reorder(np.roll(np.arange(8), 1))
    assert_follows(case, np.array(means), expected_compartments(case), 3e-3)


@covers(Operation.RT, every=3)
@BACKENDS
def test_rt_along_a_run(features, backend, tmp_path):
    case = with_faint_noise(features, more="output Rt")
    run = case.model(tmp_path).simulate(times=TIMES, backend=backend, **case.arguments)
    expected = case.reference().run
    rt = np.array([expected.rt(t) for t in TIMES])
    # Where the equations slide along a threshold, Rt is 1; a run with noise is on one side or the other.
    rows = ~np.isclose(rt, 1) if case.has(*NOISES) else slice(None)
    assert run["Rt"][rows] == pytest.approx(rt[rows], rel=widened(case, 1e-5, 3))


@covers(Operation.RT, every=5)
def test_r0_along_a_run_has_the_contact_of_each_row(features, tmp_path):
    case = with_faint_noise(features, more="output R0")
    run = case.model(tmp_path).simulate(times=TIMES, backend="numpy", **case.arguments)
    reference = case.reference()
    # The disease-free state has no cumulative infections, but a lockdown has changed a parameter.
    contacts = [reference.contact(t, locked=t >= reference.run.locked_at) for t in TIMES]
    expected = [reference.reproduction_number(contact, reference.size) for contact in contacts]
    assert run["R0"] == pytest.approx(expected, rel=widened(case, 1e-6))


@covers(Operation.SWEEP, every=4)
@BACKENDS
def test_a_sweep_measures_each_run(features, backend, tmp_path):
    case = with_faint_noise(features)
    if case.has(Feature.OUTPUT_DELAY) and case.has(*NOISES):
        with pytest.raises(compartc.CompartcError, match="`sde` cannot take the delay `delay"):
            case.model(tmp_path).sweep("peak(known)", {"beta": [0.45]}, backend=backend)
        return
    infected, recovered = case.total("I"), case.total("R")
    measures = [f"final({recovered})", "value(known, 17)", f"integral({infected})", f"peak({infected})"]
    sweep = case.model(tmp_path).sweep(measures, {"beta": [0.45, 0.6]}, backend=backend, **case.arguments)
    times = np.arange(0, END + STEP / 2, STEP) if Feature.DISCRETE in features else np.linspace(0, END, 4001)
    for k, beta in enumerate([0.45, 0.6]):
        expected = case.reference(beta=beta).run
        curve = expected.states(times)[:, I].sum(axis=1)
        area = STEP * curve[:-1].sum() if Feature.DISCRETE in features else np.trapezoid(curve, times)
        measured = [sweep[measure][k] for measure in measures]
        assert measured[:3] == pytest.approx(
            [expected.state(END)[R].sum(), expected.known([17])[0], area], rel=widened(case, 1e-5, 3)
        )
        # The reference's grid may miss a peak that is a corner.
        assert measured[3] == pytest.approx(curve.max(), rel=widened(case, 5e-4, 3))


@covers(Operation.SENSITIVITY, every=15)
def test_sobol_indices_over_narrow_ranges_are_the_shares_of_the_squared_slopes(features, tmp_path):
    case = build(features)
    ranges = {"beta": (0.5, 0.5001), "gamma": (0.2, 0.20003)}
    # While a threshold holds the infected level, they depend on neither parameter.
    t = next(t for t in (22, 39, 8) if np.ptp(case.reference().run.known([t - 0.5, t])) > 0.01)
    indices = case.model(tmp_path).sensitivity(f"value(known, {t})", ranges, samples=256, **case.arguments)
    base = case.reference().run.known([t])[0]
    rises = np.array(
        [case.reference(**{x: high}).run.known([t])[0] - base for x, (_, high) in ranges.items()]
    )
    assert indices["total"] == pytest.approx(rises**2 / (rises**2).sum(), abs=0.02)
