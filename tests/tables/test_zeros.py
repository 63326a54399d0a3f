"""Periods without a row: line lists, `missing`, blank cells, and `from` and `until`."""

import datetime
import gzip

import numpy as np
import pandas as pd
import pytest
from support import failure_of

import compartc

STEADY = """
time 0 to 30 from 2024-02-29
compartments X
param rate = 1
-> X : rate as onset
observe count ~ poisson(incidence(onset))
"""
BY_AGE = """
time 0 to 30 from 2024-02-29
index age = "0-14", "15+"
compartments X[age]
param rate = 1
-> X[a] : rate as onset
observe count[a in age] ~ poisson(incidence(onset[a]))
"""
CASES = pd.DataFrame(
    {
        "onset": [f"2024-03-{day:02}" for day in (1, 5, 5, 6, 6, 6, 7, 7, 7, 8, 8, 20)],
        "district": ["South", *["North"] * 10, "South"],
        "age": [70, *[8] * 10, 70],
    }
)
NORTH = {"count": "onset", "where": {"district": "North"}}
ZERO = {"missing": "zero"}


def fitted(data, reading, spec=STEADY, **options):
    return compartc.loads(spec).fit(data, "rate", reading=reading, backend="numpy", starts=1, **options)


def rate(*arguments, **options):
    return pytest.approx(fitted(*arguments, **options).estimates["rate"], rel=1e-5)


def told(result):
    return " ".join(f"{found.code} {found.message}" for found in result.warnings)


def test_a_district_has_the_zeros_of_the_whole_file():
    assert rate(CASES, NORTH) == 10 / 20
    assert rate(CASES, NORTH, BY_AGE) == 10 / 40
    assert rate(CASES, NORTH, since="2024-03-08", until="2024-03-17") == 2 / 10


def test_the_model_of_a_district_may_start_after_the_file():
    assert rate(CASES, NORTH, STEADY.replace("2024-02-29", "2024-03-04")) == 10 / 16


@pytest.mark.parametrize("name", ["x.csv", "x.csv.gz", "x.parquet"])
@pytest.mark.parametrize("clock", [["onset"], ["year", "month", "day"]])
def test_the_span_of_a_file_that_is_skimmed(tmp_path, name, clock):
    days = pd.to_datetime(["2024-03-10"] * 1200 + ["2024-03-01", "2024-03-12", "2024-03-20"])
    frame = pd.DataFrame({"onset": days, "year": days.year, "month": days.month, "day": days.day})[clock]
    frame["district"] = ["North", *["South"] * 1200, "North", "South"]
    (frame.to_parquet if "parquet" in name else frame.to_csv)(tmp_path / name, index=False)
    table = compartc.table(tmp_path / name, reading=NORTH | {"count": clock[-1]})
    assert table["count"].tolist() == [int(day in (10, 12)) for day in range(1, 21)]


def test_other_districts_need_no_readable_dates(tmp_path):
    others = pd.DataFrame({"onset": ["soon", "", "9999-12-31", "1900-01-01", "12"], "district": "East"})
    (tmp_path / "x.gz").write_bytes(gzip.compress(pd.concat([CASES, others]).to_csv().encode()))
    table = compartc.table(tmp_path / "x.gz", reading=NORTH)
    assert (len(table["count"]), table.warnings) == (20, ())


@pytest.mark.parametrize("form", ["%d/%m/%Y", "%m/%d/%Y"])
def test_other_districts_settle_the_order_of_dates(form):
    table = compartc.table(CASES.assign(onset=pd.to_datetime(CASES.onset).dt.strftime(form)), reading=NORTH)
    assert table["count"].tolist() == [0] * 4 + [2, 3, 3, 2] + [0] * 12


def test_a_stray_date_of_another_district_is_named():
    data = pd.concat([CASES, pd.DataFrame({"onset": ["2042-03-01"], "district": "East"})])
    assert "a case at `2042-03-01`, far from" in told(compartc.table(data, reading=NORTH))


def test_a_filter_on_time_narrows_the_span():
    earlier = CASES.assign(onset=CASES.onset.str.replace("2024", "2023"), season="2023")
    data = pd.concat([earlier, CASES.assign(season="2024")])
    table = compartc.table(data, reading=NORTH | {"where": {"district": "North", "season": "2024"}})
    assert table["date"][[0, -1]].tolist() == [datetime.date(2024, 3, 1), datetime.date(2024, 3, 20)]


@pytest.mark.parametrize(
    ("times", "reading", "last_days"),
    [
        ("2024-03-01 2024-03-03 2024-03-06", {}, [f"2024-03-0{k}" for k in range(1, 7)]),
        ("2024-03-02 2024-03-16 2024-03-23", {}, ["2024-03-02", "2024-03-09", "2024-03-16", "2024-03-23"]),
        (
            "2024-03-04 2024-03-18 2024-03-25",
            {"dated": "start"},
            ["2024-03-10", "2024-03-17", "2024-03-24", "2024-03-31"],
        ),
        ("2020-W52 2021-W01 2021-W02", {}, ["2020-12-27", "2021-01-03", "2021-01-10", "2021-01-17"]),
        ("2024-01-01 2024-03-01 2024-04-01", {}, ["2024-01-31", "2024-02-29", "2024-03-31", "2024-04-30"]),
        ("2024-01-15 2024-03-15 2024-04-15", {}, ["2024-01-15", "2024-02-15", "2024-03-15", "2024-04-15"]),
        ("2023-Q4 2024-Q2 2024-Q3", {}, ["2023-12-31", "2024-03-31", "2024-06-30", "2024-09-30"]),
    ],
)
def test_absent_periods_are_like_the_others(times, reading, last_days):
    table = compartc.table({"date": times.split(), "n": [4, 5, 6]}, reading=reading | ZERO)
    assert table["date"].astype(str).tolist() == last_days
    assert (table["n"][:3].tolist(), table["n"].sum()) == ([4, 0, 5], 15)


def test_leaving_out_zeros_changes_no_fit():
    counts = np.array([1, *np.random.default_rng(0).poisson(0.7, 26), 2])
    data = pd.DataFrame({"date": pd.date_range("2024-03-01", periods=28), "count": counts})
    sparse = data[counts > 0]
    assert rate(sparse, ZERO) == counts.mean()
    assert rate(sparse, ZERO | {"sum_every": 7}) == counts.mean()
    assert rate(sparse, {"missing": "unknown"}) == counts[counts > 0].mean()
    totals = data.assign(count=counts.cumsum())[counts > 0]
    assert compartc.table(totals, reading=ZERO | {"cumulative": "count"})["count"].tolist() == list(
        counts[1:]
    )
    assert "W504" in told(compartc.table(sparse))
    for whole in (data, data.drop(3), data.assign(count=counts + 1)):
        assert "W504" not in told(compartc.table(whole))
    assert not compartc.table(sparse, reading={"missing": "unknown"}).warnings


def test_from_and_until_say_when_counting_began_and_ended():
    data = {"date": ["2024-03-04", "2024-03-05", "2024-03-08"], "count": [1, 2, 3]}
    assert '`since="2024-03-01"`' in fitted(data, ZERO).warnings[0].hint
    assert rate(data, ZERO) == 6 / 5
    assert rate(data, ZERO, since="2024-03-01", until=12) == 6 / 12
    table = compartc.table(data, reading=ZERO, since="2024-03-03", until="2024-03-09")
    assert table["count"].tolist() == [0, 1, 2, 0, 0, 3, 0]
    months = compartc.table(
        {"month": ["2024-03", "2024-05"], "n": [1, 2]}, reading=ZERO, since="2024-01-01", until="2024-07-30"
    )
    assert (str(months["date"][1]), months["n"].tolist()) == ("2024-02-29", [0, 0, 1, 0, 2, 0])
    assert len(compartc.table(CASES, reading=NORTH, until="2030-01-01")["count"]) == 20


def test_a_level_beside_counts_gets_no_zeros():
    data = {"t": [1, 2, 4], "count": [2, 2, 4], "level": [2, None, 8]}
    fit = fitted(data, ZERO, STEADY + "observe level ~ poisson(X)")
    assert fit.estimates["rate"] == pytest.approx((8 + 10) / (4 + 5), rel=1e-5)
    assert "`level` is a level and no count" in told(fit)


def test_an_empty_cell_is_zero_and_a_masked_one_is_not():
    table = compartc.table({"t": [1, 2, 3, 4], "n": ["7", "", "<5", "9"]}, reading=ZERO)
    np.testing.assert_array_equal(table["n"], [7, 0, np.nan, 9])
    assert "1 empty cell" in told(table)


def test_a_label_without_a_row():
    data = {"t": [1, 1, 2, 3, 3], "site": list("ababa"), "n": [1, 2, 3, 4, 5]}
    zero, unknown = (
        compartc.table(data, reading={"sum_over": "site", "missing": x}) for x in ("zero", "unknown")
    )
    assert (zero["n"].tolist(), zero.warnings) == ([3, 3, 9], ())
    np.testing.assert_array_equal(unknown["n"], [3, np.nan, 9])


def test_what_missing_refuses():
    late = {"date": ["2024-03-02", "2024-03-09", "2024-03-17", "2024-03-23"], "n": [1, 2, 3, 4]}
    assert failure_of(compartc.table, late, reading=ZERO).code == "E508"
    assert failure_of(compartc.table, {"t": [1, 2, 1e9], "n": [1, 2, 3]}, reading=ZERO).code == "E503"
    assert "line list" in failure_of(compartc.table, CASES, reading=NORTH | {"missing": "unknown"}).message


@pytest.mark.parametrize(("band", "words"), [("5-14", "leaves the sum"), ("15+", "that label has none")])
def test_a_blank_cell_under_strata_is_reported(band, words):
    rows = [(t, x, None if (t, x) == (2, band) else 3) for t in (1, 2, 3) for x in ("0-4", "5-14", "15+")]
    assert words in told(fitted(pd.DataFrame(rows, columns=["t", "age", "count"]), {}, BY_AGE))


def test_a_blank_cell_that_is_alone_at_its_time_is_reported():
    data = {"t": [1, 1, 2, 3, 3], "site": list("abaab"), "n": [1, 2, None, 4, 5]}
    assert "leaves the sum of that time" in told(compartc.table(data, reading={"sum_over": "site"}))


@pytest.mark.parametrize("step", ["D", "12h"])
def test_a_fit_and_a_table_keep_the_same_rows(step):
    data = pd.DataFrame({"date": pd.date_range("2024-03-01", periods=9, freq=step), "count": range(1, 10)})
    bounds = {"since": "2024-03-02T09:00", "until": "2024-03-04T09:00"}
    kept = compartc.table(data, **bounds)["count"]
    assert kept.tolist() == ([2, 3, 4] if step == "D" else [4, 5, 6, 7])
    assert rate(data, {}, **bounds) == kept.mean() * (1 if step == "D" else 2)
