"""Defaults beneath scenarios, and the warnings where a file undoes one."""

import json
import warnings
from pathlib import Path

import numpy as np
import pytest
from support import failure_of, module_of

import compartc

SPEC = """time 0 to 60 from 2021-03-01
compartments S = N - I0, I = I0, R
param N = 1e6, I0 = 100, beta = 0.35, gamma = 0.2
S -> I : beta * S * I / N as infection
I -> R @ gamma
observe cases ~ poisson(incidence(infection))
scenario distancing: beta = beta / 2
claim R0 = 0.74994 within 0.00001 under distancing
"""
BETA = 0.299974762535844
FITTED = {"model": "m", "scenario": None, "parameters": {"beta": BETA, "I0": 200.0}}
STRATA = """time 0 to 20 step 5
index age = child, adult, old
compartments S[age] = pop[age] - I0, I[age] = I0, R[age]
param pop[age] = [500, 900, 300], I0 = 2, b = 0.4, beta[age] = b, g = 0.2, cut = 0.5
S[a] -> I[a] : beta[a] * S[a] * sum(I) / sum(pop)
I[a] -> R[a] @ g
at 10: cut = 0.9; b = 0.3
scenario school: beta[child] = beta[adult] * (1 - cut), I[old] = 7, I0 = 3 * I0
"""


@pytest.fixture
def model(cli):
    Path("m.comp").write_text(SPEC)
    Path("fitted.json").write_text(json.dumps(FITTED))
    return compartc.load("m.comp")


def printed(cli, line):
    code, out, err = cli(*line.split(), "--json")
    assert code == 0, err
    return json.loads(out), err


def issued(function, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = function(*arguments, **options)
    return result, [str(x.message) for x in caught if "[W50" in str(x.message)]


def test_a_scenario_acts_on_top_of_a_fit(cli, model):
    line = "sweep m.comp --scenario all --measure R0"
    found, err = printed(cli, f"{line} --defaults fitted.json")
    assert found["columns"]["R0"] == pytest.approx([1.49987, 0.74994], abs=1e-5)
    assert (found["warnings"], err) == ([], "")
    found, err = printed(cli, f"{line} --params fitted.json")
    assert found["columns"]["R0"] == pytest.approx([1.49987, 1.49987], abs=1e-5)
    assert "`--defaults`" in found["warnings"][0]["hint"]


def test_the_order_of_values(cli, model):
    Path("p.csv").write_text("name,value\nbeta,0.5\n")
    line, found = "run m.comp --until 1", []
    for more in ("", "--defaults fitted.json", "--scenario distancing", "--params p.csv", "--set beta=0.6"):
        found.append(printed(cli, line := f"{line} {more}")[0]["parameters"]["beta"])
    assert found == [0.35, BETA, BETA / 2, 0.5, 0.6]


@pytest.mark.parametrize("seed", range(4))
def test_defaults_are_as_if_the_spec_had_them(seed):
    generator = np.random.default_rng(seed)
    beta, old, start = (
        generator.uniform(0.2, 0.6, 3).round(3),
        generator.integers(1, 9),
        generator.integers(1, 9),
    )
    edits = [
        ("beta", beta, "beta[age] = b,", f"beta[age] = {beta.tolist()},"),
        ("I0", start, "I0 = 2", f"I0 = {start}"),
        ("cut", 0.2, "cut = 0.5", "cut = 0.2"),
        ("I", [1, 2, old], "I[age] = I0", f"I[age] = [1, 2, {old}]"),
    ]
    text, defaults = STRATA, {}
    for name, value, before, after in (x for k, x in enumerate(edits) if k != seed):
        text, defaults = text.replace(before, after), defaults | {name: value}
    model, edited = compartc.loads(STRATA), compartc.loads(text)
    options = {"params": {"g": 0.25}, "scenario": "school"}
    run, expected = model.simulate(defaults=defaults, **options), edited.simulate(**options)
    assert run["I"] == pytest.approx(expected["I"], rel=1e-7)
    assert list(run.parameters) == list(expected.parameters)
    found, expected = model.analyze(defaults=defaults, at=12, **options), edited.analyze(at=12, **options)
    assert found.r0.value == pytest.approx(expected.r0.value)
    assert found.elasticities == pytest.approx(expected.elasticities, abs=1e-6)


def test_each_member_has_its_default_and_new_values_compile_nothing(model):
    def use(values):
        runs = model.ensemble(defaults={"beta": values}, scenario="distancing", summaries="R0")
        assert runs["R0"] == pytest.approx(np.array(values) / 2 / 0.2)
        analysis = model.analyze(defaults={"beta": values[0]}, scenario="distancing")
        assert analysis.r0.value == pytest.approx(values[0] / 2 / 0.2)
        run = model.simulate(defaults={"beta": values[0]}, scenario="distancing", backend="numpy")
        assert run.parameters["beta"] == values[0] / 2

    use([0.3, 0.4])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("compartc.codegen.module.generate", None)
        use(np.random.default_rng().uniform(0.5, 1, 3).tolist())


def test_written_files_hold_the_values_and_no_hidden_name(cli, model):
    options = {"defaults": "fitted.json", "scenario": "distancing"}
    assert {
        "N": 1e6,
        "I0": 200,
        "beta": pytest.approx(BETA / 2),
        "gamma": 0.2,
    } == module_of(model, **options).PARAMETERS
    model.export_sbml("m.xml", **options)
    assert compartc.import_sbml("m.xml").parameters["beta"] == pytest.approx(BETA / 2)
    assert "default" not in Path("m.xml").read_text()
    assert cli("report", "m.comp", "--defaults", "fitted.json", "-o", "m.tex")[0] == 0
    table = next(x for x in Path("m.tex").read_text().splitlines() if x.startswith("distancing"))
    assert "0.7499" in table
    assert "0.2999" in table


DATA = "t,I\n0,100\n5,130\n10,170\n15,215\n"
COMMANDS = [
    "run m.comp --until 2",
    "run m.comp --until 2 --method ssa --runs 2 --seed 1",
    "analyze m.comp",
    "verify m.comp",
    "sweep m.comp --vary gamma=0.1,0.2 --measure R0",
    "sensitivity m.comp --vary gamma=0.1:0.2 --measure R0 --samples 17 --method prcc",
    "optimize m.comp --vary gamma=0.1:0.2 --minimize R0",
    "fit m.comp d.csv --estimate gamma --column I=I --starts 1 --backend numpy",
    "estimate m.comp d2.csv --estimate gamma",
    "ttest d.csv --column I --against R0 --spec m.comp",
]


@pytest.mark.parametrize("line", COMMANDS)
@pytest.mark.slow(every=3)
def test_every_command_takes_defaults_and_warns_once(cli, model, line):
    Path("d.csv").write_text(DATA)
    Path("d2.csv").write_text("t,S,I\n0,999900,100\n1,999880,110\n2,999860,115\n")
    line += " --scenario distancing"
    found, err = printed(cli, f"{line} --defaults fitted.json")
    expected, _ = printed(cli, f"{line} --set beta={BETA / 2} --set I0=200")
    assert found | {"provenance": []} == expected | {"provenance": []}
    assert "W501" not in err
    _, out, err = cli(*line.split(), "--params", "fitted.json", "--json")
    assert [x["code"] for x in json.loads(out)["warnings"]].count("W501") == err.count("[W501]") == 1


@pytest.mark.parametrize("line", ["compile m.comp", "export m.comp", "report m.comp -o m.tex"])
def test_commands_that_write_warn(cli, model, line):
    assert cli(*line.split(), "--params", "fitted.json", "--scenario", "distancing")[2].count("[W501]") == 1
    assert "report" not in line or Path("m.tex").read_text().count("undoes the scenario") == 1


def test_python_tells_a_result_from_a_deliberate_value(model):
    parameters = model.simulate({"beta": 0.3}, until=1).parameters
    run, found = issued(model.simulate, parameters, scenario="distancing", until=1)
    assert [x.code for x in run.warnings] == ["W501"]
    assert len(found) == 1
    assert "`defaults`" in found[0]
    for deliberate in ({"beta": 0.3}, parameters | {"beta": 0.4}):
        assert not issued(model.simulate, deliberate, scenario="distancing", until=1)[1]
    assert not issued(model.sweep, "R0", {"beta": [1, 2]}, parameters, scenarios="all")[1]
    runs, found = issued(model.ensemble, parameters | {"gamma": [1, 2]}, scenario="distancing", until=1)
    assert len(found) == len(runs.warnings) == 1


@pytest.mark.parametrize(
    ("argument", "values", "warns"),
    [
        ("params", {"beta[child]": 0.3}, True),
        ("params", {"beta[old]": 0.3, "I[old]": 7}, False),
        ("params", {"S": 400}, True),
        ("defaults", {"S": 400}, True),
        ("defaults", {"beta": 0.3, "I0": 1, "I[old]": 2}, False),
    ],
)
def test_only_what_the_scenario_would_change_counts(tmp_path, argument, values, warns):
    (file := tmp_path / "p.json").write_text(json.dumps(values))
    assert len(issued(compartc.loads(STRATA).simulate, **{argument: file}, scenario="school")[1]) == warns


@pytest.mark.parametrize("name", ["f.json", "f.csv"])
@pytest.mark.parametrize("estimate", ["beta", "gamma"])
@pytest.mark.slow(every=2)
def test_a_fit_under_a_scenario_has_it_once(cli, model, name, estimate):
    Path("d.csv").write_text(DATA)
    options = {"columns": {"I": "I"}, "starts": 1, "backend": "numpy", "scenario": "distancing"}
    fit = model.fit("d.csv", estimate, defaults={"beta": 0.5, "N": 2e6}, **options)
    fit.save(name)
    assert fit.parameters == {"N": 2e6, "beta": 0.25} | fit.estimates
    again = model.simulate(defaults=fit.estimates, scenario="distancing", until=1)
    assert again.parameters[estimate] == fit.estimates[estimate]
    for given in ({x: y} for x in ("params", "defaults") for y in (name, fit.parameters)):
        for scenario in (None, "distancing"):
            run, found = issued(model.simulate, **given, scenario=scenario, times=[0, 5, 10, 15])
            assert run["I"] == pytest.approx(fit.residuals["fitted"], rel=1e-6)
            assert not found
    assert [
        x["code"] for x in printed(cli, f"sweep m.comp --measure R0 --defaults {name}")[0]["warnings"]
    ] == ["W502"]


FOLLOWING = """time 0 to 10
param Rz = 2, g = 0.1, b = Rz * g, I0 = 10
compartments S = 1000 - I0, I = I0, R = I0
S -> I : b * S * I / 1000
I -> R @ g
scenario half: b = b / 2, R = 0 * R + g
scenario seed: I0 = 50
"""


@pytest.mark.parametrize("kind", ["fit", "optimize", "simulate"])
def test_another_scenario_starts_from_the_effect_of_a_results_own(cli, kind):
    Path("m.comp").write_text(FOLLOWING)
    model, options = compartc.load("m.comp"), {"scenario": "half", "backend": "numpy"}
    result = model.simulate({"Rz": 6}, **options)
    if kind == "fit":
        result = model.fit({"t": result.t, "I": result["I"]}, "Rz", columns={"I": "I"}, starts=1, **options)
    elif kind == "optimize":
        result = model.optimize({"Rz": (6, 7)}, minimize="R0", scenario="half")
    files = ["f.json", "f.csv"][: 1 if kind == "simulate" else 2]
    for file in files:
        if kind == "optimize":
            cli(*f"optimize m.comp --vary Rz=6:7 --minimize R0 --scenario half -o {file}".split())
        else:
            result.save(file)
    for given in [*files, result.parameters]:
        for argument in ("defaults", "params"):
            run, found = issued(model.simulate, **{argument: given}, scenario="seed", backend="numpy")
            assert (run.parameters["b"], run["R"][0]) == pytest.approx((0.3, 0.1), rel=1e-4)
            assert sum("W502" in x for x in found) == 1
        # Under its own scenario, it still follows.
        assert model.simulate({"g": 0.2}, defaults=given).parameters["b"] == pytest.approx(0.6, rel=1e-4)
    found, _ = printed(cli, "sweep m.comp --defaults f.json --scenario all --measure R0/(dfe(S)/1000)")
    assert found["columns"]["R0/(dfe(S)/1000)"] == pytest.approx([3, 3, 3], rel=1e-4)


def test_an_unlisted_effect_on_strata_and_members(tmp_path):
    model = compartc.loads(STRATA + "scenario other: g = 0.1")
    (file := tmp_path / "f.json").write_text('{"scenario": "school", "parameters": {"cut": [0.5, 0.75]}}')
    runs, _ = issued(model.ensemble, file, scenario="other", backend="numpy", until=5)
    for member, cut in enumerate([0.5, 0.75]):
        alone = model.simulate({"cut": cut, "g": 0.1}, scenario="school", backend="numpy", until=5)
        assert runs["I"][member] == pytest.approx(alone["I"], rel=1e-6)


@pytest.mark.parametrize(
    ("defaults", "expected"), [({}, [6, 2, 2]), ({"I0": 5}, [15, 5, 5]), ({"I[child]": 4}, [12, 2, 2])]
)
def test_a_scenario_reads_its_own_initial_value(cli, defaults, expected):
    model = compartc.loads(STRATA + "scenario more: I[child] = I[child] * 3")
    given = {"defaults": defaults, "scenario": "more"}
    run = model.simulate(**given, backend="numpy", until=5)
    run.save("r.json")
    assert run["I"][0].tolist() == model.simulate("r.json", backend="numpy")["I"][0].tolist() == expected
    module = module_of(model, **given)
    assert module.initial_state(module.parameters())[3:6].tolist() == expected
    assert model.analyze(**given).dfe.values["S[child]"] == pytest.approx(500 - expected[1] + expected[0])


def test_a_scenario_reads_no_other_compartment():
    failure = failure_of(compartc.loads, SPEC + "scenario more: S = S - I")
    assert (failure.code, "`I = 3 * I`" in failure.hint) == ("E206", True)


def test_bad_defaults(cli, model):
    assert failure_of(model.simulate, defaults={"bet": 1}).hint == "did you mean `beta`?"
    assert "`defaults` must map" in failure_of(model.simulate, defaults=[1]).message
    assert "--set beta=1" in cli("run", "m.comp", "--defaults", "beta=1")[2]
    assert "E502" in cli("run", "m.comp", "--defaults", "fitted.json", "-o", "fitted.json")[2]
    Path("d.csv").write_text(DATA)
    assert "E505" in cli("ttest", "d.csv", "--column", "I", "--against", "3", "--defaults", "fitted.json")[2]
