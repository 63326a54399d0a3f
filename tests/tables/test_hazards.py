"""Tables that could pass for something else."""

import numpy as np
import pandas as pd
import pytest
from support import failure_of

import compartc

STEADY = """
time 0 to 400 from 2020-01-01
compartments C
param a = 5
-> C : a as inf
observe cases ~ poisson(incidence(inf))
"""


@pytest.fixture
def write(tmp_path):
    def written(text):
        (tmp_path / "x.csv").write_text(text.replace(" ", "\n").replace("~", " "))
        return tmp_path / "x.csv"

    return written


def told(result):
    return " ".join(found.message for found in result.warnings)


def test_a_late_report_does_not_stretch_the_first_week(write):
    data = write("date,cases 2020-03-07,70 2020-03-14,70 2020-03-22,80 2020-03-28,60 2020-04-04,70")
    fit = compartc.loads(STEADY).fit(data, "a", backend="numpy", starts=1)
    assert fit.estimates["a"] == pytest.approx(10)
    assert "7 for the first row` fits best" in told(fit)


def test_growth_over_unequal_periods(write):
    data = write("start,end,n 2020-03-01,2020-03-01,10 2020-03-02,2020-03-03,20 2020-03-04,2020-03-07,40")
    assert compartc.growth(data, "n").growth_rate == pytest.approx(0, abs=1e-12)
    t = np.array([0, 1, 2, 5, 6, 10, 11, 12])
    totals = {"t": t, "n": 1e6 * np.exp(0.02 * t)}
    assert compartc.growth(totals, "n", reading={"cumulative": "n"}).growth_rate == pytest.approx(
        0.02, rel=1e-3
    )


def test_continents_are_not_added_to_countries(write):
    places = {"France": 100, "Italy": 50, "Europe": 150, "Japan": 27, "Asia": 27, "World": 177}
    text = "t,place,n " + " ".join(f"{t},{x},{n * t}" for t in (1, 2, 3) for x, n in places.items())
    assert "overlap" in failure_of(compartc.table, write(text), reading={"sum_over": "place"}).message
    assert "multiple" in told(
        compartc.table(write(text.replace("World", "Earth")), reading={"sum_over": "place"})
    )


def test_a_band_within_another_is_left_out(write):
    data = write("t,age,n 1,0-17,10 1,18+,50 1,65+,20 2,0-17,10 2,18+,50 2,65+,20")
    assert compartc.table(data, reading={"sum_over": "age"})["n"].tolist() == [60, 60]


@pytest.mark.parametrize(
    ("text", "reading", "words"),
    [
        ("t,n 1,600 2,-999 3,700 4,650", {"sum_every": 4}, "1 negative value"),
        ("t,n 1,600 2,-999 3,700 4,650", {}, "negative values"),
        ("t,s,n 1,a,10% 1,b,20%", {"sum_over": "s"}, "looks like a rate"),
        ("s,t,n a,1,1 ,2,2 ,3,3 b,1,4 ,2,5 ,3,6", {"where": "s=a"}, "each label once"),
        ("c,s,2020-03-01,2020-03-02 a,f,1,2 ,m,3,4 b,f,5,6 ,m,7,8", {"where": "c=a"}, "each label once"),
        ("id,week 1,51 2,52 3,1 4,52 5,2", {"count": "week"}, "before week 52"),
        ("year,week,n 2019,51,1 2019,52,2 2019,1,3 2019,2,4", {"weeks": "iso"}, "put before it"),
    ],
)
def test_warnings(write, text, reading, words):
    assert words in told(compartc.table(write(text), reading=reading))


@pytest.mark.parametrize(
    ("text", "reading", "words"),
    [
        ("id,onset", {"count": "onset"}, "no rows"),
        ("epiweek,n 2020.51,1 2020.52,2 2021.01,3", {}, "could be a week"),
        ("t,n 1,7 2,9 3,1-4 4,8 5,9", {}, "`1-4` is not a number"),
    ],
)
def test_errors(write, text, reading, words):
    assert words in failure_of(compartc.table, write(text), reading=reading).message


@pytest.mark.parametrize("title", ["population immunity", "cases_100k", "total contacts"])
def test_rates_are_not_regrouped_as_counts(write, title):
    data = write(f"age,{title.replace(' ', '~')} 0-4,0.1 5-14,0.3 15-64,0.7 65+,0.9")
    spec = (
        f'index age = "0-14", "15+"\nparam x[age] = read("x.csv", "{title}")\ncompartments S[a in age] = x[a]'
    )
    assert "may not simply add up" in failure_of(compartc.loads, spec, folder=data.parent).message


def test_a_repeated_row_is_not_answered_with_the_sum_that_was_asked_for(write):
    data = write("t,s,y 1,a,1 1,a,20 1,b,3 2,a,14 2,a,2 2,b,5")
    hint = failure_of(compartc.table, data, reading={"sum_over": "s"}).hint
    assert "one row for each time and `s`" in hint
    assert "add up" not in hint


def test_a_label_that_is_empty_throughout_is_named(write):
    data = write("t,s,y 1,a,1 1,b, 1,other, 2,a,14 2,b,5 2,other,")
    assert "`other`" in failure_of(compartc.table, data, reading={"sum_over": "s"}).message


def test_totals_and_empty_rows_at_the_end_are_listed_as_left_out(write):
    data = write("t,s,y 1,a,1 1,b,2 1,Total,3 2,a,14 2,b,5 2,Total,19 3,a,7 3,b, 3,Total,")
    found = compartc.table(data, reading={"sum_over": "s"})
    assert found["y"].tolist() == [3, 19]
    assert found.left_out == ("the rows of `Total`", "1 row without a value at the end")


def test_no_case_of_a_line_list_is_a_total(write):
    data = write("day,test 1,pcr 1,both 2,antigen 2,both 2,pcr")
    assert compartc.table(data, reading={"count": "day", "sum_over": "test"})["count"].tolist() == [2, 3]


def test_the_index_of_a_frame():
    days = pd.date_range("2020-01-01", periods=3)
    frame = pd.DataFrame({"date": days, "y": [1, 2, 3]})
    others = frame.set_index("date", drop=False), frame.set_axis(days), frame[["y"]].set_axis(days.date)
    for data in (*others, frame[["y"]].set_axis(days.to_period()), frame.set_index("date")["y"]):
        assert compartc.table(data)["date"].tolist() == days.date.tolist()


@pytest.mark.parametrize("unit", ["D", "h", "ns"])
def test_durations_are_days(unit):
    t = np.array([0, 7, 14], "m8[D]").astype(f"m8[{unit}]")
    assert compartc.table({"t": t, "y": [1, 2, 3]})["t"].tolist() == [0, 7, 14]
