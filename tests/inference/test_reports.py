"""What lies between infection and a report: delays, weekdays and several tables, under each likelihood."""

import functools
import json
from pathlib import Path

import numpy as np
import pytest
from scipy import integrate, stats
from support import diagnostics, failure_of

import compartc

MODEL = """
time 0 to 70 from 2024-01-01
compartments S = 1e6 - 200, I = 200, R
param beta = 0.4, to_death = 14 in [1, 40]
S -> I : beta * S * I / 1e6 as infection
I -> R @ 0.2
"""
OBSERVED = """
observe cases ~ poisson(0.1 * delay(incidence(infection), gamma(mean=5, sd=2))) with weekdays
observe admissions ~ poisson(0.02 * delay(incidence(infection), lognormal(mean=9, sd=4)))
observe deaths ~ poisson(0.005 * delay(incidence(infection), gamma(mean=to_death, sd=5)))
"""
FACTORS = np.array([1.5, 1.2, 1.1, 1.0, 1.0, 0.7, 0.5])
NAMES = [f"cases_{day}day" for day in ("mon", "tues", "wednes", "thurs", "fri", "satur", "sun")]
TRUTH = dict(zip(NAMES, FACTORS.tolist(), strict=True))
DAYS = np.arange(1, 71)
DATES = np.datetime64("2024-01-01") + DAYS


@functools.cache
def means():
    """The expected daily counts of each series, by SciPy alone."""

    def rhs(_, y):
        return [-0.4 * y[0] * y[1] / 1e6, 0.4 * y[0] * y[1] / 1e6 - 0.2 * y[1]]

    edges = np.linspace(0, 70, 7001)
    susceptible = integrate.solve_ivp(rhs, (0, 70), [1e6 - 200, 200], "DOP853", edges, rtol=1e-11).y[0]

    def delayed(delay):
        shares = delay.cdf(edges[1:] - 0.005)
        return np.diff(np.convolve(-np.diff(susceptible), shares)[100 * DAYS - 1], prepend=0)

    variance = np.log1p((4 / 9) ** 2)
    weekdays = np.array([date.weekday() for date in DATES.tolist()])
    return {
        "cases": 0.1 * delayed(stats.gamma(6.25, scale=0.8)) * FACTORS[weekdays],
        "admissions": 0.02 * delayed(stats.lognorm(np.sqrt(variance), scale=9 * np.exp(-variance / 2))),
        "deaths": 0.005 * delayed(stats.gamma(3.6**2, scale=25 / 18)),
    }


@functools.cache
def counts():
    generator = np.random.default_rng(4)
    return {name: generator.poisson(mean) for name, mean in means().items()}


def write(name, header, *columns):
    rows = (",".join(map(str, row)) for row in zip(*columns, strict=True))
    Path(name).write_text("\n".join([header, *rows]) + "\n")
    return name


@pytest.fixture
def files(tmp_path, monkeypatch):
    """Daily cases; weekly admissions with other dates; and running totals of deaths that end sooner."""
    monkeypatch.chdir(tmp_path)
    Path("m.comp").write_text(MODEL + OBSERVED)
    weekly = counts()["admissions"].reshape(-1, 7).sum(axis=1)
    week_ends = [f"{x:%d %b %Y}" for x in DATES[6::7].tolist()]
    return [
        write("cases.csv", "date,cases", DATES, counts()["cases"]),
        write("admissions.csv", "admissions,date", weekly, week_ends),
        write("deaths.csv", "day,total", DATES[:66], counts()["deaths"].cumsum()[:66]),
    ]


READ = {"columns": {"deaths": "total"}, "reading": {"cumulative": "total"}}


def test_a_fit_to_three_files_recovers_a_delay_and_the_weekdays(files, cli):
    options = [
        "--column",
        "deaths=total",
        "--cumulative",
        "total",
        "--estimate",
        "beta,to_death",
        "--starts",
        1,
    ]
    code, _, err = cli("fit", "m.comp", *files, *options, "-o", "fit.json")
    assert code == 0 and err.count("warning") == 1 and "--> admissions.csv" in err  # how weeks are dated
    fit = json.loads(Path("fit.json").read_text())
    assert fit["series"] == {"cases": "cases", "admissions": "admissions", "deaths": "total"}
    assert fit["estimates"]["to_death"] == pytest.approx(18, abs=0.4)
    assert fit["estimates"]["beta"] == pytest.approx(0.4, rel=1e-3)
    assert list(fit["weekdays"]) == NAMES and len(fit["estimates"]) == 8
    found = np.array([[x["value"], *x["interval"]] for x in fit["weekdays"].values()])
    assert found[:, 0].mean() == pytest.approx(1) and found[:, 0] == pytest.approx(FACTORS, abs=0.03)
    # A day's share of all cases is about binomial.
    errors = 7 * np.sqrt(FACTORS / 7 * (1 - FACTORS / 7) / counts()["cases"].sum())
    assert found[:, 2] - found[:, 1] == pytest.approx(2 * 1.96 * errors, rel=0.05)

    again = compartc.load("m.comp").fit(files, "beta", "fit.json", starts=1, **READ)
    assert again.log_likelihood == pytest.approx(fit["log_likelihood"], abs=1e-5)


@pytest.mark.parametrize("least_squares", [False, True])
def test_the_factors_are_right_for_periods_of_several_days(least_squares):
    model = compartc.loads(MODEL + OBSERVED)
    data = {"date": DATES[2:69:3], "cases": means()["cases"][:69].reshape(-1, 3).sum(axis=1)}
    fit = model.fit(data, starts=1, least_squares=least_squares)
    assert fit.estimates == pytest.approx({x: TRUTH[x] for x in NAMES if x != NAMES[2]}, rel=1e-4)


def test_reports_of_infections_from_before_the_start_are_warned_of():
    late = MODEL.replace("2024-01-01", "2024-01-21").replace("200", "10_000")
    fit = compartc.loads(late + OBSERVED).fit(
        {"date": DATES[20:], "deaths": counts()["deaths"][20:] + 1}, "beta"
    )
    assert any("before the spec's start" in x.message for x in fit.warnings)


@pytest.mark.slow
def test_a_day_without_reports_has_the_factor_0_and_strata_share_the_factors():
    model = compartc.loads("""
    time 0 to 28 from 2024-01-01
    index age = young, old
    compartments A[age]
    -> A[a] : 100 * a as arrival
    observe cases[a] ~ poisson(incidence(arrival[a])) with weekdays
    observe tests ~ binomial(1000, 0.1) with weekdays
    """)
    week = np.tile(np.roll([2, 1, 1, 1, 1, 1, 0], -1), 4)
    data = {
        "date": DATES[:28],
        "cases[young]": 100 * week,
        "cases[old]": 200 * week,
        "tests": 100 * week[::-1],
    }
    found = model.fit(data, starts=1).estimates
    assert len(found) == 12 and found["cases_sunday"] == pytest.approx(0, abs=1e-6)
    assert (found["cases_monday"], found["tests_tuesday"]) == pytest.approx((2, 2), rel=1e-4)


@pytest.mark.parametrize("options", [{"method": "binomial", "dt": 1 / 64}, {"method": "tau", "rtol": 0.003}])
def test_a_filter_in_a_large_population_has_the_likelihood_of_the_equations(options):
    large = MODEL.replace("1e6", "1e12").replace("200", "2e8")
    observed = OBSERVED.replace("0.1 *", "1e-7 *").replace("0.02 *", "2e-8 *").replace("0.005 *", "5e-9 *")
    fixed = "observe known ~ poisson(1e-7 * delay(I, 3) + 1e-7 * delay(incidence(infection), 2))"
    model = compartc.loads(large + observed + fixed)
    run = compartc.loads(MODEL + "output fresh = incidence(infection)").simulate(backend="numpy")
    known = 0.1 * (run["I"][np.maximum(DAYS - 3, 0)] + run["fresh"][np.maximum(DAYS - 2, 0)])
    expected = {name: x[:14] for name, x in (means() | {"known": known}).items()}
    data = {name: np.rint(x) for name, x in expected.items()}
    given = TRUTH | {"to_death": 18}
    result = model.filter(
        {"date": DATES[:14]} | data, given, particles=2, threads=1, backend="numpy", **options
    )
    exact = sum(stats.poisson.logpmf(data[x], expected[x]).sum() for x in data)
    assert result.log_likelihood == pytest.approx(exact, abs=0.15)


@pytest.mark.slow
def test_particles_carry_their_own_past():
    """Arrivals are Poisson, so a count that is thinned after a fixed delay is too."""
    model = compartc.loads("""
    compartments A
    -> A : 6 as arrival
    observe early ~ binomial(incidence(arrival), 0.7)
    observe late ~ binomial(delay(incidence(arrival), 2), 0.9)
    """)
    early, late = np.array([1, 8, 3, 7, 2, 5]), np.array([2, 10, 3, 9, 4, 5])
    data = [{"t": np.arange(1, 7), "early": early}, {"t": np.arange(3, 9), "late": late}]
    n = np.arange(40)[:, None]
    joint = stats.poisson.pmf(n, 6) * stats.binom.pmf(early, n, 0.7) * stats.binom.pmf(late, n, 0.9)
    result = model.filter(data, method="ssa", particles=4000, threads=1)
    assert result.log_likelihood == pytest.approx(np.log(joint.sum(axis=0)).sum(), abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("observed", "options", "is_warned"),
    [
        ("binomial(delay(incidence(arrival), gamma(mean=2, sd=1)), 0.5)", {}, True),
        ("betabinomial(late, 0.5, 9)", {}, True),
        ("binomial(delay(incidence(arrival), 1.5), 0.5)", {"dt": 1}, True),
        ("binomial(delay(incidence(arrival), 1.5), 0.5)", {}, False),
        ("poisson(0.5 * late)", {}, False),
    ],
)
def test_particles_warn_of_trials_that_are_the_mean_of_a_delayed_count(observed, options, is_warned):
    model = compartc.loads(f"""
    compartments A
    -> A : 6 as arrival
    output late = delay(incidence(arrival), 1.6)
    observe y ~ {observed}
    """)
    result = model.filter({"t": [5, 6, 7], "y": [3, 2, 3]}, particles=100, threads=1, **options)
    assert any(x.code == "W619" and "trials" in x.message for x in result.warnings) == is_warned


@pytest.mark.slow
def test_a_forecast_from_several_files_has_the_weekdays(files):
    model = compartc.load("m.comp")
    options = {"ahead": 7, "until": 56, "samples": 400, "starts": 1, "backtest": True, "origins": 1}
    forecast = model.forecast(files, ["beta", "to_death"], **options, **READ)
    is_median = (np.asarray(forecast["output_type_id"], float) == 0.5) & (forecast["target"] == "cases")
    assert forecast["value"][is_median] == pytest.approx(means()["cases"][56:63], rel=0.04)
    assert [x for x in forecast.posterior.summary if x in NAMES] == NAMES
    assert forecast.posterior.summary["cases_wednesday"]["mean"] == pytest.approx(1.1, abs=0.03)
    assert {"cases", "admissions", "deaths"} <= forecast.scores.keys()


@pytest.mark.slow
def test_a_particle_fit_estimates_the_weekdays():
    model = compartc.loads("""
    time 0 to 28 from 2024-01-01
    compartments A
    -> A : 10_000 as arrival
    observe cases ~ poisson(0.01 * delay(incidence(arrival), 1)) with weekdays
    """)
    data = {"date": DATES[1:29], "cases": np.tile(np.roll(100 * FACTORS, -2), 4).round()}
    found = model.fit(data, method="binomial", particles=20, starts=1, threads=1).weekdays
    assert [x["value"] for x in found.values()] == pytest.approx(FACTORS, abs=0.03)
    assert np.ptp(found["cases_wednesday"]["interval"]) == pytest.approx(0.189, rel=0.25)


NOISY = MODEL.replace("beta * S", "beta * exp(u) * S") + "noise u ~ ou(1e-7, 14)\n"
KALMAN = {"filter": "kalman", "backend": "numpy", "dt": 0.25}


def test_a_kalman_filter_takes_delays_as_stages_and_weekdays_over_several_days():
    data = [
        {"date": DATES[2:30:3], "cases": means()["cases"][:30].reshape(-1, 3).sum(axis=1).round()},
        {"date": DATES[6:28:7], "admissions": means()["admissions"][:28].reshape(-1, 7).sum(axis=1).round()},
    ]
    result = compartc.loads(NOISY + OBSERVED).filter(data, TRUTH, **KALMAN)
    predicted, observed = result.residuals["predicted"], result.residuals["observed"]
    assert predicted == pytest.approx(observed, rel=0.03, abs=1.5)
    assert [x.place.line for x in result.warnings if x.code == "W619"] == [9, 10]


@pytest.mark.slow
def test_a_kalman_fit_and_forecast_estimate_a_delay_and_the_weekdays():
    observed = (
        "observe cases ~ poisson(0.1 * delay(incidence(infection), gamma(mean=to_death, sd=2))) with weekdays"
    )
    model = compartc.loads(NOISY.replace("to_death = 14", "to_death = 4.5") + observed)
    data = {"date": DATES[:49], "cases": counts()["cases"][:49]}
    options = {"filter": "kalman", "starts": 1, "threads": 1}
    fit = model.fit(data, "to_death", **options)
    assert fit.estimates["to_death"] == pytest.approx(5, abs=0.1)
    assert [x["value"] for x in fit.weekdays.values()] == pytest.approx(FACTORS, abs=0.04)
    error = 7 * np.sqrt(1.1 / 7 * (1 - 1.1 / 7) / data["cases"].sum())
    assert np.ptp(fit.weekdays["cases_wednesday"]["interval"]) == pytest.approx(2 * 1.96 * error, rel=0.15)
    forecast = model.forecast(data, "to_death", ahead=7, samples=300, **options)
    medians = forecast["value"][np.asarray(forecast["output_type_id"], float) == 0.5]
    assert medians == pytest.approx(means()["cases"][49:56], rel=0.05)


def test_the_stages_of_a_gamma_with_a_whole_shape_are_exact_in_each_stratum():
    text = """
    time 0 to 12
    index age = young, old
    compartments A[age] = 1e4
    param lag[age] = [2, 4]
    noise u ~ ou(1e-7, 5)
    A[a] -> A[a + 1] @ 0.1 * exp(u) as move
    A[a] -> @ 0.05 * a as exit
    let late[a in age] = delay((1 + t / 10) * incidence(exit[a]), gamma(mean=lag[a], shape=3))
    output shown[a in age] = late[a], moved = delay(delay(cumulative(move), exponential(1)), gamma(2, 1))
    observe y[a] ~ normal(late[a], 10)
    """
    run = compartc.loads(text.replace("noise u ~ ou(1e-7, 5)", "param u = 0")).simulate(backend="numpy")
    data = {"t": run.t[1:], "y[young]": run["shown"][1:, 0], "y[old]": run["shown"][1:, 1]}
    result = compartc.loads(text).filter(data, **KALMAN)
    assert not result.warnings
    assert result.log_likelihood == pytest.approx(24 * stats.norm.logpdf(0, scale=10), abs=0.01)
    assert result["shown[old]"] == pytest.approx(run["shown"][1:, 1], abs=0.5)
    assert result["moved"] == pytest.approx(run["moved"][1:], abs=0.5)


@pytest.mark.parametrize(
    ("delay", "code"), [("3", "E408"), ("uniform(3, 4)", "E607"), ("gamma(0.5, 1)", "E607")]
)
def test_a_kalman_filter_refuses_a_delay_that_no_chain_has(delay, code):
    model = compartc.loads(NOISY + f"observe cases ~ poisson(delay(incidence(infection), {delay}))")
    fault = failure_of(model.filter, {"date": DATES, "cases": DAYS}, **KALMAN)
    assert fault.code == code and f"`delay(incidence(infection), {delay})`" in fault.message


def test_weekdays_that_cannot_be_told_are_refused(files):
    model = compartc.load("m.comp")
    fault = failure_of(model.fit, files[0], "beta", reading={"sum_every": 7})
    assert fault.code == "E219" and "whole weeks" in fault.message and fault.place.file == "m.comp"
    assert "same days" in failure_of(model.fit, {"date": DATES[::7], "cases": DAYS[:10]}, period=1).message
    assert failure_of(model.fit, files[0], params={"cases_wednesday": 2}).code == "E219"
    for text, code in [
        (MODEL.replace(" from 2024-01-01", "") + OBSERVED, "E219"),
        (MODEL + OBSERVED + "param cases_sunday = 1", "E219"),
        (MODEL + OBSERVED.replace("weekdays", "weekends"), "E102"),
    ]:
        assert [x.code for x in diagnostics(text) if x.severity == "error"] == [code]


def test_each_error_names_its_own_table(files):
    fit = functools.partial(compartc.load("m.comp").fit, estimate="beta")
    assert "`deaths.csv` has no column" in failure_of(fit, files).message
    write("bad.csv", "date,deaths", DATES[:3], [1, "many", 3])
    assert failure_of(fit, [files[0], "bad.csv"]).place.file == "bad.csv"
    write("late.csv", "date,deaths", DATES[60:], DAYS[60:])
    assert "with `late.csv`, no row is left" in failure_of(fit, [files[0], "late.csv"], until=30).message
    assert "`<data 2>`" in failure_of(fit, [files[0], {"date": DATES, "other": DAYS}]).message
    assert "none of `cases.csv`" in failure_of(fit, files[:2], reading={"cumulative": "totl"}).message
    assert "none of `cases.csv`" in failure_of(fit, files[:2], columns={"deaths": "dead"}).message
    write("more.csv", "date,cases", DATES, DAYS)
    fault = failure_of(fit, [files[0], "more.csv"])
    assert fault.code == "E608" and "cases.csv:cases" in fault.hint
    assert (
        failure_of(fit, []).code == failure_of(compartc.load("m.comp").estimate, files, "beta").code == "E505"
    )


def test_a_header_that_several_tables_have_is_told_by_the_file(files):
    model = compartc.load("m.comp")
    write("deaths.csv", "date,n", DATES, counts()["deaths"])
    write("hospital.csv", "date,n", DATES[:30], counts()["admissions"][:30])
    tables = ["deaths.csv", "hospital.csv"]
    assert failure_of(model.fit, tables, "beta", columns={"admissions": "n"}).code == "E608"
    fit = model.fit(tables, "to_death", columns={"deaths": "n", "admissions": "hospital.csv:n"}, starts=1)
    series = fit.residuals["series"]
    assert ((series == "deaths").sum(), (series == "admissions").sum()) == (70, 30)
    assert list(fit.estimates) == ["to_death"]


@pytest.mark.slow
def test_a_backtest_reads_no_later_row_of_a_table_without_versions():
    model = compartc.loads(MODEL + OBSERVED.replace(" with weekdays", ""))
    rows = [
        (DATES[last], DATES[k], counts()["admissions"][k]) for last in (27, 34, 41) for k in range(last + 1)
    ]
    versions = dict(zip(["as_of", "date", "admissions"], map(np.array, zip(*rows, strict=True)), strict=True))
    medians = []
    for factor in (1, 3):
        deaths = {"date": DATES[:42], "deaths": counts()["deaths"][:42] * np.where(DAYS[:42] > 35, factor, 1)}
        options = {"ahead": 7, "backtest": True, "origins": 1, "samples": 200, "starts": 1}
        backtest = model.forecast([versions, deaths], "to_death", **options).backtest
        medians.append(backtest["median"][backtest["target"] == "deaths"])
    assert medians[0] == pytest.approx(means()["deaths"][35:42], rel=0.15)
    assert list(medians[0]) == list(medians[1])


@pytest.mark.slow
def test_a_fit_with_a_varying_parameter_has_all_seven_factors():
    data = {"date": DATES[:42], "cases": counts()["cases"][:42]}
    fit = compartc.loads(MODEL + OBSERVED).fit(data, varying="beta", every=21, starts=1).to_dict()
    assert [x["value"] for x in fit["weekdays"].values()] == pytest.approx(FACTORS, abs=0.04)
    low, high = fit["weekdays"]["cases_wednesday"]["interval"]
    assert 1.0 < low < 1.1 < high < 1.2


def test_no_result_replaces_any_of_the_tables(files, cli):
    code, _, err = cli("fit", "m.comp", *files, "--estimate", "beta", "-o", files[1])
    assert code == 1 and "admissions.csv" in err
