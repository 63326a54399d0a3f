"""Runs, sweeps and optima over draws, against closed forms."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import failure_of, read_csv

import compartc

SPEC = """
time 0 to 2
param r = 1, cover = 0 in [0, 1], lost = r
compartments X = 100, D
X -> D @ lost * (1 - cover)
scenario half: r = r / 2
scenario fixed: r = 0.5
"""
RATES = np.random.default_rng(0).lognormal(np.log(0.6), 0.4, 80)
DRAWS = {"chain": np.ones(80), "r": RATES}


def deaths(rates):
    return -100 * np.expm1(-2 * rates)


@pytest.fixture
def files(tmp_path):
    (tmp_path / "m.comp").write_text(SPEC)
    (tmp_path / "d.csv").write_text("\n".join(["r", *map(str, RATES)]))
    return "m.comp", "--draws", "d.csv"


def test_a_run_gives_quantiles(cli, files):
    table = read_csv(cli("run", *files, "--scenario", "half", "--quantiles", "0.1,0.9")[1])
    assert_allclose(table["D"][2::3], np.quantile(deaths(RATES / 2), [0.1, 0.9]), rtol=1e-7)
    document = json.loads(cli("run", *files, "--json")[1])
    assert document["runs"] == 80 and document["parameters"]["r"] == np.median(RATES)


def test_bands_say_why_an_output_has_none(cli, files, tmp_path):
    (tmp_path / "m.comp").write_text(SPEC + "output root = sqrt(X - 20)")
    (warning,) = json.loads(cli("run", *files, "--json")[1])["warnings"]
    below = np.flatnonzero(100 - deaths(RATES) < 20)
    assert warning["code"] == "W402"
    assert f"(in {len(below)} of 80 runs, such as draw {below[0] + 1})" in warning["message"]


def test_scenarios_are_compared_draw_by_draw():
    found = compartc.loads(SPEC).sweep("final(D)", scenarios=["half", "fixed"], draws=DRAWS)
    assert found["scenario"].tolist() == ["default", "half", "fixed"]
    found = compartc.loads(SPEC).sweep("final(D)", {"cover": [0, 0.5]}, scenarios="all", draws=DRAWS)
    for row, (scenario, cover) in enumerate(zip(found["scenario"], found["cover"], strict=True)):
        own = deaths({"default": RATES, "half": RATES / 2, "fixed": 0 * RATES + 0.5}[scenario] * (1 - cover))
        averted = deaths(RATES * (1 - cover)) - own + (np.nan if scenario == "default" else 0)
        expected = [own.mean(), *(x for y in (own, averted) for x in np.quantile(y, [0.5, 0.025, 0.975]))]
        titles = ["mean", "median", "low", "high", "averted", "averted_low", "averted_high"]
        assert_allclose([found[x][row] for x in titles], expected, rtol=1e-6)
    assert found["probability"][2:].tolist() == [1, 1, np.mean(RATES > 0.5), np.mean(RATES > 0.5)]
    assert len(found.draws) == 6 * 80


def test_stochastic_runs_of_each_draw(cli, files):
    options = "--method", "ssa", "--runs", "2", "--seed", "1", "--backend", "numpy", "--json"
    table = json.loads(cli("sweep", *files, "--scenario", "half", "--measure", "final(D)", *options)[1])[
        "columns"
    ]
    assert_allclose(table["mean"], [deaths(RATES).mean(), deaths(RATES / 2).mean()], atol=1.5)
    assert json.loads(cli("run", *files, *options)[1])["runs"] == 160


def test_a_constraint_holds_in_a_share_of_the_draws():
    limits = {"minimize": "cover", "subject_to": "final(D) <= 50", "draws": DRAWS}
    found = compartc.loads(SPEC).optimize("cover", certainty=0.9, **limits)
    assert found.values["cover"] == pytest.approx(1 - np.log(2) / 2 / np.sort(RATES)[71], rel=1e-6)
    assert found.constraints[0]["probability"] == 0.9


def test_the_objective_is_the_mean():
    found = compartc.loads(SPEC).optimize("cover", minimize="(cover - r)^2", draws=DRAWS)
    assert found.values["cover"] == pytest.approx(RATES.mean(), rel=1e-6)


def test_a_varying_rate_goes_on_varying():
    model = compartc.loads(
        "time 0 to 12\nparam r = 1\ncompartments X\n-> X : r\noutput r\nscenario half: r = r / 2"
    )
    draws = {"r(t=0)": np.ones(100), "r(t=4)": np.full(100, 2.0), "log_step_sd(r)": np.full(100, 0.3)}
    runs = model.ensemble(draws=draws, scenario="half", backend="numpy")
    assert_allclose(runs["X"][:, 4], 2 / np.log(2), rtol=2e-3)
    assert np.log(runs["r"][:, -1]).std() == pytest.approx(0.3 * np.sqrt(2), rel=0.2)
    assert "at random" in runs.warnings[0].message


@pytest.mark.parametrize(
    ("draws", "words"),
    [
        ({"r": [1, 2], "rr": [1, 2]}, "no parameter or compartment `rr`"),
        ({"r": [1, None], "cover": [0, 0]}, "this draw has no `r`"),
        ({"name": ["r", "cover"], "value": [1, 0]}, "defaults"),
        ({"chain": [1, 2]}, "fewer than two draws"),
        ({"r(t=0)": [1, 2], "r(t=7)": [1, 2]}, "not whole"),
    ],
)
def test_bad_draws(draws, words):
    assert words in str(failure_of(compartc.loads(SPEC).ensemble, draws=draws))


def test_a_draw_that_is_overridden_is_named():
    found = compartc.loads(SPEC).sweep("final(D)", {"r": [1, 2]}, draws=DRAWS)
    assert "lack its uncertainty" in found.warnings[0].message


@pytest.mark.parametrize(("name", "said"), [("X", "is a compartment"), ("X0", "only sets initial values")])
def test_knots_that_would_do_nothing_are_refused(name, said):
    model = compartc.loads("param X0 = 1\ncompartments X = X0\nX -> @ 0.1")
    draws = {f"{name}(t=0)": [1, 2], f"{name}(t=7)": [3, 4], f"log_step_sd({name})": [0.1, 0.1]}
    assert said in failure_of(model.ensemble, draws=draws).message
