"""Posteriors against closed forms, quadrature and a published one."""

import json

import numpy as np
import pytest
from arviz_stats import summary
from scipy import stats
from support import codes, failure_of, outside

import compartc
from compartc.inference.bayes import chains

COUNTS = {"t": [1, 2, 3, 4, 5], "y": [3, 5, 2, 4, 6]}
# All that use it share one module.
PLAIN = """
time 0 to 10
param a = 1, b = 1, c = 0
compartments X
-> X : a * b + c^2 as arrival
observe y ~ poisson(incidence(arrival))
"""
SCHOOL = """
time 0 to 14 from 1978-01-21
param beta = 2, gamma = 0.4, phi = 0.2
compartments S = 762, I = 1, R
S -> I : beta * S * I / 763
I -> R @ gamma
observe in_bed ~ negbin(I, 1 / phi)
prior beta ~ normal(2, 1)
prior gamma ~ normal(0.4, 0.5)
prior phi ~ exponential(5)
"""


def told(result, code):
    return " ".join(x.message for x in result.warnings if x.code == code)


def test_the_boarding_school():
    found = compartc.loads(SCHOOL).sample(outside("data/influenza_england_1978_school.csv"))
    right = {
        "beta": (1.7349, 0.0529),
        "gamma": (0.5420, 0.0454),
        "phi": (0.1375, 0.0748),
        "R0": (3.222, 0.276),
    }
    for name, (mean, sd) in right.items():
        assert found.summary[name]["mean"] == pytest.approx(mean, abs=sd / 10)
        assert found.summary[name]["sd"] == pytest.approx(sd, rel=0.05)
    assert found.converged and [x.code for x in found.warnings] == ["W614"]
    assert summary(found.to_arviz())["r_hat"].astype(float).max() <= 1.01


@pytest.mark.parametrize(
    ("prior", "estimate", "density"),
    [
        ("", "a", np.ones_like),
        ("", {"a": (0, 3.5)}, lambda x: x < 3.5),
        ("gamma(3, 2)", None, stats.gamma(3, scale=0.5).pdf),
        ("lognormal(2, 0.3)", None, stats.lognorm(0.3, scale=2).pdf),
        ("normal(6, 1)", {"a": (4.5, 20)}, lambda x: stats.norm.pdf(x, 6) * (x > 4.5)),
        ("exponential(3)", None, stats.expon(scale=1 / 3).pdf),
        ("beta(2, 9)", None, stats.beta(2, 9).pdf),
        ("uniform(3, 5)", None, stats.uniform(3, 2).pdf),
    ],
)
def test_each_prior_against_quadrature(prior, estimate, density):
    found = compartc.loads(PLAIN + f"prior a ~ {prior}" * bool(prior)).sample(COUNTS, estimate)
    x = np.linspace(1e-4, 15, 30_000)
    weights = density(x) * stats.poisson.pmf(20, 5 * x)
    mean = np.average(x, weights=weights)
    sd = np.sqrt(np.average((x - mean) ** 2, weights=weights))
    assert found.summary["a"]["mean"] == pytest.approx(mean, abs=sd / 25)
    assert found.summary["a"]["sd"] == pytest.approx(sd, rel=0.04)
    assert bool(told(found, "W603")) == (isinstance(estimate, dict))


def test_least_squares_gives_students_t():
    y = np.array([1.2, 1.7, 3.4, 3.9, 5.3, 5.6, 7.4, 7.9])
    t, model = np.arange(1, 9), compartc.loads("param a = 1\ncompartments X\n-> X : a")
    slope = t @ y / (t @ t)
    ends = stats.t.interval(0.95, 7, slope, np.sqrt(((y - slope * t) ** 2).sum() / 7 / (t @ t)))
    found = model.sample({"t": t, "X": y}, "a").summary["a"]["quantiles"]
    assert [found["0.025"], found["0.975"]] == pytest.approx(ends, abs=0.003)


def test_two_modes_get_their_shares():
    found = compartc.loads(PLAIN + "prior c ~ normal(0.3, 2)").sample(COUNTS, {"c": (-9, 9)}, {"a": 0})
    x = np.linspace(-6, 6, 10_001)
    weights = stats.norm.pdf(x, 0.3, 2) * stats.poisson.pmf(20, 5 * x**2)
    assert np.mean(found["c"] > 0) == pytest.approx(np.average(x > 0, weights=weights), abs=0.03)
    assert "2 modes" in told(found, "W607")


def test_a_posterior_that_is_its_prior():
    model = compartc.loads(PLAIN + "prior c ~ uniform(0, 0.01)\nprior b ~ beta(1, 1)")
    found = model.sample(COUNTS, ["a", "c"])
    assert "`c` is only its prior" in told(found, "W602") and "`b` has a prior" in told(found, "W601")


@pytest.mark.parametrize(
    ("estimate", "params"), [(["a", "b"], {}), ({"a": None, "b": (0, 1)}, {}), ("b", {"a": 0, "c": 2})]
)
def test_an_improper_posterior(estimate, params):
    assert failure_of(compartc.loads(PLAIN).sample, COUNTS, estimate, params).code == "E603"


@pytest.mark.parametrize(
    ("line", "code"),
    [
        ("prior p ~ normal(10, 0.1)", "E208"),
        ("prior p ~ lognormal(-1, 1)", "E208"),
        ("prior p ~ uniform(1, 0)", "E208"),
        ("prior p ~ normal(p, 1)", "E208"),
        ("prior p ~ cauchy(0, 1)", "E205"),
        ("prior p ~ exponential(1, 2)", "E205"),
        ("prior q ~ exponential(1)", "E201"),
        ("prior p ~ beta(1, 1)\nprior p ~ beta(1, 2)", "E202"),
    ],
)
def test_bad_priors(line, code):
    assert codes(f"param p = 0.5 in [0, 1]\ncompartments X = p\n{line}") == [code]


def test_prior_is_still_a_name():
    assert codes("compartments prior = 1, X\nparam k = 1\nprior -> X @ k\nprior k ~ gamma(1, 1)") == []


@pytest.fixture
def files(tmp_path):
    (tmp_path / "m.comp").write_text(PLAIN + "prior a ~ gamma(3, 2)\nscenario twice: b = 2 * b")
    (tmp_path / "y.csv").write_text("t,y\n1,3\n2,5\n3,2\n4,4\n5,6\n")
    return "m.comp", "y.csv"


def test_draws_repeat_and_carry_what_was_set(cli, files, tmp_path):
    options = "sample", *files, "--scenario", "twice", "--set", "c=1", "--samples", "500"
    assert cli(*options)[1] == cli(*options)[1] != cli(*options, "--seed", "1")[1]
    found = json.loads(cli(*options, "-o", "d.json", "--json")[1])
    run = json.loads(cli("run", "m.comp", "--draws", "d.json", "--json")[1])
    assert run["bands"]["means"]["X"][-1] == pytest.approx(10 * (2 * np.mean(found["columns"]["a"]) + 1))


def test_chains_that_do_not_converge(cli, files, monkeypatch):
    monkeypatch.setattr(chains, "_RUNS", (1, 1))
    code, out, err = cli("sample", *files, "--samples", "2", "--json")
    assert code == 1 and "W606" in err and not json.loads(out)["converged"]


def test_ctrl_c_keeps_the_draws(cli, files, monkeypatch, tmp_path):
    calls = iter(range(50))

    def update(*_):
        if next(calls, None) is None:
            raise KeyboardInterrupt

    monkeypatch.setattr(chains.Progress, "update", update)
    assert cli("sample", *files, "-o", "d.csv")[0] == 130
    assert (tmp_path / "d.partial.csv").read_text().count("\n") > 1000 and not (tmp_path / "d.csv").exists()
