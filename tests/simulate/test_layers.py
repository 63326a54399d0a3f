"""The order in which values apply, against a statement of the rule that shares no code with the stack."""

import json
import random
import warnings
from pathlib import Path

import numpy as np
import pytest
from support import failure_of

import compartc
from compartc.api.call_values import TableArguments

SPEC = """time 0 to 4 step 4
index age = child, adult
compartments S[age] = 1000 - I0, I[age] = I0, R[age]
param I0 = 2, Rzero = 2.5, g = 0.2, b = Rzero * g, beta[age] = b, N = 2000
S[a] -> I[a] : beta[a] * S[a] * sum(I) / N
I[a] -> R[a] @ g
scenario quick: g = 0.25, I0 = 4
scenario low: Rzero = 1.5
scenario slow: g = g / 2
scenario half: b = b / 2
scenario school: beta[child] = beta[child] * g, I[adult] = 3 * I0
"""
# The spec again. A formula takes the function that gives the final value of any name.
FORMULAS = {
    "I0": lambda value: 2,
    "Rzero": lambda value: 2.5,
    "g": lambda value: 0.2,
    "b": lambda value: value("Rzero") * value("g"),
    "beta[child]": lambda value: value("b"),
    "beta[adult]": lambda value: value("b"),
    "I[child]": lambda value: value("I0"),
    "I[adult]": lambda value: value("I0"),
}
# A scenario's formula also takes the value beneath it.
SCENARIOS = {
    None: {},
    "quick": {"g": lambda value, own: 0.25, "I0": lambda value, own: 4},
    "low": {"Rzero": lambda value, own: 1.5},
    "slow": {"g": lambda value, own: own / 2},
    "half": {"b": lambda value, own: own / 2},
    "school": {
        "beta[child]": lambda value, own: own * value("g"),
        "I[adult]": lambda value, own: 3 * value("I0"),
    },
}


def by_the_rule(beneath, scenario, above):
    """The value of each stratum: the spec's, then `beneath`, the scenario and `above`. The last wins."""

    def value(name):
        if name in above:
            return above[name]
        own = beneath[name] if name in beneath else FORMULAS[name](value)
        return SCENARIOS[scenario][name](value, own) if name in SCENARIOS[scenario] else own

    return {name: value(name) for name in FORMULAS}


def random_values(generator):
    """Some values as a user would give them, and the same by stratum."""
    given, by_stratum = {}, {}
    for name in generator.sample([*FORMULAS, "beta", "I"], generator.randint(0, 3)):
        strata = [name] if name in FORMULAS else [f"{name}[child]", f"{name}[adult]"]
        numbers = [round(generator.uniform(0.1, 0.9), 3) for _ in strata]
        if generator.random() < 0.5:
            numbers = [numbers[0]] * len(strata)
        given[name] = numbers if len(set(numbers)) > 1 else numbers[0]
        by_stratum |= zip(strata, numbers, strict=True)
    return given, by_stratum


def start_of(run):
    values = {name: run.parameters[name] for name in ("I0", "Rzero", "g", "b")}
    for k, age in enumerate(["child", "adult"]):
        values |= {f"beta[{age}]": run.parameters["beta"][k], f"I[{age}]": run["I"][0, k]}
    return values


def written(name, values):
    Path(name).write_text(json.dumps(values))
    return name


def messages(function, *arguments, **options):
    """The result of a call, and the code and message of each warning."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = function(*arguments, **options)
    return result, [f"{x.code} {x.message}" for x in result.warnings if x.code.startswith("W5")]


@pytest.fixture
def model(cli):
    return compartc.loads(SPEC)


@pytest.mark.filterwarnings("ignore::compartc.CompartcWarning")
@pytest.mark.parametrize("scenario", SCENARIOS)
def test_random_layers_follow_the_rule_and_their_result_repeats_it(model, scenario):
    generator = random.Random(str(scenario))
    for _ in range(25):
        given, strata = zip(*(random_values(generator) for _ in range(5)), strict=True)
        defaults = [written("a.json", given[0]), given[1]]
        params = [written("b.json", given[2]), written("c.json", given[3]), given[4]]
        beneath, above = strata[0] | strata[1], strata[2] | strata[3] | strata[4]
        schedule = None
        if generator.random() < 0.3 and "b" not in given[4]:
            schedule = {"t": [0, 2], "b": [0.45, 0.1]}
            beneath["b"] = 0.45
            above.pop("b", None)
        options = {"schedule": schedule, "backend": "numpy"}
        run = model.simulate(params, defaults=defaults, scenario=scenario, **options)
        assert start_of(run) == pytest.approx(by_the_rule(beneath, scenario, above), rel=1e-13)

        # Given back, it is the same stack, and what followed others still does.
        run.save("run.json")
        expected = by_the_rule(beneath, scenario, above | {"Rzero": 1.1})
        as_params = model.simulate(["run.json", {"Rzero": 1.1}], scenario=scenario, **options)
        as_defaults = model.simulate({"Rzero": 1.1}, defaults="run.json", scenario=scenario, **options)
        assert start_of(as_params) == pytest.approx(expected, rel=1e-13)
        assert start_of(as_defaults) == pytest.approx(expected, rel=1e-13)


@pytest.mark.filterwarnings("ignore::compartc.CompartcWarning")
@pytest.mark.parametrize("scenario", SCENARIOS)
def test_draws_lie_between_the_defaults_and_the_scenario(model, scenario):
    generator = random.Random(str(scenario))
    for _ in range(10):
        (defaults, beneath), (params, above) = random_values(generator), random_values(generator)
        draws = {x: [generator.uniform(0.1, 0.9) for _ in range(2)] for x in generator.sample([*FORMULAS], 2)}
        # No layer overrides `N`, so there are always two members.
        options = {"draws": draws | {"N": [2000, 2000]}, "scenario": scenario, "backend": "numpy"}
        runs = model.ensemble(params, defaults=defaults, **options)
        for k in range(2):
            values = by_the_rule(beneath | {name: x[k] for name, x in draws.items()}, scenario, above)
            assert runs["I"][k] == pytest.approx(model.simulate(values, backend="numpy")["I"], rel=1e-5)


def test_the_stack_says_which_layer_gives_each_stratum(model):
    given = model._values(
        {"I[child]": 3},
        written("a.json", {"beta": 0.3, "g": 0.1}),
        None,
        tables=TableArguments({"t": [0, 2], "b": [1, 2]}),
    )

    def levels(name, scenario):
        return [origin and origin.level.name for origin in given.stack.sources(name, scenario)]

    assert levels("beta", "school") == ["SCENARIO", "DEFAULTS"]
    assert levels("I", None) == ["SET", None]
    assert levels("b", "quick") == ["SCHEDULE"]
    assert (levels("g", "quick"), levels("g", "low")) == (["SCENARIO"], ["DEFAULTS"])


def test_draws_and_schedules_override_defaults_that_were_made_under_the_scenario(model):
    model.simulate({"g": 0.3}, scenario="half", backend="numpy").save("half.json")
    runs = model.ensemble(defaults="half.json", draws={"g": [0.1, 0.4]}, backend="numpy")
    expected = model.ensemble({"g": [0.1, 0.4]}, scenario="half", backend="numpy")
    assert np.array_equal(runs["R"], expected["R"])
    run = model.simulate(defaults="half.json", schedule={"t": [0, 2], "g": [0.1, 0.1]}, backend="numpy")
    assert run.parameters["g"] == 0.1


def test_a_schedule_overrides_a_file_in_the_analysis_as_in_a_run(model):
    options = {"params": written("a.json", {"b": 0.9}), "schedule": {"t": [0, 2], "b": [0.4, 0.1]}}
    with pytest.warns(compartc.CompartcWarning, match="W305"):
        assert model.analyze(**options).r0.value == pytest.approx(0.4 / 0.2, rel=1e-2)
    # The file has no effect, so it undoes no scenario.
    run, found = messages(model.simulate, scenario="half", backend="numpy", **options)
    assert (run.parameters["b"], found) == (0.2, [])


def test_a_file_that_undoes_a_scenario_is_warned_of_beside_a_schedule(model):
    options = {"schedule": {"t": [0, 2], "g": [0.2, 0.1]}, "scenario": "half", "backend": "numpy"}
    _, found = messages(model.simulate, written("a.json", {"b": 0.9}), **options)
    assert found == ["W501 `a.json` sets `b`, which undoes the scenario `half`"]


def test_of_two_files_that_hide_a_scenario_the_one_that_wins_is_named(model):
    files = {"defaults": written("a.json", {"b": 0.8}), "params": written("b.json", {"b": 0.9})}
    _, found = messages(model.simulate, scenario="low", backend="numpy", **files)
    assert found == ["W501 `b.json` sets `b`, which undoes the scenario `low`"]


@pytest.mark.parametrize(
    ("column", "name", "is_lost"),
    [("beta", "beta[child]", True), ("beta[adult]", "beta[child]", False), ("beta[adult]", "beta", True)],
)
def test_draws_are_said_to_be_overridden_only_in_their_own_strata(model, column, name, is_lost):
    for params in ({name: 0.3}, written("a.json", {name: 0.3})):
        draws = {column: [0.1, 0.4], "N": [1900, 2100]}
        _, found = messages(model.ensemble, params, draws=draws, backend="numpy")
        assert bool(found) == is_lost


def test_a_result_may_be_edited_to_have_a_value_for_each_member(model):
    model.simulate(backend="numpy").save("run.json")
    result = json.loads(Path("run.json").read_text())
    result["parameters"]["b"] = [0.5, 0.7]  # the first is what its formula gave
    runs = model.ensemble(written("edited.json", result), backend="numpy")
    assert np.array_equal(runs["R"], model.ensemble({"b": [0.5, 0.7]}, backend="numpy")["R"])


def test_draws_that_are_all_overridden_are_refused_as_such(model):
    fault = failure_of(model.ensemble, draws={"g": [0.1, 0.4]}, scenario="quick")
    assert "every column of the draws is overridden" in fault.message


def test_a_row_without_a_name_is_pointed_at(model):
    Path("a.csv").write_text("name,value\ng,0.1\n,0.2\n")
    fault = failure_of(model.simulate, "a.csv")
    assert (fault.code, fault.message, fault.place.line) == ("E503", "this row has no name", 3)


def test_a_file_that_overrides_a_constant_schedule_is_warned_of(tmp_path):
    model = compartc.loads("time 0 to 1\ncompartments X = 0\nparam b = 1\n-> X : b")
    schedule = {"t": [0, 0.5], "b": [6, 6]}
    for value, expected in [(20, ["W501"]), (6, [])]:
        path = tmp_path / f"b{value}.csv"
        path.write_text(f"name,value\nb,{value}\n")
        run = model.simulate(path, schedule=schedule, backend="numpy")
        assert run["X"][-1] == pytest.approx(value)
        assert [x.code for x in run.warnings] == expected
        run = model.simulate(defaults=path, schedule=schedule, backend="numpy")
        assert run["X"][-1] == pytest.approx(6) and not run.warnings


def test_masked_values_are_refused():
    model = compartc.loads("compartments X = 0\nparam b = 1\n-> X : b")
    with pytest.raises(compartc.CompartcError, match="masked"):
        model.ensemble({"b": np.ma.array([1.0, 999.0], mask=[False, True])})
