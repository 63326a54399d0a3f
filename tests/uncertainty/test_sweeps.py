import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from support import failure_of, read_csv

import compartc

ISHIGAMI = """
param x = 0 in [-pi, pi], y = 0 in [-pi, pi], z = 0 in [-pi, pi]
compartments F
let f = sin(x) + 7 * sin(y)^2 + 0.1 * z^4 * sin(x)
-> F : f
"""


def table(cli, *arguments):
    code, out, err = cli(*arguments, "--json")
    assert code == 0, err
    return json.loads(out)["columns"]


def test_the_papers_tables(cli):
    rates = "v=0,0.001,0.005,0.01,0.05,0.1"
    jakarta = table(cli, "sweep", "jakarta_seirdv", "--vary", rates, "--measure", "final(D)")
    assert_allclose(
        jakarta["final(D)"], [0.557137, 0.519834, 0.422587, 0.379502, 0.339389, 0.332902], atol=5e-7
    )
    measures = ("--measure", "peak(I)", "--measure", "R0", "--at", 39)
    psbb = table(cli, "sweep", "psbb", "--scenario", "default,psbb", "--scenario", "strict", *measures)
    assert psbb["scenario"] == ["default", "psbb", "strict"]
    assert_allclose(psbb["peak(I)"], [27_300.7, 9035.3, 5316.8], atol=0.05)
    assert_allclose(psbb["R0"][:2], [1.657825, 1.401035], atol=5e-7)
    sveir = table(cli, "sweep", "sveir", "--vary", "alpha2=0.07305,0.051135,0.02922", "--measure", "R0")
    assert_allclose(sveir["R0"], [1.83757, 1.29157, 0.74556], atol=5e-6)


def test_a_grid_and_its_heat_map():
    sweep = compartc.load("sir").sweep("R0 * gamma", {"beta": "0.1:0.7:7", "gamma": "0.01:1:5:log"})
    assert sweep["beta"][::5].tolist() == [0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7]
    assert_allclose(sweep["gamma"][:5], np.geomspace(0.01, 1, 5))
    assert_allclose(sweep["R0 * gamma"], sweep["beta"])
    beta, gamma = sweep.plot().collections[-1].get_paths()[0].vertices.T
    assert_allclose(beta, gamma, rtol=0.01)


@pytest.mark.parametrize("design", ["lhs", "sobol"])
def test_samples_fill_the_declared_ranges(design):
    sweep = compartc.load("sir").sweep("R0", samples=64, design=design, scenarios="all")
    assert_allclose(sweep["R0"], sweep["beta"] / sweep["gamma"])
    assert sorted((sweep["beta"][:64] * 32).astype(int)) == list(range(64))
    assert_array_equal(sweep["gamma"][:64], sweep["gamma"][64:])
    assert sweep.plot().get_xlabel() == "beta"


@pytest.mark.parametrize(
    "name", ["sir", "seir", "sveir", "psbb", "ppkm", "host_vector", "sv1v2eir", "age_seir"]
)
def test_r0_of_many_members_is_that_of_each(name):
    model, generator = compartc.load(name), np.random.default_rng(1)
    factors = {
        x: generator.choice([0, 0.6, 1, 1.1, 3], 12, p=[0.04, 0.3, 0.3, 0.3, 0.06]) for x in model.parameters
    }
    values = {x: np.multiply.outer(factors[x], value) for x, value in model.parameters.items()}
    for k, found in enumerate(model.ensemble(values, summaries="R0")["R0"]):
        try:
            expected = model.analyze({x: value[k] for x, value in values.items()}).r0.value
        except compartc.CompartcError:
            expected = np.nan
        assert_allclose(found, expected, rtol=1e-8)


def test_strata_initial_values_and_rows():
    vary = {"pop[child]": [1e4, 3e4], "severity": [0, 0.5]}
    model, names = compartc.load("age_seir"), ["final(H[adult]) / sum(pop)", "peak(cases[child])"]
    sweep = model.sweep(names, vary, until=40)
    run = model.simulate({"pop[child]": 3e4, "severity": 0.5}, until=40)
    assert_allclose(sweep[names[0]][2:], [0, run["H[adult]"][-1] / 110_000], rtol=1e-7)
    assert sweep[names[1]][3] == pytest.approx(run["cases[child]"].max())
    assert len(sweep.plot().lines) == 2


def test_a_stochastic_sweep():
    sweep = compartc.load("sir").sweep(
        "final(R)", {"beta": [0, 2], "I": [1]}, {"N": 50}, method="ssa", runs=5, seed=1
    )
    assert sweep["run"].tolist() == [1, 2, 3, 4, 5] * 2
    assert sweep["final(R)"][:5].tolist() == [1] * 5
    assert sweep["final(R)"][5:].max() == 50
    assert sweep.plot().collections


def test_rows_without_a_value_say_why():
    sweep = compartc.load("sir").sweep(["first_time(I > 100) < 50", "R0"], {"beta": [0.05, 0.6, -1]})
    assert_array_equal(sweep["first_time(I > 100) < 50"], [np.nan, 1, np.nan])
    assert_allclose(sweep["R0"], [0.5, 6, np.nan])
    told = " ".join(found.message for found in sweep.warnings)
    assert all(
        words in told for words in ("beta = 0.05", "never holds", "R0 is undefined", "outside its range")
    )


@pytest.mark.parametrize("suffix", ["csv", "tsv", "json", "parquet", "npz"])
def test_every_format_holds_the_same_table(cli, suffix):
    readers = {
        "csv": pd.read_csv,
        "tsv": lambda path: pd.read_csv(path, sep="\t"),
        "json": lambda path: pd.DataFrame(pd.read_json(path, typ="series", precise_float=True)["columns"]),
        "parquet": pd.read_parquet,
        "npz": lambda path: pd.DataFrame(dict(np.load(path))),
    }
    assert (
        cli(
            "sweep",
            "sir",
            "--vary",
            "gamma=0.1:1:70",
            "--scenario",
            "all",
            "--measure",
            "R0",
            "-o",
            f"s.{suffix}",
        )[0]
        == 0
    )
    expected = compartc.load("sir").sweep("R0", {"gamma": "0.1:1:70"}, scenarios="all").to_pandas()
    pd.testing.assert_frame_equal(readers[suffix](f"s.{suffix}"), expected, check_exact=True)


def test_runs_and_their_bands(cli, monkeypatch, tmp_path):
    monkeypatch.setattr("compartc.uncertainty.bands._MOST_SORTED_AT_ONCE", 100)
    command = ("run", "sir", "--method", "ssa", "--runs", 30, "--seed", 2, "--until", 12)
    out = cli(*command)[1]
    assert out.startswith("run,t,S,I,R,cases\n1,0.0,999,1,0,")
    counts = np.reshape(read_csv(out)["I"], (30, 13))
    bands = read_csv(cli(*command, "--quantiles", "0.1,0.8", "--plot", "fan.png")[1])
    assert_allclose(bands["I"], np.quantile(counts, [0.1, 0.8], axis=0).ravel())
    assert_allclose(bands["extinct"][:13], (counts == 0).mean(axis=0))
    extinction = json.loads(cli(*command, "--json")[1])["extinction"]
    interval = stats.binomtest(int((counts[:, -1] == 0).sum()), 30).proportion_ci(method="wilson")
    assert_allclose(extinction["interval"], interval, rtol=1e-6)
    assert (tmp_path / "fan.png").exists()


def test_sobol_indices_of_the_ishigami_function():
    parts = np.array([(1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0])
    joint = 0.01 * np.pi**8 * (1 / 18 - 1 / 50)
    exact = {"first": parts, "total": parts + np.array([joint, 0, joint])}
    found = compartc.loads(ISHIGAMI).sensitivity("f", samples=8192)
    for kind, values in exact.items():
        values = values / (parts.sum() + joint)
        assert_allclose(found[kind], values, atol=0.01)
        assert ((found[f"{kind}_low"] < values) & (values < found[f"{kind}_high"])).all()
        assert (found[f"{kind}_high"] - found[f"{kind}_low"] < 0.08).all()
    assert [label.get_text() for label in found.plot().get_yticklabels()] == ["x", "y", "z"]


def test_prcc_against_the_inverse_of_the_correlation_matrix():
    sir, vary = compartc.load("sir"), {"beta": (0.1, 1), "gamma": None, "I0": "1:100:log"}
    found = sir.sensitivity("R0", vary, method="prcc", samples=200, seed=3)
    table = sir.sweep("R0", vary, samples=200, seed=3).to_pandas()
    inverse = np.linalg.inv(table[[*vary, "R0"]].corr(method="spearman"))
    assert_allclose(found["prcc"], -inverse[3, :3] / np.sqrt(inverse[3, 3] * inverse.diagonal()[:3]))
    assert found["p_value"][0] < 1e-9 < 0.01 < found["p_value"][2]
    assert found["prcc_low"][2] < 0 < found["prcc_high"][2]


def test_measures_without_indices():
    sir = compartc.load("sir")
    found = sir.sensitivity(["R0", "N", "sqrt(R0 - 1)"], "beta", samples=256)
    assert_allclose(found["total"], [1, np.nan, np.nan], atol=0.05)
    assert [warning.code for warning in found.warnings].count("W405") == 2
    assert failure_of(sir.sensitivity, "N").code == "E307"


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("sweep --vary bta=1,2", "did you mean `beta`"),
        ("sweep --vary beta=0:1:0.1", "not a step"),
        ("sweep --vary beta=0:1:5:log", "positive ends"),
        ("sweep --vary beta=1:2:3:4", "for a grid"),
        ("sweep --vary beta=1,,2", "cannot read"),
        ("sweep --vary N", "no declared range"),
        ("sweep --vary beta --set beta=1", "twice"),
        ("sweep --vary beta=1,2 --samples 9", "no range"),
        ("sweep --vary beta --design sobol", "without `--samples`"),
        ("sweep --vary beta --seed 1", "nothing in this sweep is random"),
        ("sweep --vary beta --runs 3", "all be the same"),
        ("sweep --vary beta --until 3", "do not depend on `--until`"),
        ("sweep --vary beta --measure I", "peak(I)"),
        ("sweep --scenario nowhere", "no scenario"),
        ("sensitivity --samples 1000", "power of 2"),
        ("sensitivity --vary beta=1,2,3", "needs a range"),
    ],
)
def test_bad_requests(cli, tmp_path, arguments, words):
    command, *rest = arguments.split()
    code, out, err = cli(command, "sir", "--measure", "R0", "-o", "out.csv", *rest)
    assert code in (1, 2)
    assert words in err
    assert not out
    assert not list(tmp_path.iterdir())


def test_a_measure_that_is_also_varied_has_its_own_column():
    model = compartc.loads("compartments X = 1\nparam b = 1, b_ = 3\nX -> @ b * b_\nat 20: b = b / 2")
    sweep = model.sweep(["b", "b_"], {"b": [0.4, 0.6]}, at=30)
    assert {x: sweep[x].tolist() for x in sweep.columns[:-1]} == {
        "b": [0.4, 0.6],
        "b__": [0.2, 0.3],
        "b_": [3, 3],
    }
    assert sweep.plot().lines[0].get_ydata().tolist() == [0.2, 0.3]


@pytest.mark.parametrize("measure", ["integral(log(I - 5))", "endemic(I, 7)", "critical(I0)"])
def test_a_fault_of_a_measure_is_not_placed_in_the_spec(measure):
    (found,) = compartc.load("sir").sweep(measure, {"beta": [0.3]}).warnings
    assert (found.place, f"`{measure}`" in found.message) == (None, True)
