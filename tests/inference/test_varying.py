"""Parameters that vary: their prior, its sampler, their future, and several at once."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import failure_of

import compartc
from compartc.cli.arguments import parse_varying
from inference.calibration import SPEC, means

TWO = """
time 0 to 60 discrete
index place = north, south
param a[place] = 100, share = 0.5 in [0, 2], shift = 0 in [-50, 50]
compartments X[place]
-> X[place] : a[place] as arrival
observe y[place] ~ normal(share * incidence(arrival[place]) + shift, 1)
"""
T = np.arange(1, 29)


def codes(result):
    return [x.code for x in result.warnings]


def prior_draws(count):
    """Draw four knots, the level, the persistence and the sd from the prior that the manual states."""
    random = np.random.default_rng(0)
    sd, persistence = np.abs(random.normal(0, 0.5, count)), random.random(count)
    innovations = sd * random.standard_t(4, (4, count)) / np.sqrt(2)
    knots = [random.normal(0, 0.3, count)]
    level = knots[0] + 5 * innovations[0]
    for innovation in innovations[1:]:
        knots.append(level + persistence * (knots[-1] - level) + innovation)
    return np.array(knots), level, persistence, sd


def test_the_posterior_against_importance_sampling_from_the_prior():
    model = compartc.loads(
        "time 0 to 9 discrete\nparam a = 1 in [-100, 100]\ncompartments X = 1\nX -> @ 0.1\n"
        "observe y ~ normal(a, 0.25)\nprior a ~ normal(0, 0.3)"
    )
    y = np.array([0.1, 0.0, 1.5, 1.4])
    found = model.sample({"t": np.arange(4), "y": y}, varying="a", every=1)
    knots, level, persistence, sd = prior_draws(2_000_000)
    weights = np.exp(-0.5 * (((knots.T - y) / 0.25) ** 2).sum(axis=1))
    exact = {"a(t=1)": knots[1], "long_run(a)": level, "persistence(a)": persistence, "step_sd(a)": sd}
    for name, values in exact.items():
        shares = [
            weights[values < x].sum() / weights.sum() for x in np.quantile(found[name], [0.1, 0.5, 0.9])
        ]
        assert_allclose(shares, [0.1, 0.5, 0.9], atol=0.04, err_msg=name)


def test_one_large_step_does_not_widen_the_others():
    y = np.where(np.arange(1, 41) > 20, 20, 100) * np.exp(0.02 * np.sin(np.arange(40) ** 2))
    model = compartc.loads(
        "time 0 to 50 discrete\nparam a = 50\ncompartments X = 1\nX -> @ 0.1\nobserve y ~ normal(a, 0.5)"
    )
    fit = model.fit({"t": np.arange(1, 41), "y": y}, varying="a", every=1, starts=1)
    # Normal steps would have a standard deviation of log(5) / sqrt(40) = 0.25.
    assert fit.estimates["log_step_sd(a)"] < 0.05
    assert_allclose(fit["a"][20:22], y[19:21], rtol=0.02)


def walk_of(**columns):
    draws = {"r(t=0)": 1.0, "r(t=1)": 8.0} | {f"{title}(r)": x for title, x in columns.items()}
    model = compartc.loads("time 0 to 4 discrete\nparam r = 1\ncompartments X\n-> X : r\noutput r")
    return model.ensemble(draws={x: np.full(4000, value) for x, value in draws.items()}, backend="numpy")["r"]


def test_draws_revert_with_student_innovations():
    logs = np.log(walk_of(long_run=2.0, persistence=0.5, log_step_sd=0.1))
    innovations = (logs[:, 2:] - np.log(2) - 0.5 * (logs[:, 1:-1] - np.log(2))).ravel()
    assert stats.kstest(innovations, stats.t(4, scale=0.1 / np.sqrt(2)).cdf).pvalue > 0.01
    assert stats.kstest(innovations, stats.norm(scale=innovations.std()).cdf).pvalue < 1e-6


def test_draws_without_a_level_go_on_as_a_normal_random_walk():
    steps = np.random.default_rng([0, 1]).normal(size=(3, 4000))
    assert_allclose(walk_of(log_step_sd=0.1)[:, 2:], 8 * np.exp(0.1 * steps.cumsum(axis=0).T))


@pytest.mark.parametrize(
    ("columns", "words"),
    [
        ({"long_run": 2.0}, "not whole"),
        ({"long_run": 2.0, "persistence": 1.5}, "between 0 and 1"),
        ({"long_run": 0.0, "persistence": 0.5}, "not always positive"),
    ],
)
def test_impossible_walks_are_refused(columns, words):
    assert words in failure_of(walk_of, log_step_sd=0.1, **columns).message


def test_a_transmission_rate_reverts_to_its_threshold_and_rt_goes_on():
    mean = means(60, lambda t: 0.2 * 3 ** (0.6 ** (t / 7)))[:28]
    found = compartc.loads(SPEC).forecast(
        {"t": T, "cases": np.rint(mean)}, ahead=21, varying="beta", every=7, samples=1000
    )
    fields, draws = found.to_dict(), found.posterior
    assert fields["priors"]["long_run(beta)"] == "near Rt = 1"
    assert np.median(draws["long_run(beta)"]) == pytest.approx(0.2, rel=0.1)
    ahead = fields["varying_ahead"]
    assert_allclose(ahead["t"], np.arange(28, 50))
    # The median path is near the one without innovations; a row holds the value at its middle.
    level = draws["long_run(beta)"]
    expected = level * (draws["beta(t=28)"] / level) ** (draws["persistence(beta)"] ** 3)
    assert ahead["beta"][-1] == pytest.approx(np.median(expected), rel=0.04)
    susceptible = 1 - mean.sum() / 1e5
    assert ahead["Rt"][0] == pytest.approx(ahead["beta"][0] / 0.2 * susceptible, rel=0.02)
    assert max(fields["varying"]["t"]) == 28
    assert "last data" in [x.get_label() for ax in found.plot().figure.figure.axes for x in ax.lines]


def test_the_threshold_follows_an_estimated_recovery_rate():
    spec = SPEC.replace("@ 0.2", "@ gamma").replace("k = 10", "k = 10, gamma = 0.1")
    model = compartc.loads(spec + "prior gamma ~ lognormal(0.2, 0.3)")
    data = {"t": T, "cases": np.rint(means(60, lambda t: 0.3 + 0 * t)[:28])}
    fit = model.fit(data, varying="beta", every=14, starts=2)
    assert fit.estimates["long_run(beta)"] == pytest.approx(fit.estimates["gamma"], rel=0.1)
    assert fit.estimates["gamma"] > 0.14


def places(north, south):
    return {"t": T, "y[north]": north + np.sin(T**2), "y[south]": south + np.cos(T**2)}


def test_several_strata_vary_each_in_its_own_way(tmp_path):
    north, south = 100 * np.exp((T - 1) / 28), 100 * np.exp(-(T - 1) / 56)
    model, data = compartc.loads(TWO), places(north / 2, south / 2)
    found = model.forecast(data, ahead=7, varying="a[place]", every=14, samples=400)
    curve = found.posterior.varying
    assert_allclose([curve["a[north]"][:28], curve["a[south]"][:28]], [north, south], rtol=0.03)
    assert "W620" not in codes(found) and found.converged
    assert_allclose(model.simulate(schedule=curve, until=28)["X"][-1], [north.sum(), south.sum()], rtol=0.01)

    found.posterior.save(tmp_path / "draws.csv")
    runs = model.ensemble(draws=tmp_path / "draws.csv", until=43)["X"]
    assert_allclose(np.median(runs[:, 28], axis=0), [north.sum(), south.sum()], rtol=0.01)
    # Each goes on with innovations of its own.
    assert abs(stats.spearmanr(runs[:, 43] - runs[:, 42]).statistic) < 0.2
    assert "a[south]_high" in json.loads(json.dumps(found.to_dict()))["varying_ahead"]


@pytest.mark.parametrize("other", ["share", "shift"])
def test_parameters_that_do_the_same_are_warned_of(other):
    y = 50 * np.exp(T / 50)
    fit = compartc.loads(TWO + "prior share ~ lognormal(0.5, 0.1)\nprior shift ~ normal(0, 5)").fit(
        places(y, y), ["a"], varying=["a", other], every=7, starts=1
    )
    [warning] = [x for x in fit.warnings if x.code == "W620"]
    assert f"`a`, `{other}`" in warning.message
    assert_allclose(fit.residuals["fitted"], np.tile(y, 2), rtol=0.03)


@pytest.mark.parametrize("names", [["share", "share"], ["a", "a[north]"], []])
def test_each_is_named_once(names):
    assert "once" in failure_of(compartc.loads(TWO).fit, places(50, 50), varying=names, every=7).message


def test_the_flag_takes_commas_and_repeats():
    assert parse_varying(["a[x,y], b", "c"]) == ["a[x,y]", "b", "c"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("time 0 to 60", "time 0 to 60 discrete"),
        ("I -> @ 0.2", "I -> : 0.2 * delay(I, 1)"),
        ("I -> @ 0.2", "I -> @ 0.2 + 0.1 * (t > 14)"),
    ],
    ids=["discrete", "delay", "threshold"],
)
def test_other_kinds_of_model(old, new):
    data = {"t": T, "cases": np.rint(means(60, lambda t: 0.3 + 0 * t)[:28])}
    model = compartc.loads(SPEC.replace(old, new))
    fit = model.fit(data, ["I0"], varying="beta", every=14, starts=1, backend="numpy")
    assert_allclose(fit.residuals["fitted"], data["cases"], rtol=0.25)
