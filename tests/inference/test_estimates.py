import handwritten
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import failure_of, read_csv

import compartc


def daily(betas, alphas, rho):
    rows = [np.array(handwritten.PPKM_START, float)]
    for beta, alpha, occupancy in zip(betas, alphas, rho, strict=True):
        rows.append(rows[-1] + handwritten.ppkm_rates(rows[-1], beta, alpha, occupancy))
    return {"t": np.arange(len(rho)), **dict(zip("SIR", np.transpose(rows[:-1]), strict=True)), "beds": rho}


def test_rolling_estimates_and_levels(tmp_path):
    late = np.arange(60) >= 30
    data = daily(np.where(late, 0.012, 0.03), np.where(late, 0.2, 0.1), np.linspace(0.5, 0.05, 60))
    found = compartc.load("ppkm_daily").estimate(data, ["alpha", "beta"], columns={"rho": "beds"}, window=10)
    assert found["t"].tolist() == list(range(10, 60))
    for rows, alpha, beta in ((found["t"] <= 30, 0.1, 0.03), (found["t"] >= 40, 0.2, 0.012)):
        assert_allclose(
            np.transpose([found["alpha"], found["beta"]])[rows], [[alpha, beta]] * rows.sum(), rtol=1e-6
        )
        share = (data["S"] / (data["S"] + data["I"] + data["R"]))[10:][rows]
        r0 = beta * 607.6997968 / ((0.0000421496 + 0.35 * 607.6997968) * (0.0000421496 + 0.06 + alpha))
        assert_allclose(found["Reff"][rows], r0 * share, rtol=1e-6)
    assert (found["level"][0], found["level"][-1]) == (4, 2)
    assert found.plot().get_xlabel() == "Reff"
    found.save(tmp_path / "rates.csv")
    text = 'time 10 to 59\ninput beta = read("rates.csv", "beta")\ncompartments X = 1\noutput b = beta'
    assert_allclose(compartc.loads(text, folder=tmp_path).simulate()["b"], found["beta"])


def test_weights_keep_one_equation_from_spoiling_another():
    data, model = (
        daily(np.linspace(0.03, 0.015, 60), [0.1] * 60, np.linspace(0.5, 0.05, 60)),
        compartc.load("ppkm_daily"),
    )
    plain, weighted = (
        model.estimate(data, ["alpha", "beta"], columns={"rho": "beds"}, weighted=x) for x in (False, True)
    )
    assert "weighted=True" in plain.warnings[0].hint
    assert weighted.estimates["alpha"] == pytest.approx(0.1, rel=1e-3)


def test_the_shipped_decision(cli):
    out = cli("estimate", "ppkm_daily", "ppkm_simulated.csv", "--estimate", "alpha,beta", "--window", 90)[1]
    table = read_csv(out)
    assert_allclose([table["alpha"], table["beta"]], [[0.05] * 31, [0.024] * 31], rtol=2e-3)
    assert table["level"] == [4] * 18 + [3] * 13


def test_a_differential_equation_that_is_not_linear_in_its_unknowns():
    model = compartc.loads(
        "param days = 5, top = 50\ncompartments X = 1\n-> X : X / days\nX -> : X^2 / (days * top)"
    )
    t = np.arange(0, 40, 0.25)
    found = model.estimate({"t": t, "X": 200 / (1 + 199 * np.exp(-t / 4))}, ["days", "top"])
    assert_allclose(list(found.estimates.values()), [4, 200], rtol=1e-3)


@pytest.mark.parametrize(
    ("names", "options", "words"),
    [
        (["beta", "N"], {}, "cannot tell"),
        (["I0"], {}, "no equation"),
        (["I"], {}, "is a compartment"),
        (["beta"], {"window": 50}, "no whole window"),
    ],
)
def test_refusals(names, options, words):
    run = (sir := compartc.load("sir")).simulate(until=20)
    assert words in failure_of(sir.estimate, run.to_pandas(), names, **options).message


def test_the_jakarta_papers_estimates():
    found = compartc.growth("jakarta_2020.csv", "infected", ["recovered", "dead"])
    assert_allclose([found.growth_rate, *found.ratios.values()], [0.017431, 0.026399, 0.010706], atol=5e-7)
    assert found.doubling_time == pytest.approx(np.log(2) / 0.017431, rel=1e-4)
    assert compartc.growth("jakarta_2020.csv", "infected", until="2020-03-31").observations == 31
    assert compartc.ttest("jakarta_figure6.csv", "observed", "expected").p_value == pytest.approx(
        0.801219, abs=5e-7
    )


def test_tests_against_a_model():
    data, sir = {"t": [0, 10, 20, 30], "x": [2.5, 3.1, 20, 150]}, compartc.load("sir")
    assert compartc.ttest(data, "x", "R0", model=sir).p_value == pytest.approx(
        stats.ttest_1samp(data["x"], 3).pvalue
    )
    expected = stats.ttest_ind(data["x"], handwritten.sir(np.array(data["t"], float))[:, 1], equal_var=False)
    assert compartc.ttest(data, "x", "I", model=sir).p_value == pytest.approx(expected.pvalue)


@pytest.mark.parametrize(
    ("times", "mean", "words"),
    [
        ({"t": [66, 73, 80]}, 35, None),
        ({"week": ["2020-W10", "2020-W11", "2020-W14"]}, 35, None),
        ({"t": [66, 73, 82]}, 5 * (8 + 7 + 9) / 3, "since the row before"),
    ],
)
def test_a_count_is_tested_against_its_own_period(times, mean, words, recwarn):
    model = compartc.loads("time 0 to 400 from 2020-01-01\ncompartments C\n-> C : 5 as arrival")
    found = compartc.ttest(times | {"y": [34, 36, 35]}, "y", "incidence(arrival)", model=model)
    assert found.means == pytest.approx((35, mean))
    told = " ".join(str(x.message) for x in recwarn)
    assert words in told if words else not told


def test_a_when_on_the_time_is_a_timed_change():
    spec = "compartments I = 100\nparam gamma = 0.1, k = 1\nI -> @ k * gamma\nwhen t >= 5: k = 2"
    t = np.arange(0, 10, 0.01)
    data = {"t": t, "I": 100 * np.exp(-0.15 * (t + np.maximum(t - 5, 0)))}
    assert compartc.loads(spec).estimate(data, "gamma").estimates["gamma"] == pytest.approx(0.15, rel=1e-3)
