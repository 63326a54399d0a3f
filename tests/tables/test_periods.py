"""Every layout and calendar reads back the same series."""

import datetime
import gzip
import itertools
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import FAULTS, failure_of

import compartc

TABLES = FAULTS / "tables"
DAY = datetime.timedelta(days=1)
GROWING = "time 0 to 2000 from 2019-01-01\ncompartments X\nparam a = 1\n-> X : a * t as arrival\n"
GROWING += "observe y ~ normal(incidence(arrival), 1)"


def mmwr(day):
    """A week belongs to the year of its Wednesday."""
    wednesday = day + (3 - day.isoweekday() % 7) * DAY
    return wednesday.year, (wednesday.timetuple().tm_yday - 1) // 7 + 1


def iso(day):
    return day.isocalendar()[:2]


# By calendar: the titles, the cells for a period's first and last day, and the options.
FORMS = {
    "day": [
        (["date"], lambda a, b: [f"{b}"], {}),
        (["data"], lambda a, b: [f"{b}T{17 + b.day % 2}:{b.day:02}:00"], {}),
        (["reported"], lambda a, b: [f"{b.month}/{b.day}/{b:%y}"], {"dates": "mdy"}),
        (["Day", "Month", "Year"], lambda a, b: [b.day, b.month, b.year], {}),
        (["Jahr", "Monat", "Tag"], lambda a, b: [b.year, f"{b:%b}", b.day], {}),
    ],
    "iso": [
        (["Datum"], lambda a, b: ["{}-W{:02}".format(*iso(a))], {}),
        (["year_week"], lambda a, b: ["{}-{:02}".format(*iso(a))], {"weeks": "iso"}),
        (["yearweek"], lambda a, b: ["{}{:02}".format(*iso(a))], {"weeks": "iso"}),
        (["week", "year"], lambda a, b: iso(a)[::-1], {"weeks": "iso"}),
        (["date"], lambda a, b: [a], {"dated": "start"}),
        (["when"], lambda a, b: [f"{a}/{b}"], {}),
    ],
    "mmwr": [
        (["MMWRyear", "MMWRweek"], lambda a, b: mmwr(a), {}),
        (["epiweek"], lambda a, b: ["{}{:02}".format(*mmwr(a))], {}),
        (["period"], lambda a, b: ["{}W{}".format(*mmwr(a))], {"weeks": "mmwr"}),
        (["week_start"], lambda a, b: [a], {}),
        (["Start Date", "End Date"], lambda a, b: [a, b], {}),
        (["date"], lambda a, b: [b], {}),
    ],
    "month": [
        (["date"], lambda a, b: [f"{a:%Y-%m}"], {}),
        (["month"], lambda a, b: [f"{a:%Y%m}"], {}),
        (["when"], lambda a, b: [f"{a:%B %Y}"], {}),
        (["year", "month"], lambda a, b: [a.year, a.month], {}),
        (["date"], lambda a, b: [a], {"dated": "start"}),
        (["date"], lambda a, b: [b], {}),
    ],
}


def periods_of(calendar, random):
    frequency = {"day": "D", "iso": "W-SUN", "mmwr": "W-SAT", "month": "M"}[calendar]
    first = datetime.date(int(random.integers(2019, 2022)), 12, 31) - int(random.integers(3, 30)) * DAY
    return [
        (x.start_time.date(), x.end_time.date()) for x in pd.period_range(first, periods=12, freq=frequency)
    ]


def layouts(titles, cells, values, random):
    """Each with the options that it needs."""
    plain = pd.DataFrame(cells, columns=titles).assign(y=values)
    yield plain.sample(frac=1, random_state=random), {}
    part = np.floor(values * random.random(len(values)))
    long = pd.concat([plain.assign(state="North"), plain.assign(state="South, East", y=values + 7)])
    yield long.sample(frac=1, random_state=random), {"where": {"state": "north"}}
    parts = [plain.assign(sex="f", y=part), plain.assign(sex="m", y=values - part), plain.assign(sex="all")]
    yield pd.concat(parts), {"sum_over": "sex"}
    if (
        len(titles) == 1
        and titles[0] not in ("week_start", "yearweek", "month", "epiweek")
        and "/2" not in str(cells[0][0])[9:]
    ):
        wide = pd.DataFrame(
            [["y", 3, *values], ["z", 4, *part]], columns=["name", "id", *(str(x) for (x,) in cells)]
        )
        yield wide, {}


@pytest.mark.parametrize(("calendar", "form"), [(x, k) for x in FORMS for k in range(len(FORMS[x]))])
def test_any_layout_and_calendar_reads_back(calendar, form, tmp_path):
    titles, written, options = FORMS[calendar][form]
    for seed in range(3):
        random = np.random.default_rng([seed, form])
        periods, values = periods_of(calendar, random), random.integers(0, 900, 12).astype(float)
        for frame, more in layouts(titles, [written(*x) for x in periods], values, random):
            path = tmp_path / ["a.csv", "a.csv.gz", "a.parquet"][seed]
            frame.to_parquet(path) if seed == 2 else frame.to_csv(path, index=False)
            table = compartc.table(path, "y", reading=options | more)
            assert table["date"].tolist() == [last for _, last in periods]
            assert table["y"].tolist() == values.tolist()
            table.save(tmp_path / "clean.csv")
            again = compartc.table(tmp_path / "clean.csv")
            assert (again["date"].tolist(), again["y"].tolist()) == (table["date"].tolist(), values.tolist())


@pytest.mark.parametrize(("calendar", "form"), [(x, k) for x in FORMS for k in range(len(FORMS[x]))])
def test_a_count_is_compared_over_exactly_its_period(calendar, form):
    titles, written, options = FORMS[calendar][form]
    periods = periods_of(calendar, np.random.default_rng(form))
    began, end = np.array([[(x - datetime.date(2019, 1, 1)).days for x in pair] for pair in periods]).T - [
        [1],
        [0],
    ]
    model, counts = compartc.loads(GROWING), 3 * (end**2 - began**2) / 2
    frame = pd.DataFrame([written(*x) for x in periods], columns=titles)
    cases = [(frame.assign(y=counts), {})]
    cases += [(frame.assign(y=np.cumsum(counts)).drop(index=[4, 5]), {"cumulative": "y"})]
    for data, more in cases:
        fit = model.fit(data, "a", reading=options | more, starts=1)
        assert fit.estimates["a"] == pytest.approx(3, rel=1e-8)
        assert_allclose(fit.residuals["residual"], 0, atol=1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_line_lists_running_totals_and_sums_agree_with_pandas(seed, tmp_path):
    random = np.random.default_rng(seed)
    days = pd.Timestamp("2020-12-01") + pd.to_timedelta(random.gamma(3, 9, 150), unit="D")
    cases = pd.DataFrame({"id": range(150), "onset": days.floor("min"), "tested": days.floor("D") + 3 * DAY})
    cases.loc[:6, "onset"] = None
    cases.to_csv(tmp_path / "cases.csv", index=False)
    daily = cases.dropna().resample("D", on="onset").size()
    table = compartc.table(tmp_path / "cases.csv", reading={"count": "onset"})
    assert table.to_pandas().set_index("date")["count"].to_dict() == daily.to_dict()
    assert table.warnings[0].message == "7 of 150 rows have no date, and are not counted"
    totals = daily.cumsum().rename("count").rename_axis("date").to_frame()
    for weeks, rule in (("iso", "W-SUN"), ("mmwr", "W-SAT"), (None, "7D")):
        sources = [(cases, {"count": "onset"}, daily), (totals, {"cumulative": "count"}, daily[1:])]
        for data, options, counts in sources:
            whole = counts.resample(rule).sum(min_count=7).dropna()
            table = compartc.table(data, reading=options | {"sum_every": 7, "weeks": weeks})
            assert table["count"].tolist() == whole.tolist()
            assert table["date"][0] == whole.index[0].date() + 6 * DAY * (weeks is None)


def read(text, *columns, **reading):
    Path("x.csv").write_text(text.replace(" ", "\n"))
    return compartc.table("x.csv", columns, reading=reading)


@pytest.mark.usefixtures("cli")
@pytest.mark.parametrize(
    ("text", "reading", "rows", "words"),
    [
        ("year,week,y 2014,52,1 2014,53,2 2015,1,3", {}, "2014-12-27,1 2015-01-03,2 2015-01-10,3", None),
        ("year,week,y 2014,52,1 2015,1,3", {}, "2014-12-28,1 2015-01-04,3", None),
        ("year,week,y 2019,1,1 2019,2,3", {}, "2019-01-06,1 2019-01-13,3", '"weeks": "mmwr"'),
        ("week,y 2,4 1,3 53,2 52,1", {}, "52,1 53,2 54,3 55,4", "counted on"),
        ("month,y Nov,1 Dec,2 Jan,3", {}, "11,1 12,2 13,3", "counted on"),
        ("week,y 3,1 1,2 2,3", {}, "1,2 2,3 3,1", None),
        ("week,y 1,1 2,2 51,3 52,4", {}, "1,1 2,2 51,3 52,4", "taken to come before"),
        ("week,year,y 1,2019,1 2,2019,2 3,2020,3 4,2020,4", {}, "1,1 2,2 3,3 4,4", None),
        ("date,y 2021-03-01,1 2021-03-08,2", {}, "2021-03-01,1 2021-03-08,2", "Mondays"),
        (
            "date,y 2021-03-01T06:00,1 2021-03-01T18:00,2",
            {},
            "2021-03-01T06:00:00,1 2021-03-01T18:00:00,2",
            None,
        ),
        ("t,y 1,1 2,<5 3,X 4,9", {}, "1,1 2, 3, 4,9", "2 masked cells"),
        ("t,y 1,1 2,5 3,4 4,9", {"cumulative": "y"}, "2,4 3,-1 4,5", "falls 1 time"),
        ("t,s,y 1,a,1 2,a,5 2,b,2 3,b,4", {"cumulative": "y", "sum_over": "s"}, "2,6 3,2", "lack 1 row"),
        ("t,s,y 1,a,1 2,a,5 2,b,90", {"cumulative": "y", "sum_over": "s"}, "2,94", "starts after the others"),
        ("t,s,y 1,a,1 1,b,2 2,a,5 2,b, 3,a,1 3,b,1", {"sum_over": "s"}, "1,3 2, 3,2", "no value in 1 cell"),
        ("t,s,y 1,a,1 1,b,<5 2,a,5 2,b,6 3,a,1 3,b,1", {"sum_over": "s"}, "2,11 3,2", "masked"),
        (
            "t,s,y 1,a,1 1,b,2 1,UK,3 2,a,4 2,b,4 2,UK,8 3,a,1 3,b,0 3,UK,1",
            {"sum_over": "s"},
            "1,3 2,8 3,1",
            "`UK` are left out",
        ),
        ("t,s,y 1,a,1 1,b,2 1,c,4", {"where": {"s": ["a", "c"]}, "sum_over": "s"}, "1,5", None),
        (
            "date,y 2021-03-01,1 2021-03-02,2 2021-03-05,7",
            {"cumulative": "y"},
            "2021-03-02,2021-03-02,1 2021-03-05,2021-03-03,5",
            None,
        ),
        (
            "id,m 1,2020-11 2,2021-01 3,2021-01",
            {"count": "m"},
            "2020-11-30,1 2020-12-31,0 2021-01-31,2",
            None,
        ),
        ("t,y 1,1 2,2", {"weeks": "iso"}, "1,1 2,2", "has no effect"),
        ("t,y (d),(cases) 1,1 2,2", {}, "1,1 2,2", None),
    ],
)
def test_what_is_read_and_said(text, reading, rows, words):
    (table := read(text, **reading)).save("clean.csv")
    assert Path("clean.csv").read_text().split()[1:] == rows.split()
    told = "\n".join(map(str, table.warnings))
    assert words in told if words else not told


@pytest.mark.usefixtures("cli")
@pytest.mark.parametrize(
    ("text", "reading", "words"),
    [
        ("week,y 2014-W52,1 2014-W53,2", {}, '"weeks": "mmwr"'),
        ("year,week,y 2019,53,1", {}, "2019 has no ISO week 53"),
        ("date,y 202101,1 202102,2", {}, "a week or a month"),
        ("date,y 2021-W01,1 2021-01-12,2", {}, "not all of one kind"),
        ("day,month,year,y 30,2,2021,1", {}, "has no day 30"),
        ("t,s,y 1,North,1", {"where": "s=Nrth"}, "did you mean `North`"),
        ("t,s,y 1,a,1", {"where": "s"}, "COLUMN=VALUE"),
        ("t,y 1,1 2,2", {"sum_over": "y"}, "no column of numbers"),
        ("week,y 2021-W01,1 2021-W02,2", {"sum_every": 10}, "each row covers 7"),
        ("t,y 1,1 2,2", {"sum_every": 7}, "no whole period"),
        ("t,y 1,1 2,2", {"sum_every": 0}, "number of days"),
        ("id,date,age 1,2021-01-01,30 2,2021-01-01,41 3,2021-01-02,7", {}, '"count": "date"'),
        ("id,date 1,2021-01-01 2,soon", {"count": "date"}, "`soon` is not a time"),
        ("s,1/22/20,1/23/20 a,1,2", {"count": "s"}, "does not apply"),
    ],
)
def test_what_is_refused(text, reading, words):
    assert words in str(failure_of(read, text, **reading))


@pytest.mark.parametrize("packed", [False, True])
def test_a_long_file_is_filtered_as_a_short_one(tmp_path, packed):
    rows = [
        f'{t},"{s}",{t},"a\nnote"'
        for t, s in itertools.product(range(900), ["Nord", "Süd", " süd"[:1] + "Ost"])
    ]
    path = tmp_path / "x.csv"

    def filtered(rows, encoding="cp1252"):
        data = "\r\n".join(["t,state,y,note", *rows]).encode(encoding)
        path.write_bytes(gzip.compress(data) if packed else data)
        return compartc.table(path, reading={"where": {"state": "SÜD"}})

    assert filtered(rows)["y"].tolist() == filtered(rows, "utf-16")["y"].tolist() == list(range(900))
    assert failure_of(filtered, [*rows, "900,far,Süd,1,"[:-1] + ",x"]).place.line == 2 * len(rows) + 2
    assert "quote" in failure_of(filtered, [*rows, '900,"Nord,1', *["901,Süd,1,"] * 9]).message
    if packed:
        path.write_bytes(path.read_bytes()[:-300])
        assert failure_of(compartc.table, path).code == "E501"


@pytest.mark.parametrize(
    ("options", "expected"),
    [("", [1, 1, 8, 8]), (', "sum-every=14"', [9, 9, 9, 9]), (', "cumulative=y"', [7, 7, 7, 7])],
)
def test_an_input_holds_over_its_period(tmp_path, options, expected):
    (tmp_path / "x.csv").write_text("week,s,y\n2021-W01,a,1\n2021-W01,b,X\n2021-W02,a,8\n")
    spec = (
        "time 0 to 13 from 2021-01-04\ncompartments X = "
        f'1\ninput u = read("x.csv", "y", "where=s=a"{options})'
    )
    assert (
        compartc.loads(spec + "\noutput u", folder=tmp_path).simulate()["u"][[0, 6, 7, 13]].tolist()
        == expected
    )


def test_workbooks():
    assert np.isnan(compartc.table(TABLES / "blank.xlsx")["u"]).tolist() == [False, False, True, False, False]
    assert str(compartc.table(TABLES / "serial1904.xlsx")["date"][0]) == "2020-03-01"
    spec = 'index age = child, adult\nindex sex = f, m\nparam n[age, sex] = read("merged.xlsx", "value")'
    model = compartc.loads(spec + "\ncompartments X = sum(n)", folder=TABLES)
    assert model.parameters["n"].tolist() == [[1, 2], [3, 4]]


def test_the_command(cli):
    options = "--where", "Country/Region=Aland", "--cumulative", "cases", "--until", "2021-03-23"
    code, out, err = cli("table", TABLES / "wide_jhu.csv", *options, "--plot", "a.png")
    assert (code, out) == (0, "date,cases\n2021-03-22,460\n2021-03-23,507\n")
    assert "Layout:   wide" in err
    assert Path("a.png").stat().st_size > 5000
    assert '`--count "Date of symptom onset"`' in cli("table", TABLES / "linelist.csv")[2]


@pytest.mark.parametrize("frequency", ["Q", "Y"])
def test_quarters_and_years_end_where_the_calendar_does(frequency):
    periods = pd.period_range("2016-01-01", periods=5, freq=frequency).delete(2)
    table = compartc.table({"date": periods.start_time, "y": [1, 2, 3, 4]}, reading={"dated": "start"})
    assert table["date"].tolist() == periods.end_time.date.tolist()


@pytest.mark.parametrize(
    ("until", "rows"),
    [
        ("2019-01-03", 12),
        (datetime.date(2019, 1, 3), 12),
        (np.datetime64("2019-01-03"), 12),
        (datetime.datetime(2019, 1, 3, 12), 11),
        (pd.Timestamp("2019-01-03 00:00"), 9),
        ("2019-01-03T12:00:00", 11),
        ("2019-01-03 06:00", 10),
    ],
)
def test_a_last_date_takes_in_its_whole_day(until, rows):
    frame = pd.DataFrame({"date": pd.date_range("2019-01-01", periods=20, freq="6h"), "y": range(1, 21)})
    model = compartc.loads(GROWING.replace("incidence(arrival)", "X"))
    assert len(compartc.table(frame, until=until)["y"]) == rows
    assert compartc.growth(frame, "y", until=until).observations == rows
    # X = a t^2 / 2, so least squares has a closed form.
    x, y = (np.arange(rows) / 4) ** 2 / 2, np.arange(1, rows + 1)
    fit = model.fit(frame, estimate=["a"], until=until, starts=1)
    assert fit.estimates["a"] == pytest.approx(x @ y / (x @ x), rel=1e-5)


def test_a_last_date_may_lack_its_dashes_but_is_no_week():
    frame = pd.DataFrame({"date": pd.date_range("2019-01-01", periods=40, freq="6h"), "y": range(40)})
    assert len(compartc.table(frame, until="20190103")["y"]) == 12
    with pytest.raises(compartc.CompartcError, match="not a time of this table"):
        compartc.table(frame, until="2019-W02")
