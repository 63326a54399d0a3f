"""Files as they are published fit as tables that pandas has cleaned."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import FAULTS, failure_of, outside

import compartc

TABLES = FAULTS / "tables"
WAVE = """
time 0 to 300 from {}
param N = 1e6, I0 = 100, beta = 0.4, k = 5
compartments S = N, I = I0
S -> I @ beta * I / N as infection
I -> @ 0.2
observe y ~ negbin(incidence(infection), k)
"""
BY_AGE = """
time 0 to 300 from 2020-09-06
index age = "0-59", "60-79", "80+"
param p[age] = 0.01, r = 0.05
compartments X[age], Y = 1000
-> Y : r * Y * (1 - Y / 1e5)
-> X[a] : p[a] * Y as death
observe y[a] ~ poisson(incidence(death[a]))
"""
P = ["p[0-59]", "p[60-79]", "p[80+]"]


def influenza(path):
    frame = pd.read_csv(path, skiprows=1)
    return pd.DataFrame(
        {"date": pd.date_range("1997-10-04", periods=len(frame), freq="7D"), "y": frame["ILITOTAL"]}
    )


def germany(path):
    frame = pd.read_csv(path).pivot(index="Datum", columns="Altersgruppe", values="Todesfaelle")
    young = frame[["00-04", "05-14", "15-34", "35-59"]].sum(axis=1)
    days = pd.to_datetime(frame.index + "-7", format="%G-W%V-%u")
    return pd.DataFrame({"date": days, "y[0-59]": young, "y[60-79]": frame["60-79"], "y[80+]": frame["80+"]})


def italy(path):
    frame = pd.read_csv(path)
    return pd.DataFrame({"date": frame["data"].str[:10], "y": frame["deceduti"].diff()})


def france(path):
    frame = pd.read_csv(path)
    new = frame[frame["Country"] == "France"].iloc[:, 4:].sum().diff()
    return pd.DataFrame({"date": pd.to_datetime(new.index, format="%m/%d/%y"), "y": new})


@pytest.mark.parametrize(
    ("name", "clean", "spec", "options", "span"),
    [
        ("ILINet", influenza, WAVE.format("2014-09-01"), "--column y=ILITOTAL", "2014-10-01 2015-03-01"),
        ("rki_deaths_age", germany, BY_AGE, "--column y=Todesfaelle", "2020-09-07 2021-01-03"),
        ("dpc_nazionale", italy, WAVE.format("2020-02-01"), "--column y=deceduti --cumulative deceduti", ""),
        (
            "jhu_confirmed_global",
            france,
            WAVE.format("2020-02-01"),
            "--where Country=France --sum-over Province --cumulative y",
            "2020-02-25 2020-03-27",
        ),
    ],
    ids=["ILINet", "RKI", "DPC", "JHU"],
)
def test_a_real_file_goes_into_a_fit(cli, tmp_path, name, clean, spec, options, span):
    (tmp_path / "m.comp").write_text(spec)
    clean(path := outside(f"data/{name}.csv")).to_csv(tmp_path / "clean.csv", index=False)
    common = ["--estimate", ",".join([*P, "r"]) if spec == BY_AGE else "N,I0,beta", "--starts", "2"]
    common += [x for pair in zip(["--from", "--until"], span.split(), strict=False) for x in pair]
    found, expected = (
        cli("fit", "m.comp", path, *options.split(), *common),
        cli("fit", "m.comp", "clean.csv", *common),
    )
    assert found[0] == expected[0] == 0
    assert_allclose(*(pd.read_csv(io.StringIO(x[1]), index_col=0) for x in (found, expected)), rtol=1e-9)


@pytest.mark.parametrize(
    ("name", "column", "reading", "day", "value"),
    [
        ("ILINet", "ILITOTAL", {}, "2015-01-03", 36891),
        ("rki_deaths_age", "Todesfaelle", {"where": "Altersgruppe=80+"}, "2021-01-03", 3227),
        ("dpc_nazionale", "deceduti", {"cumulative": "deceduti"}, "2020-02-25", 3),
        ("jhu_confirmed_global", "Italy", {}, "2020-03-27", 86498),
    ],
)
def test_published_values(name, column, reading, day, value):
    table = compartc.table(outside(f"data/{name}.csv"), column, since=day, until=day, reading=reading)
    assert table[column].tolist() == [value]


@pytest.mark.parametrize(
    ("spec", "data", "reading", "beta", "words"),
    [
        ("sir", "time_of_day", {}, 0.3, None),
        ("sir", "cumulative", {}, 0.3445, "looks cumulative"),
        ("sir", "cumulative", {"cumulative": "cases"}, 0.3, None),
        ("sir", "negative_correction", {}, 0.3, "1 negative count"),
        ("sir", "long_regions", {"where": "state=North"}, 0.3, None),
        ("sir", "wide_jhu", {"where": "Country/Region=Aland", "cumulative": "value"}, 0.3, None),
        ("weekly", "week_wraps", {}, 1.2, "counted on"),
        ("weekly", "year_week", {}, 1.2, "weeks of 2017"),
        ("monthly", "month_start", {}, 0.14, '"dated": "end"'),
        ("monthly", "month_label", {}, 0.14, None),
    ],
)
def test_small_files(spec, data, reading, beta, words):
    names = ["beta", "I0", *["rho"] * (spec == "monthly")]
    fit = compartc.load(TABLES / f"{spec}.comp").fit(TABLES / f"{data}.csv", names, reading=reading)
    assert fit.estimates["beta"] == pytest.approx(beta, rel=1e-3)
    told = "\n".join(map(str, fit.warnings))
    assert words in told if words else not told


def test_rising_counts_are_told_from_running_totals():
    model, flagged = compartc.load(TABLES / "sir.comp"), {False: 0, True: 0}
    means = -np.diff(model.simulate(until=35)["S"])[19:]
    for seed in range(20):
        counts = np.random.default_rng(seed).poisson(means)
        for is_running in flagged:
            data = {"t": 20 + np.arange(16), "cases": counts.cumsum() if is_running else counts}
            fit = model.fit(data, ["beta", "I0"], starts=1)
            flagged[is_running] += any("looks cumulative" in x.message for x in fit.warnings)
    assert flagged[True] == 20
    assert flagged[False] <= 2


def test_a_column_of_labels_fills_the_strata():
    model, long = compartc.load(TABLES / "strata.comp"), pd.read_csv(TABLES / "long_strata.csv")
    wide = long.pivot(index="date", columns="age", values="deaths").rename(columns="deaths[{}]".format)
    expected = model.fit(wide, ["p[young]", "p[old]"]).estimates
    cases = long.loc[long.index.repeat(long["deaths"]), ["date", "age"]]
    weeks = cases.assign(date=pd.to_datetime(cases["date"]).dt.strftime("%G-W%V"))
    assert model.fit(long, ["p[young]", "p[old]"]).estimates == expected
    assert model.fit(long.rename(columns={"age": "group"}), ["p[young]", "p[old]"]).estimates == expected
    assert model.fit(weeks, ["p[young]", "p[old]"], reading={"count": "date"}).estimates == expected
    twice = long.assign(other=long["age"]).rename(columns={"age": "group"})
    assert "could each hold" in failure_of(model.fit, twice, ["p[young]", "p[old]"]).message
    assert model.fit(twice, ["p[young]", "p[old]"], columns={"age": "other"}).estimates == expected
    assert "no label for `eld`" in str(model.fit(long.replace("old", "eld"), "p[young]").warnings)


def test_least_squares_on_bands_from_a_long_table():
    model = compartc.loads(BY_AGE.rpartition("observe")[0])
    run = model.simulate({"p": [0.1, 0.2, 0.3]}, until=9)
    shares = {"00-29": (0, 0.25), "30-59": (0, 0.75), "60-79": (1, 1), "80+": (2, 1)}
    long = pd.concat(
        pd.DataFrame({"t": run.t, "band": x, "X": run["X"][:, k] * w}) for x, (k, w) in shares.items()
    )
    assert_allclose(list(model.fit(long, P).estimates.values()), [0.1, 0.2, 0.3], rtol=1e-6)


def test_only_counts_are_summed():
    model = compartc.loads(
        (TABLES / "sir.comp").read_text() + "observe beds ~ poisson(I)\noutput y = incidence(infection)"
    )
    run = model.simulate({"beta": 0.3}, until=30)
    data = {"date": run.dates[1:], "cases": run["y"][1:], "beds": run["I"][1:]}
    fit = model.fit(data, "beta", reading={"sum_every": 7})
    assert fit.estimates["beta"] == pytest.approx(0.3)
    assert len(fit.residuals) == 4 + 30
    del data["cases"]
    assert (
        "no series is an `incidence`" in failure_of(model.fit, data, "beta", reading={"sum_every": 7}).message
    )


def test_growth_and_ttest_read_alike():
    assert compartc.growth(TABLES / "time_of_day.csv", "cases", until="2021-03-25").observations == 5
    assert compartc.growth(TABLES / "iso_week.csv", "cases").growth_rate == pytest.approx(0.2 / 7, rel=2e-3)
    found = compartc.ttest(TABLES / "cumulative.csv", "cases", 0, reading={"cumulative": "cases"})
    assert found.means[0] == pytest.approx(pd.read_csv(TABLES / "cumulative.csv")["cases"].diff().mean())
