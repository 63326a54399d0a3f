"""A result that is given back repeats its run."""

import json
from pathlib import Path

import numpy as np
import pytest
from support import failure_of

import compartc

SPEC = """time 0 to 150 step 150
compartments S = 9990, I = 10, R
param Rzero = 2.5, gamma = 1/7, beta = Rzero * gamma
S -> I : beta * S * I / 10000
I -> R @ gamma
at 20: Rzero = 0.8
"""
STRATA = """time 0 to 30 step 10
index age = child, adult
compartments S[age] = pop[age] - I0, I[age] = I0, R[age]
param pop[age] = [500, 900], I0 = 2, Rzero = 2.5, g = 1/7, b = Rzero * g, beta[age] = b, cut = 0.5
S[a] -> I[a] : beta[a] * S[a] * sum(I) / sum(pop)
I[a] -> R[a] @ g
at 10: Rzero = Rzero / 2; cut = 0.9
scenario plain: g = 0.2, I = 4
scenario school: beta[child] = beta[child] * (1 - cut), I[adult] = 3 * I0
"""
# A released file, which has no provenance.
SAVED = {
    "model": "m",
    "scenario": None,
    "seed": None,
    "parameters": {"Rzero": 2.5, "gamma": 0.14285714285714285, "beta": 0.3571428571428571},
    "warnings": [],
    "columns": {"t": [0.0], "S": [9990.0], "I": [10.0], "R": [0.0]},
}


@pytest.fixture
def model(cli):
    Path("m.comp").write_text(SPEC)
    return compartc.load("m.comp")


def without_provenance(file):
    document = json.loads(Path(file).read_text())
    del document["provenance"]
    Path(old := f"old_{file}").write_text(json.dumps(document))
    return old


@pytest.mark.parametrize("flag", ["--params", "--defaults"])
def test_followers_go_on_following(cli, model, flag):
    def final(*arguments):
        return json.loads(cli("run", "m.comp", *arguments, "--json")[1])["columns"]["R"][-1]

    cli("run", "m.comp", "-o", "r.json")
    cli("analyze", "m.comp", "--at", "30", "-o", "a.json")
    Path("saved.json").write_text(json.dumps(SAVED))
    for file in ("r.json", "a.json", "saved.json", without_provenance("a.json")):
        assert final(flag, file) == pytest.approx(2255.2, abs=0.05)
        assert final(flag, file, "--set", "Rzero=3") == pytest.approx(final("--set", "Rzero=3"))


def test_a_value_that_was_set_stays(model):
    Path("hand.json").write_text(json.dumps(SAVED["parameters"]))
    Path("wrapped.json").write_text(json.dumps({"parameters": SAVED["parameters"]}))
    (pinned := model.simulate({"beta": SAVED["parameters"]["beta"]})).save("r.json")
    for params in ("hand.json", "wrapped.json", "r.json", pinned.parameters):
        assert model.simulate(params)["R"][-1] == pytest.approx(8927.9, abs=0.05)


@pytest.mark.parametrize("edit", [{"Rzero": 3.0}, {"beta": 0.3}])
def test_an_edited_result(model, edit):
    (run := model.simulate()).save("r.json")
    document = json.loads(Path("r.json").read_text())
    document["parameters"] |= edit
    Path("r.json").write_text(json.dumps(document))
    for params in ("r.json", run.parameters | edit, model.parameters | edit):
        assert model.simulate(params)["R"] == pytest.approx(model.simulate(edit)["R"])


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.slow(every=4)
def test_any_run_is_repeated(cli, seed):
    generator, model = np.random.default_rng(seed), compartc.loads(STRATA)

    def some():
        names = ["Rzero", "b", "beta[adult]", "beta[child]", "I[child]", "S", "I0", "cut"]
        return {
            x: generator.uniform(0.3, 0.6) * (1000 if x == "S" else 1)
            for x in names
            if generator.random() < 0.3
        }

    scenario, defaults = [None, "plain", "school"][seed % 3], some()
    run = model.simulate(params := some(), defaults=defaults, scenario=scenario)
    run.save("r.json")
    analysis = model.analyze(params, defaults=defaults, scenario=scenario, at=15)
    heading = analysis.to_dict()
    Path("a.json").write_text(json.dumps(heading))
    # Nothing in such a file tells of a default that the scenario read.
    is_told = scenario != "school" or "beta[child]" not in defaults
    for given in ("r.json", "a.json", run.parameters, *[without_provenance("r.json")] * is_told):
        for argument in ("params", "defaults"):
            for asked in {None, scenario}:
                again = model.simulate(**{argument: given}, scenario=asked)
                assert again["I"] == pytest.approx(run["I"], rel=1e-9)
                was_read_otherwise = argument == "params" and given == "old_r.json"
                assert {x.code for x in again.warnings} <= ({"W509"} if was_read_otherwise else set())
        assert model.simulate(again.parameters)["I"] == pytest.approx(run["I"], rel=1e-9)


@pytest.mark.parametrize("damage", [3, [3], [{"name": "beta"}], [{"name": "I", "value": "x", "role": "set"}]])
def test_damaged_provenance(model, damage):
    Path("r.json").write_text(json.dumps(SAVED | {"provenance": damage}))
    assert failure_of(model.simulate, "r.json").code == "E503"
