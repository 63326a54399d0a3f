"""The rows of a forecast follow those of the file."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import FAULTS, failure_of

import compartc
from compartc.inference.forecasting.future_rows import continued, irregular_rows
from compartc.inference.observations.series import ObservedSeries

STEADY = """
time 0 to 400 from 2024-01-07
param a = 1
compartments X
-> X : a as arrival
observe y ~ poisson(incidence(arrival))
"""
WEEKDAYS = np.array([day for day in range(1, 41) if day % 7 not in (6, 0)], dtype=float)


@pytest.fixture(scope="module")
def steady():
    return compartc.loads(STEADY)


def counts_at(t, length=None):
    t = np.array(t, dtype=float)
    began = np.append(t[0] - 1, t[:-1]) if length is None else t - length
    return [ObservedSeries("y", "y", "poisson", (), 0, t, np.ones(len(t)), began)]


def test_a_monday_holds_three_days():
    model = compartc.load(FAULTS / "counts/counts.comp")
    found = model.forecast(FAULTS / "counts/weekdays.csv", period="previous", ahead=4, samples=500)
    assert found["target_end_date"][::23].astype(str).tolist() == ["2024-03-04", "2024-03-05"]
    assert found["horizon"][::23].tolist() == [1, 2]
    assert_allclose(found["value"][11::23], [620, 228], rtol=0.01)


def test_a_backtest_and_its_baseline_know_the_weekend(steady):
    data = {"t": WEEKDAYS, "y": 1e4 * np.diff(WEEKDAYS, prepend=0)}
    past = steady.forecast(
        data, "a", period="previous", ahead=7, backtest=True, origins=2, samples=200
    ).backtest
    assert past["horizon"].tolist() == [1, 2, 3, 4, 5] * 2
    assert_allclose(past["median"], past["observed"], rtol=2e-3)
    assert_allclose(past["baseline_wis"], 0, atol=1e-6)


@pytest.mark.parametrize(
    ("t", "length", "ahead", "rows", "lengths"),
    [
        (WEEKDAYS, None, 10, [43, 44, 45, 46, 47, 50], [3, 1, 1, 1, 1, 3]),
        (WEEKDAYS, 1, 4, [43, 44], [1, 1]),
        (WEEKDAYS[:-2], None, 5, [39, 40, 43], [1, 1, 3]),
        (WEEKDAYS[WEEKDAYS != 36], None, 4, [43, 44], [3, 1]),  # a holiday
        (WEEKDAYS[:10], None, 4, [15, 16], [3, 1]),
        ([1, 4, 8, 11, 15, 18, 22], None, 7, [25, 29], [3, 4]),
        ([1, 3, 6, 8, 11, 13], None, 5, [16, 18], [3, 2]),
        ([*range(1, 29), 35, 42, 49], None, 14, [56, 63], [7, 7]),
        ([7, 14, 21, 28, *range(29, 40)], None, 2, [40, 41], [1, 1]),
        ([*range(1, 20), *range(21, 25)], 1, 7, range(25, 32), [1] * 7),  # a lost row
        (range(7, 30), 7, 2, [30, 31], [7, 7]),  # running sums over a week
    ],
)
def test_the_pattern_goes_on(steady, t, length, ahead, rows, lengths):
    outline, series = steady._runner.outline, counts_at(t, length)
    (future,) = continued(outline, series, ahead)
    assert (future.t.tolist(), (future.t - future.began).tolist()) == (list(rows), lengths)
    assert not irregular_rows(outline, series)


def test_rows_without_a_pattern(steady):
    (found,) = irregular_rows(steady._runner.outline, counts_at([1, 2, 6, 9, 10, 15, 17, 23, 26]))
    assert found.code == "W611" and "3 apart" in found.message


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"ahead": 2}, "would come after 3"),
        ({"ahead": 1e300}, "look less far"),
        ({"samples": 10**9}, "5,000,000 is the most"),
        ({"starts": 10**9}, "10,000 is the most"),
        ({"varying": "a", "every": 1e-320}, "knots"),
        ({"varying": "a", "every": 0.5, "ahead": 4000}, "knots"),
    ],
)
def test_requests_that_are_refused_at_once(steady, options, words):
    data = {"t": WEEKDAYS, "y": np.full(len(WEEKDAYS), 50)}
    found = failure_of(steady.forecast, data, "a", **{"ahead": 7} | options)
    assert found.code == "E505" and words in found.message + found.hint
