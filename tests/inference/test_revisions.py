"""The correction of rows that are still to be revised, and backtests on the data as they were known."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats
from support import failure_of

import compartc
from compartc.inference.observations.provisional import Provisional
from compartc.inference.observations.revisions import estimate_revisions
from compartc.model.distributions import OBSERVATION_FAMILIES
from compartc.tables import reader

pytestmark = pytest.mark.filterwarnings("ignore::compartc.CompartcWarning")

STEADY = """
time 0 to 400 from 2021-01-01
param a = 100
compartments X
-> X : a as arrival
observe y ~ poisson(incidence(arrival))
prior a ~ gamma(1, 0.01)
"""
WEEKS = np.datetime64("2021-01-09") + 7 * np.arange(40)


def simulated(mean, shares, sd, places=40, weeks=17, seed=1):
    """Return the reports of each week's version, their ages, and the final counts."""
    generator = np.random.default_rng(seed)
    final = generator.poisson(mean, (places, weeks))
    ages = np.arange(weeks)[:, None] - np.arange(weeks)
    reports = np.where(ages[:, None] < 0, np.nan, final)
    for age, share in enumerate(shares):
        chance = np.minimum(share * generator.lognormal(-(sd**2) / 2, sd, final.shape), 1)
        reports = np.where(ages[:, None] == age, generator.binomial(final, chance), reports)
    return reports, ages, final


def test_simulated_revisions_are_recovered():
    reports, ages, final = simulated(2000, [0.5, 0.7], 0.1, places=300)
    completeness, sd = estimate_revisions(reports, ages)
    assert_allclose(completeness.mean(axis=0)[-4:], [1, 1, 0.7, 0.5], atol=0.01)
    assert_allclose(np.median(sd, axis=0)[-4:-1], [0, 0, 0.1], atol=0.01)
    errors = np.log(reports[-1, :, -1] / completeness[:, -1] / final[:, -1])
    assert 0.85 < np.mean(np.abs(errors) < 1.645 * sd[:, -1]) < 0.95


def test_the_chance_in_small_counts_is_not_taken_for_spread():
    completeness, sd = estimate_revisions(*simulated(6, [0.6], 0.0, places=200)[:2])
    assert completeness[:, -1].mean() == pytest.approx(0.6, abs=0.02)
    assert np.median(sd[:, -1]) < 0.12  # the ratios scatter by 0.37


def test_a_slow_place_is_told_from_the_rest_and_a_wild_report_is_passed_over():
    reports, ages, _ = simulated(2000, [0.9], 0.03)
    reports[:, 0] = simulated(2000, [0.6], 0.03, seed=2)[0][:, 0]
    reports[14, 1, 14] *= 50
    completeness, sd = estimate_revisions(reports, ages)
    assert completeness[0, -1] == pytest.approx(0.6, abs=0.08)
    assert_allclose(completeness[1:, -1], 0.9, atol=0.03)
    assert sd[1, -1] < 0.08


def test_recent_versions_weigh_more():
    reports, ages, _ = simulated(2000, [0.9], 0.02)
    reports[:8] = simulated(2000, [0.7], 0.02)[0][:8]
    assert 0.83 < estimate_revisions(reports, ages).completeness[:, -1].mean() < 0.9


@pytest.mark.parametrize(("weeks", "shares"), [(1, [0.5]), (3, [0.5]), (17, [])])
def test_nothing_is_corrected_without_a_history_of_revisions(weeks, shares):
    completeness, sd = estimate_revisions(*simulated(100, shares, 0.1, weeks=weeks)[:2])
    assert (completeness == 1).all()
    assert not sd.any()


ARGUMENTS = {
    "poisson": (40.0,),
    "negbin": (40.0, 9.0),
    "normal": (40.0, 3.0),
    "roundednormal": (400.0, 30.0),
    "lognormal": (40.0, 0.2),
    "binomial": (1000.0, 0.04),
    "betabinomial": (1000.0, 0.04, 200.0),
}


@pytest.mark.parametrize("name", OBSERVATION_FAMILIES)
def test_each_family_has_the_moments_of_simulated_reports(name):
    generator, size = np.random.default_rng(0), 100_000
    family, arguments = OBSERVATION_FAMILIES[name], ARGUMENTS[name]
    final = family.draw(generator, *(np.full(size, x) for x in arguments))
    shares = 0.5 * generator.lognormal(-(0.15**2) / 2, 0.15, size)
    is_thinned = family.is_discrete and name != "roundednormal"
    reports = generator.binomial(final, np.minimum(shares, 1)) if is_thinned else final * shares
    provisional = Provisional(name, np.array([1, 0.5]), np.array([0, 0.15]))
    assert provisional.mean(*arguments)[1] == pytest.approx(reports.mean(), rel=0.005)
    assert provisional.variance(*arguments)[1] == pytest.approx(reports.var(), rel=0.02)
    draws = provisional.exact_draw(generator, *(np.full((size, 2), x) for x in arguments))
    assert draws[:, 1].var() == pytest.approx(reports.var(), rel=0.03)
    densities = provisional.log_density(np.array([37.0, 37.0]), *arguments)
    assert densities[0] == pytest.approx(family.log_density(np.array(37.0), *arguments), abs=1e-6)
    assert_allclose(provisional.exact_log_density(37.0, *arguments), densities, atol=1e-6)


def versioned(weeks=12, places=1, seed=1):
    """Return weekly snapshots, in which a week's first report has about 60% of its 700 cases."""
    reports, _, _ = simulated(700, [0.6], 0.1, places, weeks, seed)
    version, place, week = np.nonzero(~np.isnan(reports))
    columns = {"as_of": WEEKS[version] + 4, "date": WEEKS[week], "location": [f"{k + 1:02}" for k in place]}
    return pd.DataFrame(columns | {"y": reports[version, place, week]})


def latest(frame):
    return frame[frame.as_of == frame.as_of.max()].y.to_numpy()


def exact_log_likelihood(a, counts, revisions):
    (share,), (sd,) = revisions["completeness"], revisions["sd"]
    k = 1 / np.expm1(sd**2)
    last = stats.nbinom.logpmf(counts[-1], k, k / (k + 7 * a * share))
    return stats.poisson.logpmf(counts[:-1], 7 * a).sum() + last


def test_a_fit_and_a_filter_have_the_likelihood_of_the_reports():
    frame, model = versioned(), compartc.loads(STEADY)
    fit = model.fit(frame, "a", starts=1)
    fields = fit.to_dict()
    revisions = fields["revisions"]["y"]
    assert (fields["as_of"], revisions["t"]) == ("2021-03-31", [85])
    assert revisions["completeness"][0] == pytest.approx(0.6, abs=0.06)
    best = optimize.minimize_scalar(lambda a: -exact_log_likelihood(a, latest(frame), revisions), (90, 110))
    assert (fit.estimates["a"], fit.log_likelihood) == pytest.approx((best.x, -best.fun), rel=1e-5)
    assert fit.residuals["fitted"][-1] == pytest.approx(7 * best.x * revisions["completeness"][0], rel=1e-4)
    (ring,) = [x for x in fit.plot().lines if x.get_label() == "once revised"]
    assert_allclose(ring.get_ydata(), latest(frame)[-1] / revisions["completeness"][0])
    (warning,) = [x for x in fit.warnings if x.code == "W618"]
    assert f"taken as {revisions['completeness'][0]:.0%} complete" in warning.message

    ignoring = model.fit(frame, "a", starts=1, reading={"revisions": "ignore"})
    assert ignoring.estimates["a"] == pytest.approx(latest(frame).mean() / 7, rel=1e-5)
    assert "W618" not in [x.code for x in ignoring.warnings]

    # No chance in the model reaches the mean, so every particle has the exact likelihood.
    level = compartc.loads(STEADY.replace("incidence(arrival)", "7 * a").replace(": a as arrival", ": 1"))
    filtered = level.filter(frame, particles=20, backend="numpy")
    assert filtered.log_likelihood == pytest.approx(exact_log_likelihood(100, latest(frame), revisions))


def test_least_squares_scale_the_last_row_and_weigh_it_less():
    frame = versioned()
    fit = compartc.loads(STEADY).fit(frame, "a", starts=1, least_squares=True)
    counts, revisions = latest(frame), fit.to_dict()["revisions"]["y"]
    shares = np.append(np.ones(11), revisions["completeness"])
    weights = np.ones(12)
    weights[-1] /= 1 + counts[-1] ** 2 * np.expm1(revisions["sd"][0] ** 2) / np.mean(
        np.diff(counts, 2) ** 2 / 6
    )
    mean = (weights * shares) @ counts / (weights @ shares**2)
    sd = np.sqrt(np.mean(weights * (counts - mean * shares) ** 2) / weights)
    assert 7 * fit.estimates["a"] == pytest.approx(mean, rel=1e-6)
    assert fit.log_likelihood == pytest.approx(stats.norm.logpdf(counts, mean * shares, sd).sum())


def test_the_hubs_layout_with_strata():
    frame = versioned(places=3).rename(columns={"date": "target_end_date", "y": "observation"})
    frame = frame.assign(
        target="wk inc flu hosp", location_name="State " + frame.location, weekly_rate=frame.observation / 73
    )
    model = compartc.loads(
        'time 0 to 400 from 2021-01-01\nindex location = "01", "02", "03"\nparam a = 100\n'
        "compartments X[location]\n-> X[l] : a as arrival\n"
        "observe value[l in location] ~ poisson(incidence(arrival[l]))"
    )
    fit = model.fit(frame, "a", starts=1, columns={"value": "observation"}, as_of="2021-03-20").to_dict()
    assert (fit["as_of"], fit["observations"]) == ("2021-03-17", 30)
    assert_allclose([x["completeness"] for x in fit["revisions"].values()], [[0.6]] * 3, atol=0.06)


def test_running_totals_and_wide_tables_are_corrected_alike():
    frame, model = versioned(), compartc.loads(STEADY)
    share = model.fit(frame, "a", starts=1).to_dict()["revisions"]["y"]["completeness"]
    totals = frame.assign(y=frame.groupby("as_of").y.cumsum())
    wide = frame.pivot(index="as_of", columns="date", values="y")
    for data, reading in ((totals, {"cumulative": "y"}), (wide, {})):
        revisions = model.fit(data, "a", starts=1, reading=reading).to_dict()["revisions"]
        assert_allclose(revisions["y"]["completeness"], share, atol=0.02)


def test_a_version_long_after_its_last_row_is_final():
    frame = versioned()
    late = frame[frame.as_of == frame.as_of.max()].assign(as_of=np.datetime64("2022-01-01"))
    assert compartc.loads(STEADY).fit(pd.concat([frame, late]), "a", starts=1).to_dict()["revisions"] == {}


def test_revisions_need_versions_and_a_likelihood():
    data = {"date": WEEKS[:3], "y": [1, 2, 3]}
    assert failure_of(compartc.loads(STEADY).fit, data, "a", reading={"revisions": "ignore"}).code == "E510"
    assert failure_of(compartc.table, versioned(), reading={"revisions": "ignore"}).code == "E505"


def backtest(frame, **options):
    return compartc.loads(STEADY).forecast(frame, ahead=14, backtest=True, origins=2, samples=400, **options)


def test_a_backtest_knows_only_each_version(monkeypatch):
    frame, opened = versioned(), []
    sheets_of = reader.sheets_of
    monkeypatch.setattr(reader, "sheets_of", lambda *x: opened.append(x) or sheets_of(*x))
    forecast = backtest(frame)
    assert len(opened) == 1
    assert_allclose(forecast["value"][11::23], 700, rtol=0.03)  # of final values
    assert any("take as final 1 value" in x.message for x in forecast.warnings)
    past = forecast.backtest
    assert past["as_of"].tolist() == ["2021-02-03"] * 2 + ["2021-03-17"] * 2
    assert_array_equal(past["observed"], latest(frame)[[4, 5, 10, 11]])
    assert_allclose(past["median"], 700, rtol=0.05)

    is_later = frame.as_of > np.datetime64("2021-03-17")
    altered = frame.assign(y=np.where(is_later, 3 * frame.y + np.arange(len(frame)), frame.y))
    changed = backtest(altered).backtest
    for title in ("as_of", "median", "low", "high"):
        assert_array_equal(changed[title], past[title])
    assert (changed["observed"] != past["observed"]).all()


def test_a_backtest_says_which_origins_had_no_revisions_to_learn_from():
    frame = versioned()
    words = "1 of the 2 past forecasts took their latest rows as complete"
    for first, is_said in (("2021-02-03", True), ("2020-01-01", False)):
        warnings = backtest(frame[frame.as_of >= np.datetime64(first)]).warnings
        assert any(words in x.message for x in warnings) == is_said


def test_no_score_changes_with_versions_after_as_of():
    frame = versioned()
    is_later = frame.as_of > np.datetime64("2021-03-10")
    altered = frame.assign(y=np.where(is_later, 0, frame.y))
    assert backtest(altered, as_of="2021-03-12").scores == backtest(frame[~is_later]).scores
