"""A factor in `observe` acts over the whole period of a count."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import FAULTS, failure_of

import compartc
from compartc.api.arguments import as_conventions
from compartc.api.call_values import TableArguments
from compartc.inference.fitting.likelihood import Likelihood
from compartc.inference.fitting.unknowns import Unknowns
from compartc.inference.observations.columns import DataSource
from compartc.inference.observations.observed_data import compare
from compartc.simulate.options import RunOptions

COUNTS = FAULTS / "counts"
QUICK = {"backend": "numpy", "starts": 1}
DAYS = np.arange(1.0, 15)
SPEC = """
time 0 to 14 {clock}
index g = a, b
param scale = 1, share = 0.8, half = share / 2, later = 0.3, size[g] = [900, 400]
compartments X[g] = size[g], Y
X[i] -> Y @ 0.1 as onset
input effort = read("{folder}/effort.csv", "effort")
let weekday = if mod(t, 7) == 0 then 0.25 else 1
let onsets = incidence(onset)
let reported = weekday * onsets
at 9: later = 0.9
observe y ~ {distribution}
"""
SCHEDULE = {"t": [0, 3, 11], "share": [0.8, 0.4, 0.6]}
SHARE = np.select([DAYS < 3, DAYS < 11], [0.8, 0.4], 0.6)
WEEKDAY = np.where(DAYS % 7 == 0, 0.25, 1)


def left(discrete):
    """The share of X that is left at the end of each day, from day 0."""
    return 0.9 ** np.arange(15) if discrete else np.exp(-0.1 * np.arange(15))


def factors(discrete):
    """Each as the spec writes it, with its value on each day."""
    return {
        "weekday": WEEKDAY,
        "(1 + sin(t) / 2)": 1 + np.sin(DAYS) / 2,
        "effort": np.select([DAYS < 2, DAYS < 10], [1, 2], 0.5),
        "later": np.where(DAYS < 9, 0.3, 0.9),
        "share": SHARE,
        "half": SHARE / 2,
        "(1 / (1 + Y / 500))": 1 / (1 + 1300 * (1 - left(discrete)[1:]) / 500),
        "exp(-cumulative(onset) / 900)": np.exp(-1300 * (1 - left(discrete)[1:]) / 900),
    }


# F is the product of the factors. Each has a mean of F times the incidence.
FORMS = [
    "poisson(F * incidence(onset))",
    "negbin(onsets * F, 5)",
    "normal(sum(F * incidence(onset[i]) for i in g), 1 + sqrt(F * onsets))",
    "poisson(if t < 5 then F * onsets else 2 * F * onsets - onsets * F)",
    "poisson(max(F * onsets, 1e-9))",
    "poisson(F * (onsets + 1e-9))",
    "poisson(sum(max(F * incidence(onset[i]), 0) for i in g))",
    "poisson(if t < 5 then F * onsets + 1e-9 else F * max(onsets, 0))",
    "binomial(100 * onsets, F / 100)",
    "binomial(1e5, F * onsets / 1e5)",
]


@pytest.fixture
def load(tmp_path):
    (tmp_path / "effort.csv").write_text("t,effort\n0,1\n2,2\n10,0.5\n")
    return lambda distribution, clock="": compartc.loads(
        SPEC.format(clock=clock, folder=tmp_path, distribution=distribution)
    )


def means(model, t, period=None, reading=None):
    """The expected counts at the spec's own values, as a fit's likelihood has them, without its search."""
    runner, values = model._values(None, None, None, tables=TableArguments(SCHEDULE)).resolve()
    data = DataSource({"t": t, "y": np.full(len(t), 10.0)}, {}, as_conventions(reading))
    comparison = compare(runner, data, True, period)
    (series,), options = comparison.readings.values(), RunOptions(backend="numpy")
    unknowns = Unknowns(comparison.runner, comparison.runner.for_members(options).module, values, "scale")
    return Likelihood(comparison.runner, options, unknowns, series, True).formulas(np.ones((1, 1)))[0][0][0]


@pytest.mark.slow(every=3)
@pytest.mark.parametrize("seed", range(30))
def test_a_week_expects_as_much_as_its_days(load, seed):
    random = np.random.default_rng(seed)
    clock = random.choice(
        ["discrete", "", "from 2024-01-07", "step 7", "step 0.5"], p=[0.6, 0.1, 0.1, 0.1, 0.1]
    )
    known = factors(clock == "discrete")
    chosen = random.choice(list(known), random.integers(1, 4), replace=False)
    model = load(FORMS[seed % len(FORMS)].replace("F", " * ".join(["scale", *chosen])), clock)
    daily = -1300 * np.diff(left(clock == "discrete")) * np.prod([known[x] for x in chosen], axis=0)
    weekly = daily.reshape(2, 7).sum(axis=1)
    assert_allclose(means(model, DAYS), daily, rtol=1e-5)
    assert_allclose(means(model, DAYS, reading={"sum_every": 7}), weekly, rtol=1e-5)
    assert_allclose(means(model, [7, 14]), weekly, rtol=1e-5)
    uneven = np.add.reduceat(daily, [0, 3, 4, 12])
    assert_allclose(means(model, [3, 4, 12, 14], period="previous"), uneven, rtol=1e-5)


@pytest.mark.parametrize(
    ("mean", "factor"),
    [
        ("weekday * delay(onsets, 3)", WEEKDAY),
        ("delay(t * onsets, 3)", DAYS - 3),
        ("delay(t * max(onsets, 0), 3)", DAYS - 3),
    ],
)
def test_a_factor_and_a_delay(load, mean, factor):
    model = load(f"poisson(scale * {mean})")
    daily = np.append(np.zeros(3), -1300 * np.diff(left(False))[:-3]) * factor
    assert_allclose(means(model, [7, 14]), daily.reshape(2, 7).sum(axis=1), rtol=1e-5)


def test_sundays_at_half_strength():
    model = compartc.load(COUNTS / "weekday_sum.comp")
    fit = model.fit(COUNTS / "weekday_sum.csv", "rate", reading={"sum_every": 7})
    assert fit.estimates["rate"] == pytest.approx(100)
    assert not fit.warnings


def test_a_period_describes_the_rows_that_are_summed(load):
    model, weekly = load("poisson(scale * reported)", "discrete"), {"sum_every": 7}
    expected = (-1300 * np.diff(left(True)) * WEEKDAY).reshape(2, 7).sum(axis=1)
    for period in (1, 7, "previous"):
        assert_allclose(means(model, DAYS, period, weekly), expected)
    assert failure_of(means, model, DAYS, 3, weekly).code == "E505"


def test_a_constant_is_for_each_row_of_the_file(load):
    model, onsets = load("poisson(scale * reported + 5)", "discrete"), -1300 * np.diff(left(True))
    weekly = (WEEKDAY * onsets).reshape(2, 7).sum(axis=1)
    assert_allclose(means(model, [7, 14]), weekly + 5, rtol=1e-6)
    assert_allclose(means(model, DAYS, reading={"sum_every": 7}), weekly + 35, rtol=1e-6)


def test_each_stratum_has_its_own_factor():
    model = compartc.loads(
        "time 0 to 14 discrete\nindex g = a, b\nparam r = 1, off[g] = [0, 0.5]\ncompartments X[g]\n"
        "-> X[i] : r as onset\n"
        "observe y[i] ~ poisson((if mod(t, 7) == 0 then off[i] else 1) * incidence(onset[i]))"
    )
    fit = model.fit({"t": [7, 14], "y[a]": [60, 60], "y[b]": [65, 65]}, "r", **QUICK)
    assert_allclose(fit.residuals["fitted"], [60, 60, 65, 65])


def test_a_spec_in_years_is_read_at_its_own_step():
    model = compartc.loads(
        "time 0 to 3 step 1/12 discrete\nparam r = 1\ncompartments X\n-> X : r as onset\n"
        "observe y ~ poisson((1 + cos(2 * pi * t) / 2) * incidence(onset))"
    )
    assert model.fit({"t": [1, 2, 3], "y": [600] * 3}, "r", **QUICK).estimates["r"] == pytest.approx(600)


@pytest.mark.parametrize(
    ("distribution", "clock", "words"),
    [
        ("poisson(min(scale * onsets, 900 * weekday))", "discrete", "only at the end"),
        ("poisson(scale * reported)", "step 0.25 discrete", "not at the spec's step"),
    ],
)
def test_what_cannot_be_spread_is_said(load, distribution, clock, words):
    data = DataSource({"t": [7, 14], "y": [600, 300]}, {}, as_conventions(None))
    (found,) = compare(load(distribution, clock)._runner, data, False, None).warnings
    assert found.code == "W610" and words in found.message


def test_a_t_test_against_reported_counts(load):
    weekly, counts = (-1300 * np.diff(left(False)) * WEEKDAY).reshape(2, 7).sum(axis=1), [500, 350]
    found = compartc.ttest({"t": [7, 14], "y": counts}, "y", "reported", model=load("poisson(onsets)"))
    assert found.p_value == pytest.approx(stats.ttest_ind(counts, weekly, equal_var=False).pvalue, rel=1e-5)


def test_a_forecast_and_its_backtest():
    model = compartc.load(COUNTS / "weekday_sum.comp")
    data = {"t": 7 * np.arange(1, 7), "cases": [65_000] * 6}
    found = model.forecast(data, "rate", ahead=7, backtest=True, origins=1, samples=200)
    assert np.median(found.posterior["rate"]) == pytest.approx(10_000, rel=1e-3)
    assert_allclose([found["value"][11], *found.backtest["median"]], 65_000, rtol=1e-3)


def test_a_factor_that_is_estimated_as_varying():
    model = compartc.loads(
        "time 0 to 28 discrete\nparam share = 0.5\ncompartments X\n-> X : 1e4 as onset\n"
        "observe y ~ poisson(share * incidence(onset))"
    )
    data = {"t": [7, 14, 21, 28], "y": [20_000, 26_000, 34_000, 45_000]}
    fit = model.fit(data, varying="share", every=7, starts=1)
    assert_allclose(fit.residuals["fitted"], 1e4 * fit["share"][1:].reshape(4, 7).sum(axis=1), rtol=1e-6)


def test_empty_weekends_may_belong_to_monday():
    t = np.arange(1, 23)
    y = np.where(np.isin(t % 7, [6, 0]), np.nan, np.where((t % 7 == 1) & (t > 1), 300, 100))
    model = compartc.loads(
        "time 0 to 22 discrete\nparam r = 1\ncompartments X\n-> X : r as onset\n"
        "observe y ~ poisson(incidence(onset))"
    )
    for period in (None, "previous"):
        fit = model.fit({"t": t, "y": y}, "r", period=period, **QUICK)
        assert fit.estimates["r"] == pytest.approx(100)
        assert "since the value before` fits best" in fit.warnings[0].message
