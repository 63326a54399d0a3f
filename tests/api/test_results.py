"""What all results share: they can be pickled, and never replace what they were made from."""

import concurrent.futures
import multiprocessing
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
from matplotlib import pyplot
from support import failure_of

import compartc

SPEC = """time 0 to 8
compartments S = 990, I = 10, R
param beta = 0.5, gamma = 0.1
input season = read("season.csv", "x")
S -> I : season * beta * S * I / 1000 as infection
I -> R @ gamma
output cases = incidence(infection)
scenario half: beta = beta / 2
claim R0 > 1
"""
GIVEN = {"defaults": "p.csv", "scenario": "half"}
MAKERS = {
    "Run": lambda m: m.simulate(**GIVEN),
    "Runs": lambda m: m.ensemble({"gamma": [0.1, 0.2]}, backend="numpy", **GIVEN),
    "jumps": lambda m: m.ensemble(method="ssa", runs=2, seed=1, backend="numpy", **GIVEN),
    "summaries": lambda m: m.ensemble({"gamma": [0.1, 0.2]}, summaries="peak(I)", backend="numpy", **GIVEN),
    "Sweep": lambda m: m.sweep("R0", {"beta": "0.05:1:5", "gamma": "0.1:1:5"}, "p.csv"),
    "Sensitivity": lambda m: m.sensitivity("R0", {"gamma": (1, 2)}, samples=17, method="prcc", **GIVEN),
    "Analysis": lambda m: m.analyze(**GIVEN),
    "Fit": lambda m: m.fit("data.csv", "gamma", starts=1, backend="numpy", **GIVEN),
    "Estimates": lambda m: m.estimate("data.csv", "gamma", window=2, **GIVEN),
    "Optimum": lambda m: m.optimize({"gamma": (1, 2)}, minimize="R0", **GIVEN),
    "Sites": lambda m: compartc.sites("sites.csv", 1),
}


@pytest.fixture
def model(cli):
    Path("m.comp").write_text(SPEC)
    Path("season.csv").write_text("t,x\n0,1\n4,0.9\n")
    Path("p.csv").write_text("name,value\nbeta,0.8\n")
    Path("data.csv").write_text("t,S,I\n0,990,10\n1,985,14\n2,979,18\n3,970,25\n")
    Path("sites.csv").write_text("x,y\n0,0\n0,4\n5,0\n5,5\n")
    yield compartc.load("m.comp")
    pyplot.close("all")


def read_all(result):
    names = (x for x in dir(result) if not x.startswith("_") and x not in ("extinction", "r0", "dfe"))
    values = {x: getattr(result, x) for x in names}
    told = {x: repr(value) for x, value in values.items() if not callable(value)}
    return told | {"table": result.to_pandas().to_csv(), "self": repr(result)}


@pytest.mark.parametrize("kind", MAKERS)
@pytest.mark.slow(every=3)
def test_a_copy_works_as_the_result_does(model, kind):
    fresh = pickle.dumps(result := MAKERS[kind](model))
    expected = read_all(result)
    used = pickle.dumps(result)
    for file in Path().glob("*.c*"):
        file.unlink()
    assert read_all(pickle.loads(fresh)) == read_all(copy := pickle.loads(used)) == expected
    assert kind == "summaries" or copy.plot().has_data()


@pytest.mark.parametrize("strata", [0, 2, 40])
def test_the_parts_of_an_analysis_can_be_pickled(strata):
    text = "compartments S[k] = 99, I[k] = 1\nS[k] -> I[k] : 0.003 * S[k] * I[k]\nI[k] -> S[k] @ 0.1"
    text = (
        f"index k = {', '.join(f'k{x}' for x in range(strata))}\n{text}"
        if strata
        else text.replace("[k]", "")
    )
    analysis = compartc.loads(text).analyze()
    parts = [analysis.r0, analysis.dfe, *analysis.endemic]
    fresh = pickle.dumps(parts)
    analysis.to_dict()
    for copies in map(pickle.loads, (fresh, pickle.dumps(parts))):
        assert copies[0].value == pytest.approx(3)
        assert copies[0].formula == parts[0].formula
        for copy, part in zip(copies[1:], parts[1:], strict=True):
            assert (copy.values, copy.formulas, copy.stable) == (part.values, part.formulas, part.stable)
            if not analysis.absent:
                assert (copy.eigenvalues, copy.global_stability) == (part.eigenvalues, part.global_stability)
                assert copy.jacobian.formula == part.jacobian.formula
        if not analysis.absent:
            assert copies[0].next_generation.formula == parts[0].next_generation.formula


def in_a_worker():
    model = compartc.load("m.comp")
    return model, model.verify(), MAKERS["Runs"](model), MAKERS["Run"](model).parameters


def test_a_process_pool(model):
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        other, verdicts, runs, parameters = pool.submit(in_a_worker).result()
        failure = pool.submit(compartc.loads, "param").exception()
    assert verdicts == model.verify()
    assert other.simulate(parameters)["cases"] == pytest.approx(runs["cases"][0], rel=1e-6)
    assert failure.diagnostics[0] == failure_of(compartc.loads, "param")
    assert np.array_equal(pickle.loads(pickle.dumps(compartc.Interrupted(runs))).results["I"], runs["I"])


@pytest.mark.parametrize(
    ("kind", "files"),
    [
        *((kind, ["season.csv", "p.csv"]) for kind in ("Run", "Runs", "Sweep", "Sensitivity")),
        *((kind, ["season.csv", "p.csv", "data.csv"]) for kind in ("Fit", "Estimates")),
        ("Sites", ["sites.csv"]),
    ],
)
def test_save_keeps_the_inputs(model, monkeypatch, kind, files):
    result, folder = MAKERS[kind](model), Path.cwd()
    Path("other").mkdir()
    monkeypatch.chdir("other")
    for file in files:
        before = (folder / file).read_bytes()
        assert failure_of(result.save, f"../{file}").code == "E502"
        assert (folder / file).read_bytes() == before
        result.save(file)


def test_writers_keep_the_inputs(model):
    for name, write in (("m.py", "compile"), ("m.html", "report")):
        shutil.copy("m.comp", name)
        assert "is an input" in failure_of(getattr(compartc.load(name), write), name).message
    compartc.load("sir").export_sbml("m.xml")
    assert "is an input" in failure_of(compartc.import_sbml("m.xml").export_sbml, "m.xml").message
    shutil.copy("m.xml", "sbml.comp")
    assert "is an input" in failure_of(compartc.import_sbml, "sbml.comp", "sbml.comp").message
