"""Counts with zeros, gaps and uneven periods, in `growth` and in fits."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from support import FAULTS, failure_of

import compartc

COUNTS = FAULTS / "counts"


def told(result):
    return " ".join(f"{x.message} {x.hint}" for x in result.warnings)


def test_growth_of_daily_and_then_weekly_reports():
    data = COUNTS / "daily_then_weekly.csv"
    guessed, asked = compartc.growth(data, "cases"), compartc.growth(data, "cases", period="previous")
    assert guessed.growth_rate == asked.growth_rate == pytest.approx(0.03, abs=1e-4)
    assert 'period="previous"' in told(guessed) and not asked.warnings
    assert compartc.growth(data, "cases", period=1).growth_rate == pytest.approx(0.067, abs=1e-3)
    assert failure_of(compartc.growth, data, "cases", period="week").code == "E505"


@pytest.mark.parametrize("seed", range(10))
def test_growth_tells_levels_from_counts_on_any_rows(seed):
    random = np.random.default_rng(seed)
    rate, edges = random.uniform(-0.1, 0.3), np.cumsum(random.choice([1, 2, 7], 15))
    t, levels = edges[1:], np.exp(rate * edges)
    found = compartc.growth({"t": t, "y": levels[1:]}, "y")
    assert found.growth_rate == pytest.approx(rate) and not found.warnings
    assert compartc.growth({"t": t, "y": np.diff(levels) / rate}, "y").growth_rate == pytest.approx(rate)


def test_growth_with_zeros_is_a_poisson_regression():
    y = pd.read_csv(COUNTS / "zeros_kept.csv")["cases"].to_numpy()
    x = np.linspace(-1, 1, len(y))
    best = optimize.minimize(lambda b: -stats.poisson.logpmf(y, np.exp(b[0] + b[1] * x)).sum(), [0, 0])
    found = compartc.growth(COUNTS / "zeros_kept.csv", "cases")
    assert found.growth_rate == pytest.approx(best.x[1] * 2 / (len(y) - 1), rel=1e-5)
    assert not found.warnings


def test_the_interval_of_growth_covers_the_truth():
    random, t = np.random.default_rng(0), np.arange(60)
    counts = random.poisson(0.2 * np.exp(0.06 * t), (150, 60))
    low, high = np.transpose([compartc.growth({"t": t, "y": y}, "y").interval for y in counts])
    assert np.mean((low < 0.06) & (high > 0.06)) == pytest.approx(0.95, abs=0.04)


def test_a_zero_among_large_values_is_a_missing_report():
    t = np.arange(12)
    found = compartc.growth({"t": t, "y": np.where(t == 8, 0, 100 * 2**t)}, "y")
    assert found.growth_rate == pytest.approx(np.log(2)) and "1 value of 0" in told(found)


def test_zeros_that_are_left_out():
    model, data, zero = (
        compartc.load(COUNTS / "counts.comp"),
        COUNTS / "zeros_left_out.csv",
        {"missing": "zero"},
    )
    for result in (compartc.growth(data, "cases"), model.fit(data, ["beta", "I0"], starts=2)):
        assert "zeros seem to be left out" in told(result) and '"missing": "zero"' in told(result)
    growth = compartc.growth(data, "cases", reading=zero, since="2024-01-07")
    fit = model.fit(data, ["beta", "I0"], reading=zero, since="2024-01-07")
    assert growth == compartc.growth(COUNTS / "zeros_kept.csv", "cases")
    assert growth.growth_rate == pytest.approx(0.03, abs=1e-3) and fit.r0 == pytest.approx(1.149, abs=1e-3)
    assert not growth.warnings and [x.code for x in fit.warnings] == ["W614"]
    assert "zeros" not in told(compartc.growth(COUNTS / "weekdays.csv", "cases"))


def test_each_way_from_weekly_rates_to_dated_rows():
    text, data, names = (COUNTS / "weeks.comp").read_text(), COUNTS / "weekly_dated.csv", ["beta", "I0"]
    hint = failure_of(compartc.loads(text).fit, data, names).hint
    assert "unit of time a day" in hint and "divide each rate by 7" in hint and "column `t`" in hint
    numbered = pd.read_csv(data).assign(t=np.arange(1, 21))
    assert compartc.loads(text).fit(numbered, names).r0 == pytest.approx(1.5, abs=1e-3)
    in_days = compartc.loads(text.replace("0 to 20", "0 to 140 from 2024-01-06"))
    fit = in_days.fit(data, names, {"gamma": 1.4 / 7})
    assert fit.r0 == pytest.approx(1.5, abs=1e-3) and [x.code for x in fit.warnings] == ["W614"]
    unchanged = compartc.loads(text.replace("0 to 20", "0 to 20 from 2024-01-06"))
    assert "W612" in [x.code for x in unchanged.fit(data, names).warnings]
