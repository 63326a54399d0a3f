"""Times of tables with few rows: numbers that pass New Year, and the period that each row covers."""

import numpy as np
import pytest

import compartc

ZERO = {"missing": "zero"}
SATURDAYS = ["2024-01-06", "2024-01-20", "2024-02-17", "2024-03-02"]


def table(title, times, reading=None, **others):
    return compartc.table({**others, title: times, "n": list(range(1, len(times) + 1))}, reading=reading)


def told(result):
    return " ".join(found.message for found in result.warnings)


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    ("title", "written", "meant"),
    [
        ("week", [44, 47, 49, 52, 2, 3, 5], [44, 47, 49, 52, 54, 55, 57]),
        ("week", [50, 52, 2, 3], [50, 52, 54, 55]),
        ("week", [50, 53, 2], [50, 53, 55]),
        ("month", [9, 12, 2, 3], [9, 12, 14, 15]),
        ("quarter", [3, 4, 1, 2], [3, 4, 5, 6]),
        ("biweek", [23, 26, 2, 3], [23, 26, 28, 29]),
    ],
)
def test_numbers_go_on_past_new_year(title, written, meant, order):
    found = table(title, written[::order])
    assert found["t"].tolist() == meant
    assert found["n"].tolist() == list(range(1, len(meant) + 1))[::order]
    assert "counted on" in told(found)


@pytest.mark.parametrize("weeks", [[2, 50, 3, 52], [2, 3, 50, 52], [30, 40, 20, 25], [2, 52]])
def test_an_order_in_doubt_is_sorted_with_a_warning(weeks):
    found = table("week", weeks)
    assert found["t"].tolist() == sorted(weeks)
    assert "taken to come before" in told(found)


def test_sparse_series_share_one_new_year():
    weeks, sites = [50, 52, 2, 3, 4, 49], list("aaabbc")
    found = table("week", weeks, ZERO | {"sum_over": "site"}, site=sites)
    assert found["t"].tolist() == list(range(49, 57))
    assert found["n"].tolist() == [6, 1, 0, 2, 0, 3, 4, 5]


@pytest.mark.parametrize(
    ("year", "title", "parts", "meant"),
    [
        ("fy", "quarter", [1, 2, 3, 4], [3, 4, 5, 6]),
        ("fiscal_year", "quarter", ["Q1", "Q2", "Q3", "Q4"], [3, 4, 5, 6]),
        ("year", "biweek", [1, 3, 25, 26], [25, 26, 27, 29]),
        ("year", "biweek", [1, 3, 26, 27], [26, 27, 28, 30]),
        ("year", "biweek", [27, 28, 25, 26], [25, 26, 27, 28]),
    ],
)
def test_a_year_orders_its_numbered_parts(year, title, parts, meant):
    found = table(title, parts, **{year: [2024, 2024, 2023, 2023]})
    assert found["t"].tolist() == meant
    assert found["n"].tolist() == [3, 4, 1, 2]


@pytest.mark.parametrize(
    ("title", "reading", "first"),
    [
        ("week_ending", {}, "2024-01-06"),
        ("date", {"weeks": "mmwr"}, "2024-01-06"),
        ("week_starting", {}, "2024-01-12"),
    ],
)
def test_named_weeks_settle_the_period(title, reading, first):
    found = table(title, SATURDAYS, ZERO | reading)
    assert found["n"].tolist() == [1, 0, 2, 0, 0, 0, 3, 0, 4]
    assert found["date"][0] == np.datetime64(first)
    assert not found.warnings


@pytest.mark.parametrize(
    ("title", "times"),
    [
        ("week", [2, 4, 8]),
        ("day", ["2024-01-02", "2024-01-04", "2024-01-08"]),
        ("month", ["2024-01-31", "2024-03-31", "2024-07-31"]),
        ("month_start", ["2024-01-01", "2024-03-01", "2024-07-01"]),
    ],
)
def test_other_headers_settle_it_too(title, times):
    assert table(title, times, ZERO)["n"].tolist() == [1, 0, 2, 0, 0, 0, 3]


def test_a_period_from_sparse_rows_is_in_doubt():
    found = table("date", SATURDAYS, ZERO)
    assert found["n"].tolist() == [1, 2, 0, 3, 4]
    assert "weeks fit too" in told(found)


def test_bounds_extend_the_zeros_of_a_line_list():
    cases, reading = {"onset": ["2024-03-03", "2024-03-05", "2024-03-05"]}, ZERO | {"count": "onset"}
    bounds = {"since": "2024-03-01", "until": "2024-03-06"}
    assert compartc.table(cases, reading=reading, **bounds)["count"].tolist() == [0, 0, 1, 0, 2, 0]
    model = compartc.loads(
        "time 0 to 30 from 2024-02-29\ncompartments X\nparam rate = 1\n-> X : rate as onset\n"
        "observe count ~ poisson(incidence(onset))"
    )
    fit = model.fit(cases, "rate", reading=reading, backend="numpy", starts=1, **bounds)
    assert fit.estimates["rate"] == pytest.approx(3 / 6, rel=1e-4)
