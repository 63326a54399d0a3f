"""Times written as codes, quarters or ranges; the column that holds them; and what pandas stores."""

import subprocess
import sys

import pandas as pd
import pytest
from support import failure_of

import compartc

STEADY = """
time 0 to 60 from 2023-12-01
compartments X
param rate = 2
-> X : rate as onset
observe cases ~ poisson(incidence(onset))
"""


def fit(data, spec=STEADY, **options):
    return compartc.loads(spec).fit(data, "rate", backend="numpy", starts=1, **options)


def columns_of(table):
    return {name: table[name].astype(str).tolist() for name in table.columns}


@pytest.mark.parametrize("title", ["SE", "t", "day", "time"])
def test_a_year_and_week_is_no_count_of_days(title):
    data = {title: range(202401, 202406), "cases": [7] * 5}
    assert '"weeks": "iso"' in failure_of(fit, data).hint
    assert '"weeks": "iso"' in failure_of(compartc.growth, data, "cases").hint
    if title == "SE":
        assert fit(data, reading={"weeks": "mmwr"}).estimates["rate"] == pytest.approx(1)


@pytest.mark.parametrize(
    ("title", "times", "last_day"),
    [
        ("SE", [202351, 202352, 202401], "2024-01-07"),
        ("day", [20240130, 20240131, 20240201], "2024-02-01"),
        ("when", [2023364, 2023365, 2024001], "2024-01-01"),
        ("quarter", [20233, 20234, 20241], "2024-03-31"),
        ("quarter", [2023.3, 2023.4, 2024.1], "2024-03-31"),
        ("when", ["Q3 2023", "Q4 2023", "Q1 2024"], "2024-03-31"),
        (
            "when",
            ["01/01/2024 - 14/01/2024", "15/01/2024 - 28/01/2024", "29/01/2024 - 11/02/2024"],
            "2024-02-11",
        ),
        (
            "when",
            pd.interval_range(pd.Timestamp("2024-01-01"), periods=3, freq="7D", closed="left"),
            "2024-01-21",
        ),
        ("when", pd.period_range("2024-04", periods=3, freq="Q-MAR"), "2024-12-31"),
    ],
)
def test_the_last_day(title, times, last_day):
    assert str(compartc.table({title: times, "n": [3, 5, 9]})["date"][-1]) == last_day


def test_quarters_are_as_long_as_the_calendar_has_them():
    data = {"date_index": ["2024-Q1", "2024-Q2", "2024-Q3"], "cases": [91, 91, 92]}
    assert fit(data).estimates["rate"] == pytest.approx(1)


def test_times_that_are_in_doubt():
    ranges = {"when": ["01/02/2024 to 03/04/2024"], "n": [1]}
    assert '"dates": "dmy"' in failure_of(compartc.table, ranges).hint
    short = {"day": [240130, 240131, 240201], "n": [1, 2, 3]}
    assert "could be a date" in failure_of(compartc.table, short).message
    shared = {"when": ["2024-01-01 to 2024-01-08", "2024-01-08 to 2024-01-15"], "n": [1, 2]}
    assert "that day is in both" in compartc.table(shared).warnings[0].message
    assert "t = 2401" in fit({"SE": [2401, 2402, 2403], "cases": [7, 7, 7]}).warnings[0].message
    unnamed = {"year": [2024] * 2, "mm": [3] * 2, "day": [4, 5], "n": [1, 2]}
    assert "day of the month" in compartc.table(unnamed).warnings[0].hint


@pytest.mark.parametrize("title", ["biweek", "round"])
def test_a_count_of_periods_for_each_site(title):
    data = {"site": [1, 1, 1, 2, 2, 2], title: [1, 2, 3] * 2, "cases": [3, 5, 9, 2, 4, 6]}
    assert compartc.table(data, reading={"sum_over": "site"})["cases"].tolist() == [5, 9, 15]
    if title == "biweek":
        assert "count fortnights" in failure_of(fit, data, reading={"sum_over": "site"}).message


def test_an_input_names_its_column_of_times(tmp_path):
    (tmp_path / "x.csv").write_text("age,tested,negative\n3,100,80\n6,50,32\n12,10000,4096")
    spec = """
    time 0 to 20
    compartments S = 1, Z
    param rate = 0.1
    S -> Z @ rate
    input tested = read("x.csv", "tested")
    observe negative ~ binomial(tested, S)
    """.replace("\n    ", "\n")
    unnamed = compartc.loads(spec, folder=tmp_path)
    named = compartc.loads(spec.replace('"tested")', '"tested", "time=age")'), folder=tmp_path)
    assert '"time=age"' in unnamed.warnings[0].hint and not named.warnings
    for model in (unnamed, named):
        found = model.fit(tmp_path / "x.csv", "rate", columns={"t": "age"}, backend="numpy", starts=1)
        assert found.estimates["rate"] == pytest.approx(0.22314355 / 3, rel=1e-5)  # -log(0.8) in three years
    (tmp_path / "x.csv").write_text("negative,age,tested\n80,3,100\n32,6,50\n4096,12,10000")
    assert '"time=age"' in failure_of(compartc.loads, spec, folder=tmp_path).hint


COUNTS = pd.DataFrame({"cases": [5, 9, 20, 14], "region": list("aaba")})
FRAMES = {
    "weeks": COUNTS.assign(week=pd.period_range("2024-01-01", periods=4, freq="W")),
    "months": COUNTS.set_index(pd.period_range("2024-01", periods=4, freq="M")),
    "range": COUNTS.set_index(pd.RangeIndex(2, 10, 2, name="round")),
    "index": COUNTS.set_index(pd.Index([1.5, 2.5, 3.5, 4.5], name="round")),
    "intervals": COUNTS.assign(when=pd.interval_range(pd.Timestamp("2024-01-01"), periods=4, freq="7D")),
}


@pytest.mark.parametrize("name", FRAMES)
def test_parquet_reads_as_its_data_frame(tmp_path, name):
    FRAMES[name].to_parquet(tmp_path / "x.parquet", row_group_size=3)
    for reading in ({}, {"where": {"cases": [9, 20]}}):
        stored, own = (
            compartc.table(x, "cases", reading=reading) for x in (tmp_path / "x.parquet", FRAMES[name])
        )
        assert columns_of(stored) == columns_of(own)


@pytest.mark.slow
def test_periods_in_parquet_before_pandas_is_imported(tmp_path):
    FRAMES["weeks"].to_parquet(tmp_path / "x.parquet")
    command = [sys.executable, "-m", "compartc", "table", tmp_path / "x.parquet"]
    assert "2024-01-07,5" in subprocess.run(command, capture_output=True, text=True, check=True).stdout


def test_parquet_with_string_views(tmp_path):
    import pyarrow
    import pyarrow.parquet

    regions = pyarrow.array(["a", "b", None], pyarrow.string_view())
    pyarrow.parquet.write_table(
        pyarrow.table({"t": [1, 2, 3], "n": [5, 9, 2], "r": regions}), tmp_path / "x.parquet"
    )
    assert compartc.table(tmp_path / "x.parquet", reading={"where": {"r": "b"}})["n"].tolist() == [9]


def test_text_that_looks_like_a_formula_is_read_back(tmp_path):
    table = compartc.table({"t": [1, 1, 2, 2], "k": ["-a", "@b"] * 2, "=1+1": [1, 2, 3, 4]})
    table.save(tmp_path / "x.csv")
    assert "'=1+1" in (tmp_path / "x.csv").read_text()
    assert columns_of(compartc.table(tmp_path / "x.csv")) == columns_of(table)
