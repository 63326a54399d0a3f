"""The particle filter at given values, against the forward algorithm."""

import json
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from support import failure_of, outside

import compartc
from compartc.inference.filtering.filtered import FilterResult
from inference import forward
from inference.forward import (
    DAYS,
    INFECTED,
    INFECTIONS,
    PREVALENCE,
    of_infections,
    of_prevalence,
    transitions,
)

SEEN = "observe seen ~ negbin(0.8 * I, 5)\n"
CASES = "observe cases ~ binomial(incidence(infection), 0.7)\n"
METHODS = pytest.mark.parametrize(("method", "dt"), [("ssa", None), ("binomial", 0.25)])


def filtered(more, data, spec=forward.SPEC, **options):
    options = {"particles": 10_000, "method": "binomial", "dt": 0.25} | options
    return compartc.loads(spec + more).filter(data, **options)


def assert_is_exact(result, shares):
    assert result.log_likelihood == pytest.approx(np.sum(shares), abs=0.04)
    assert 0.001 < result.se < 0.03


@pytest.mark.parametrize(
    ("method", "dt", "expected", "mean"),
    [("ssa", None, -21.097553, 9.87540), ("binomial", 0.25, -20.905140, 10.35338)],
)
def test_likelihood_shares_and_states_of_a_level(method, dt, expected, mean):
    shares, exact = forward.forward(transitions(dt=dt) * of_prevalence(x) for x in PREVALENCE)
    assert (shares.sum(), exact[3] @ INFECTED) == pytest.approx((expected, mean), abs=1e-5)
    result = filtered(SEEN, {"t": DAYS, "seen": PREVALENCE}, method=method, dt=dt)
    assert_is_exact(result, shares)
    assert_allclose(result["log_likelihood"], shares, atol=0.02)
    assert result["log_likelihood"].sum() == pytest.approx(result.log_likelihood)
    assert_allclose(result["I"], exact @ INFECTED, atol=0.06)
    assert_allclose(result["S"] + result["I"] + result["R"], 30)
    cdf = np.array([exact[:, i >= INFECTED].sum(axis=1) for i in range(31)])
    assert_allclose(result["I_low"], (cdf >= 0.025).argmax(axis=0), atol=0.9)
    assert_allclose(result["I_high"], (cdf >= 0.975).argmax(axis=0), atol=0.9)
    before = np.vstack([forward.start(), exact[:-1]]) @ transitions(dt=dt)
    assert_allclose(result.residuals["predicted"], 0.8 * before @ INFECTED, atol=0.08)
    weights = np.array([of_prevalence(x) for x in PREVALENCE])
    effective = (before * weights).sum(axis=1) ** 2 / (before * weights**2).sum(axis=1)
    assert_allclose(result["ess"] / 10_000, effective, atol=0.01)


@pytest.mark.parametrize(
    ("method", "dt", "expected"), [("ssa", None, -11.706083), ("binomial", 0.25, -11.217708)]
)
def test_likelihood_of_incidence(method, dt, expected):
    shares, _ = forward.forward(transitions(dt=dt) * of_infections(x) for x in INFECTIONS)
    assert shares.sum() == pytest.approx(expected, abs=1e-5)
    assert_is_exact(filtered(CASES, {"t": DAYS, "cases": INFECTIONS}, method=method, dt=dt), shares)


def test_leaping_in_a_small_population_is_all_but_exact():
    result = filtered(SEEN, {"t": DAYS, "seen": PREVALENCE}, method="tau", dt=None, particles=4000)
    assert result.log_likelihood == pytest.approx(-21.097553, abs=0.05)


@pytest.mark.parametrize(
    ("method", "dt", "expected"), [("ssa", None, -61.953126), ("binomial", 0.125, -61.448292)]
)
def test_the_boarding_school(method, dt, expected):
    data = outside("data/influenza_england_1978_school.csv")
    result = compartc.load("school").filter(data, method=method, dt=dt, particles=10_000)
    assert result.log_likelihood == pytest.approx(expected, abs=0.04)


def test_two_series_with_gaps_have_a_share_each():
    seen = np.where(np.isin(DAYS, [2, 3, 7]), np.nan, PREVALENCE)
    step, matrices = transitions(dt=0.25), []
    for level, count in zip(seen, INFECTIONS, strict=True):
        matrices.append(step * of_infections(count) * (1 if np.isnan(level) else of_prevalence(level)))
    shares, _ = forward.forward(matrices)
    result = filtered(SEEN + CASES, {"t": DAYS, "seen": seen, "cases": INFECTIONS})
    assert_is_exact(result, shares)
    rows = result.residuals
    assert len(rows) == 17
    assert_allclose([rows["log_likelihood"][rows["t"] == day].sum() for day in DAYS], shares, atol=0.03)


def test_a_missing_row_has_states_and_no_share():
    kept = DAYS != 4
    step = transitions(dt=0.25)
    pairs = zip(PREVALENCE, kept, strict=True)
    shares, exact = forward.forward(step * (of_prevalence(x) if is_kept else 1) for x, is_kept in pairs)
    result = filtered(
        SEEN + "output fresh = incidence(infection)", {"t": DAYS[kept], "seen": PREVALENCE[kept]}
    )
    assert_is_exact(result, shares)
    assert_array_equal(result["t"], DAYS)
    assert result["log_likelihood"][3] == 0
    assert result["I"][3] == pytest.approx(exact[3] @ INFECTED, abs=0.06)
    assert result["fresh"][3] == pytest.approx((exact[2] - exact[3]) @ forward.S, abs=0.06)


def test_a_period_that_spans_other_observations_follows_each_particles_own_past():
    step, cases = transitions(dt=0.25), INFECTIONS.reshape(5, 2).sum(axis=1)
    matrices = [
        (step * of_prevalence(first)) @ (step * of_prevalence(second)) * of_infections(count)
        for (first, second), count in zip(PREVALENCE.reshape(5, 2), cases, strict=True)
    ]
    every_other = np.column_stack([np.full(5, np.nan), cases]).ravel()
    result = filtered(SEEN + CASES, {"t": DAYS, "seen": PREVALENCE, "cases": every_other}, period=2)
    assert_is_exact(result, forward.forward(matrices)[0])


def test_of_two_readings_of_a_gap_the_likelier_is_taken():
    counts = np.array([2, 3, 9, 2, 1, 1, 0.0])
    t = np.array([1, 2, 4, 5, 6, 7, 8.0])
    lengths = np.diff(t, prepend=0)
    shares, _ = forward.forward(
        transitions(h, dt=0.25) * of_infections(x) for h, x in zip(lengths, counts, strict=True)
    )
    with pytest.warns(compartc.CompartcWarning, match="`previous` fits best"):
        assert_is_exact(filtered(CASES, {"t": t, "cases": counts}), shares)


@METHODS
@pytest.mark.parametrize("is_schedule", [False, True])
def test_events_and_schedules(method, dt, is_schedule):
    before, after = transitions(0.5, dt=dt), transitions(0.5, beta=0.4, dt=dt)
    steps = [before @ before] * 2 + [before @ after] + [after @ after] * 7
    shares, _ = forward.forward(step * of_prevalence(x) for step, x in zip(steps, PREVALENCE, strict=True))
    options = {"schedule": {"t": [0, 2.5], "beta": [1.5, 0.4]}} if is_schedule else {}
    more = SEEN + ("" if is_schedule else "at 2.5: beta = 0.4")
    assert_is_exact(filtered(more, {"t": DAYS, "seen": PREVALENCE}, method=method, dt=dt, **options), shares)


@pytest.mark.parametrize("dt", [None, 0.3])
def test_noise_in_a_linear_gaussian_model(dt):
    spec = "compartments X = 1\nnoise u ~ ou(0.8, 3)\ndX = -0.2 * X * dt + 0.5 * dW\n"
    earlier, lags = np.minimum.outer(DAYS, DAYS), np.abs(DAYS[:, None] - DAYS)
    of_u = 0.64 * np.exp(-lags / 3)
    covariance = of_u + 0.25 / 0.4 * np.exp(-0.2 * lags) * -np.expm1(-0.4 * earlier) + 0.36 * np.eye(10)
    law = stats.multivariate_normal(np.exp(-0.2 * DAYS), covariance)
    y = law.rvs(random_state=1)
    result = filtered("observe y ~ normal(X + u, 0.6)", {"t": DAYS, "y": y}, spec, method="auto", dt=dt)
    assert_is_exact(result, law.logpdf(y))
    gain = np.linalg.solve(covariance, of_u[-1])
    mean, sd = gain @ (y - law.mean), np.sqrt(0.64 - gain @ of_u[-1])
    found = [result[x][-1] for x in ("u_low", "u", "u_high")]
    assert_allclose(found, [mean - 1.96 * sd, mean, mean + 1.96 * sd], atol=0.03)


def test_independent_strata_multiply():
    spec = """
    time 0 to 10
    index place = a, b
    compartments S[p in place] = 28, I[p in place] = 2, R[p in place]
    param beta[place] = [1.5, 1.0]
    S[p] -> I[p] : beta[p] * S[p] * I[p] / 30
    I[p] -> R[p] @ 0.5
    observe seen[p in place] ~ negbin(0.8 * I[p], 5)
    """
    other = np.array([1, 2, 4, 4, 6, 3, 4, 2, 2, 1.0])
    data = {"t": np.tile(DAYS, 2), "place": ["a"] * 10 + ["b"] * 10, "seen": np.append(PREVALENCE, other)}
    result = filtered("", data, spec)
    exact = forward.log_likelihood(dt=0.25), forward.log_likelihood(1.0, dt=0.25, counts=other)
    assert_is_exact(result, exact)
    assert result["I[a]"][3] == pytest.approx(10.35338, abs=0.08)


def test_a_column_of_the_data_in_the_distribution():
    effort = np.linspace(0.5, 1, 10)
    step = transitions(dt=0.25)
    shares, _ = forward.forward(
        step * of_prevalence(x, share) for x, share in zip(PREVALENCE, effort, strict=True)
    )
    data = {"t": DAYS, "seen": PREVALENCE, "effort": effort}
    assert_is_exact(filtered("observe seen ~ negbin(effort * I, 5)", data), shares)


def test_fractions_at_the_start_are_rounded_with_the_right_mean():
    first = 0.75 * forward.start(28, 2) + 0.25 * forward.start(27, 3)
    shares, _ = forward.forward((transitions(dt=0.25) * of_prevalence(x) for x in PREVALENCE), first)
    with pytest.warns(compartc.CompartcWarning, match="rounds up or down"):
        result = filtered(SEEN, {"t": DAYS, "seen": PREVALENCE}, params={"S": 27.75, "I": 2.25})
    assert_is_exact(result, shares)
    assert_allclose(result["S"] + result["I"] + result["R"], 30)


def test_the_likelihood_is_unbiased_with_few_particles_and_its_error_is_honest(recwarn):
    model = compartc.loads(forward.SPEC + SEEN)
    data = {"t": DAYS, "seen": PREVALENCE}
    results = [model.filter(data, method="binomial", dt=0.25, particles=20, seed=k) for k in range(100)]
    errors = np.array([x.log_likelihood for x in results]) + 20.905140
    assert np.exp(errors).mean() == pytest.approx(1, abs=0.05)
    assert np.mean([x.se**2 for x in results]) == pytest.approx(errors.var(), rel=0.4)


def test_threads_and_back_ends_change_nothing():
    data = {"t": DAYS, "seen": PREVALENCE}
    one, three = (filtered(SEEN, data, particles=3000, threads=x).to_dict() for x in (1, 3))
    assert one == three != filtered(SEEN, data, particles=3000, seed=1).to_dict()
    small = [filtered(SEEN, data, particles=60, backend=x).log_likelihood for x in ("numpy", "numba")]
    assert small[0] == small[1]


def test_the_method_and_the_particles_are_chosen():
    result = compartc.loads(forward.SPEC + SEEN).filter({"t": DAYS, "seen": PREVALENCE})
    assert result.to_dict()["filter"]["method"] == "ssa"
    assert result.log_likelihood == pytest.approx(-21.097553, abs=0.1)


def test_a_row_that_no_particle_explains_is_named(tmp_path):
    rows = [f"{t:g},{x:g}\n" for t, x in zip(DAYS, np.where(DAYS == 6, 29, INFECTIONS), strict=True)]
    (tmp_path / "cases.csv").write_text("t,cases\n" + "".join(rows))
    failure = failure_of(filtered, CASES, tmp_path / "cases.csv", particles=500)
    assert (failure.code, failure.place.line) == ("E606", 7)
    assert "`cases` = 29 at t = 6" in failure.message


def test_filters_that_die_count_as_zero_and_are_named():
    data = {"t": DAYS, "cases": np.where(DAYS == 9, 3, INFECTIONS)}
    with pytest.warns(
        compartc.CompartcWarning, match="of 10 filters, which count as 0.*`cases` = 3 at t = 9"
    ):
        result = filtered(CASES, data, particles=200)
    assert np.isfinite(result["I"]).all()


def test_a_row_that_few_particles_explain_is_named():
    data = {"t": DAYS, "seen": np.where(DAYS == 9, 40, PREVALENCE)}
    with pytest.warns(compartc.CompartcWarning) as caught:
        filtered("observe seen ~ poisson(I + 0.1)", data, particles=1000)
    assert any("explain `seen` = 40 at t = 9" in str(x.message) for x in caught)


@pytest.mark.parametrize(
    ("more", "options", "code", "words"),
    [
        (SEEN, {"method": "stiff", "dt": None}, "E505", "is deterministic"),
        (SEEN, {"dt": 2}, "E505", "a step is 2 long"),
        (SEEN, {"particles": 1}, "E505", "particles"),
        (SEEN, {"filter": "partical"}, "E505", "no filter"),
        (SEEN, {"params": {"I": -1}}, "E407", "`I` starts at -1"),
        (SEEN, {"params": {"beta": -1}}, "E406", "rate"),
        ("observe seen ~ negbin(I, 3 - I)", {}, "E601", "has no density"),
        ("output seen = I", {}, "E505", "needs an `observe`"),
        (SEEN + "R -> S : delay(I, 1)", {}, "E408", "past"),
    ],
)
def test_refusals(more, options, code, words):
    failure = failure_of(filtered, more, {"t": DAYS, "seen": PREVALENCE}, **{"particles": 100} | options)
    assert failure.code == code
    assert words in failure.message


def test_rows_between_steps_are_moved_to_the_nearest_and_only_rounding_is_silent():
    exact = filtered(SEEN, {"t": DAYS, "seen": PREVALENCE}, particles=200).log_likelihood
    assert filtered(SEEN, {"t": DAYS - 1e-4, "seen": PREVALENCE}, particles=200).log_likelihood == exact
    with pytest.warns(compartc.CompartcWarning, match="moved by up to 0.1"):
        assert filtered(SEEN, {"t": DAYS - 0.1, "seen": PREVALENCE}, particles=200).log_likelihood == exact


def test_long_steps_are_warned_of():
    with pytest.warns(compartc.CompartcWarning, match="W407"):
        filtered(SEEN, {"t": DAYS, "seen": PREVALENCE}, dt=1, particles=500)


def test_memory_does_not_follow_the_length_of_the_series():
    spec = "time 0 to 10\ncompartments X = 20\n-> X : 10 as birth\nX -> @ 0.5\n"

    def peak(count):
        data = {"t": np.arange(1.0, count + 1), "n": stats.poisson.rvs(10, size=count, random_state=1)}
        tracemalloc.start()
        filtered("observe n ~ poisson(incidence(birth))", data, spec, particles=5000, threads=1)
        highest = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return highest

    peak(3)
    assert peak(60) < 1.3 * peak(6)


def test_ctrl_c_keeps_the_finished_filters(monkeypatch):
    record_batch, calls = FilterResult._record_batch, []

    def interrupted(self, particles):
        calls.append(1)
        if len(calls) > 3:
            raise KeyboardInterrupt
        return record_batch(self, particles)

    monkeypatch.setattr(FilterResult, "_record_batch", interrupted)
    with pytest.raises(compartc.Interrupted) as stop:
        filtered(SEEN, {"t": DAYS, "seen": PREVALENCE}, threads=1)
    document = stop.value.results.to_dict()
    assert (document["partial"], document["filters"]) == (True, 3)
    assert document["log_likelihood"] == pytest.approx(-20.905140, abs=0.1)


def test_the_command(cli, tmp_path):
    files = ["--plot", tmp_path / "f.png", "--residuals", tmp_path / "rows.csv"]
    _, out, _ = cli(
        "filter", "school", "school_simulated.csv", "--dt", "0.125", "--particles", "500", "--json", *files
    )
    document = json.loads(out)
    same = compartc.load("school").filter("school_simulated.csv", dt=0.125, particles=500)
    assert document == same.to_dict()
    assert {"t", "date", "I", "I_low", "I_high", "log_likelihood", "ess"} <= set(document["columns"])
    assert (tmp_path / "rows.csv").read_text().count("\n") == 15
