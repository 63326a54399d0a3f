"""Nothing that a user gives is dropped: a repeated option is merged, or else warned of."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
import typer
from scipy.integrate import solve_ivp
from support import FAULTS, failure_of, read_csv

import compartc
from compartc.cli.app import app

COMMANDS = typer.main.get_command(app).commands
OPTIONS = [
    (name, option)
    for name, command in COMMANDS.items()
    for option in command.params
    if option.param_type_name == "option" and not option.is_flag
]
TOWN = """
time 0 to 6
index age = young, old
compartments S = 990, I = 10, R, X[age]
param beta = 0.35 in [0.1, 1], gamma = 0.2 in [0.1, 1], b[age] = 1, twice = 2 * beta
S -> I : beta * S * I / 1000
I -> R @ gamma
-> X[a] : b[a] * twice / (2 * beta)
scenario half: beta = beta / 2
"""


def two_values(name, option):
    """Return two values that the option takes: the first of its choices in the help, or else numbers."""
    usage, _ = option.get_help_record(typer.Context(COMMANDS[name]))
    choices = re.search(r"(\w+)\|(\w+)", usage)
    return choices.groups() if choices else ("2", "3")


def parsed(name, option, values):
    """Return the values that the command would be called with."""
    command, arguments = COMMANDS[name], []
    for other in command.params:
        if other.required and other is not option:
            arguments += [other.opts[0], "1"] if other.param_type_name == "option" else ["x"]
    for k, value in enumerate(values):
        arguments += [option.opts[k % len(option.opts)], value]
    return command.make_context(name, arguments).params


def test_every_option_of_every_command_keeps_its_values_or_warns(capsys):
    assert len(OPTIONS) > 300
    for name, option in OPTIONS:
        first, last = two_values(name, option)
        flag = max(option.opts, key=len)
        if flag == "--set":
            first, last = "a=2", "b=3"
        both = parsed(name, option, [first, last])
        said = capsys.readouterr().err
        if option.multiple:
            assert [str(x) for x in both[option.name]] == [first, last] and not said, (name, flag)
            continue
        assert f"W507]: `{flag} {first}` is passed over, as `{flag} {last}`" in said, (name, flag)
        assert both == parsed(name, option, [last, last]), (name, flag)
        assert not capsys.readouterr().err


TAKE_FILES = [
    (name, x.opts[0]) for name, x in OPTIONS if x.opts[0] in ("--params", "--defaults", "--schedule")
]
REST = {
    "run": "--json",
    "analyze": "--json",
    "verify": "--json",
    "filter": "seen.csv --particles 200",
    "fit": "seen.csv --estimate k --starts 1 --backend numpy",
    "sample": "seen.csv --estimate k --samples 400",
    "forecast": "seen.csv --estimate k --samples 400 --ahead 1",
    "estimate": "seen.csv --estimate k",
    "sweep": "--measure final(X)",
    "sensitivity": "--measure final(X) --vary k --vary X=0:1 --samples 16",
    "optimize": "--vary k --minimize final(X)",
    "control": "--vary k --minimize integral((X-2)^2+k^2) --every 3",
    "report": "-o out.tex",
    "compile": "--backend numpy",
    "export": "",
}


@pytest.mark.slow(every=7)
@pytest.mark.parametrize(("command", "flag"), TAKE_FILES)
def test_two_files_give_what_one_with_both_gives(command, flag, cli):
    spec = "time 0 to 3\ncompartments X = 1\nparam a = 1, b = 1, k = 1 in [0, 2]\n-> X : a * k\nX -> @ b\n"
    Path("m.comp").write_text(spec + "observe X ~ normal(X, 0.5)\nprior k ~ uniform(0, 2)\nclaim a * b = 1")
    Path("seen.csv").write_text("t,X\n0,1\n1,2\n2,3\n3,3.5\n")
    if flag == "--schedule":
        files = {"a": "t,a\n0,2\n1,3\n", "b": "t,b\n0,0.5\n2,0.25\n", "ab": "t,a,b\n0,2,0.5\n1,3,\n2,,0.25\n"}
    else:
        files = {"a": "name,value\na,2\nb,9\n", "b": "name,value\nb,0.5\n", "ab": "name,value\na,2\nb,0.5\n"}
    for name, text in files.items():
        Path(f"{name}.csv").write_text(text)
    if command == "analyze":
        Path("m.comp").write_text(spec + "compartments I\nX -> I : X * I\nI -> @ 1")

    def result(*names):
        line = ["seen.csv", "--spec", "m.comp", "--column", "X", "--against", "X"]
        if command != "ttest":
            line = ["m.comp", *REST[command].split()]
        _, out, err = cli(command, *line, *(x for name in names for x in (flag, f"{name}.csv")))
        assert "error[" not in err
        return Path("out.tex").read_text() if command == "report" else out

    assert result("a", "b") == result("ab") != result("b")


def test_two_schedules_under_a_scenario(cli):
    def rates(t, y, u, beta):
        infection = 0.8 * beta * y[0] * y[1] / 1000
        return [-infection - u * y[0], infection - 0.1 * y[1], y[1] + 2000 * u**2]

    best, betas = (np.genfromtxt(FAULTS / x, delimiter=",", skip_header=1) for x in ("best.csv", "beta.csv"))
    y, stops = np.array([990.0, 10, 0]), sorted({*best[:, 0], *betas[:, 0], 60})
    for start, end in zip(stops, stops[1:], strict=False):  # noqa: RUF007
        y += [-20, 20, 0] if start == 10 else [0, 0, 0]
        values = tuple(rows[rows[:, 0] <= start][-1, 1] for rows in (best, betas))
        y = solve_ivp(rates, (start, end), y, args=values, rtol=1e-10, atol=1e-10).y[:, -1]
    line = ["sweep", FAULTS / "two_schedules.comp", "--scenario", "low", "--measure", "integral(I+2000*u^2)"]
    _, out, err = cli(*line, "--schedule", FAULTS / "best.csv", "--schedule", FAULTS / "beta.csv")
    assert float(out.splitlines()[1].split(",")[1]) == pytest.approx(y[2], rel=1e-6)
    assert y[2] == pytest.approx(2798.48, abs=0.01)
    assert not err


@pytest.mark.parametrize(
    ("first", "last", "final"),
    [
        ({"t": [0, 3], "b": [1, 2]}, {"t": [0, 3], "b": [3, 4]}, [21, 21]),
        ({"t": [0, 3], "b": [1, 2]}, {"t": [0], "b": [5]}, [30, 30]),
        ({"t": [0, 3], "b": [1, 2]}, {"t": [0, 3], "b[old]": [3, 4]}, [9, 21]),
        ({"t": [0, 3], "b[old]": [1, 2]}, {"t": [0, 3], "b": [3, 4]}, [21, 21]),
        ({"t": [0], "b": [2]}, {"t": [0, 3], "b[young]": [3, 4]}, [21, 12]),
    ],
)
def test_a_later_schedule_takes_the_strata_that_it_has(first, last, final):
    run = compartc.loads(TOWN).simulate(schedule=[first, last])
    assert run["X"][-1] == pytest.approx(final)
    assert [x.code for x in run.warnings] == ["W507"]


@pytest.mark.parametrize("argument", ["params", "defaults"])
def test_a_later_file_wins_over_a_result_and_its_scenario(argument):
    model = compartc.loads(TOWN)
    earlier = model.simulate({"gamma": 0.3, "b": [2, 3]}, scenario="half").parameters
    merged = model.simulate(**{argument: [earlier, {"gamma": 0.4, "b[old]": 7}]}).parameters
    assert (merged["beta"], merged["gamma"], list(merged["b"])) == (0.175, 0.4, [2, 7])
    # A later result repeats its run, also in what followed a formula there.
    merged = model.simulate(**{argument: [{"twice": 9, "beta": 0.9, "I": 50}, earlier]})
    assert (merged.parameters["beta"], merged.parameters["twice"], merged["I"][0]) == (0.175, 0.35, 50)


def test_the_warning_is_in_the_json_too(cli):
    for line in (
        "run sir --until 9 --until 2",
        "analyze sir --at 9 --at 2",
        "verify sir --set I=9 --set I=2",
    ):
        _, out, err = cli(*line.split(), "--json")
        assert err.count("W507") == [x["code"] for x in json.loads(out)["warnings"]].count("W507") == 1
    assert "W507" not in "".join(cli("run", "sir", "--until", "2", "--json")[1:])


def test_no_input_is_replaced_by_the_result(cli):
    for name in "ab":
        Path(f"{name}.csv").write_text("name,value\nbeta,0.3\n")
    code, _, err = cli("run", "sir", "--params", "a.csv", "--params", "b.csv", "-o", "a.csv")
    assert code == 1 and "is an input" in err


def test_columns_of_text_and_titles_in_capitals(cli):
    Path("m.comp").write_text(TOWN)
    Path("plain.csv").write_text("t,beta,b[old]\n0,0.3,1\n2,0.1,2\n4,0.2,2\n")
    Path("loud.csv").write_text("T,Phase,BETA,B[OLD],\n0,open,0.3,1,\n2,shut,0.1,2,\n4,shut,0.2,2,\n")
    _, out, err = cli("run", "m.comp", "--schedule", "loud.csv")
    assert out == cli("run", "m.comp", "--schedule", "plain.csv")[1]
    assert err.count("W508") == 3 and "`Phase` holds no numbers" in err and "taken for `b[old]`" in err
    model = compartc.loads(TOWN)
    runs = model.ensemble(draws={"Beta": [0.2, 0.4], "source": ["a", "b"]}, summaries="R0")
    assert runs["R0"] == pytest.approx([1, 2]) and [x.code for x in runs.warnings] == ["W508"] * 2
    # Numbers under a title that is misspelt, or that could be two parameters, are never passed over.
    assert failure_of(model.ensemble, draws={"beta": [1, 2], "gama": [1, 2]}).hint == "did you mean `gamma`?"
    twins = compartc.loads("compartments X\nparam ab = 1, Ab = 1\n-> X : ab + Ab")
    assert failure_of(twins.simulate, schedule={"t": [0, 1], "AB": [1, 2]}).code == "E503"


@pytest.mark.parametrize(
    "labels", [{"age": ["young", "old"]}, {"group": ["Old", "old"]}, {"scenario": ["half", "other"]}]
)
def test_a_column_that_says_whom_a_row_is_for_is_not_passed_over(labels):
    model = compartc.loads(TOWN)
    assert failure_of(model.simulate, schedule={"t": [0, 3], "b": [2, 0]} | labels).code == "E503"
    assert failure_of(model.ensemble, draws={"b": [2, 0]} | labels).code == "E503"


def test_an_array_that_is_set_after_its_stratum(cli):
    Path("m.comp").write_text(TOWN)
    assert "`--set b[old]=3` is passed over" in cli("run", "m.comp", "--set", "b[old]=3", "--set", "b=2")[2]
    assert not cli("run", "m.comp", "--set", "b=2", "--set", "b[old]=3", "--set", "b[young]=1")[2]


VACCINE = """
time 0 to 20 step 20
compartments S = 1000 * (1 - c), V = 1000 * c, I = 1e-9, R
param beta = 0.3, c = 0.1
S -> I : beta * (1 - c) * S * I / 1000
I -> R @ 0.1
output R0
"""
ROWS = {"t": [0, 10, 15], "beta": [0.3, 0.4, 0.8], "c": [0.1, 0.1, 0.5]}


def test_every_way_to_r0_under_a_schedule_keeps_the_initial_state(cli):
    model, right = compartc.loads(VACCINE), 0.8 * 0.5 * 0.9 / 0.1
    analysis = model.analyze(schedule=ROWS, at=20)
    assert analysis.r0.value == pytest.approx(right)
    assert model.simulate(schedule=ROWS)["R0"][-1] == pytest.approx(right)
    for measures in (["R0"], ["R0", "dfe(S)"]):
        assert model.sweep(measures, schedule=ROWS, at=20)["R0"] == pytest.approx([right])
    assert {x["name"] for x in analysis.to_dict()["provenance"] if x["role"] == "schedule"} == {"beta", "c"}
    early = model.analyze(schedule=ROWS)
    assert early.r0.value == pytest.approx(0.3 * 0.81 / 0.1) and "W305" in [x.code for x in early.warnings]
    Path("m.comp").write_text(VACCINE)
    Path("rows.csv").write_text("t,beta\n0,0.3\n10,0.5\n")
    assert "R0 = 4.05" in cli("analyze", "m.comp", "--schedule", "rows.csv", "--at", "10")[1]
    assert read_csv(cli("run", "m.comp", "--schedule", "rows.csv")[1])["R0"][-1] == pytest.approx(4.05)


def test_an_event_that_read_an_earlier_row_is_refused(tmp_path):
    model = compartc.loads(VACCINE + "at 12: beta = beta / 2")
    assert model.analyze(schedule=ROWS, at=14).r0.value == pytest.approx(0.2 * 0.81 / 0.1)
    for call in (
        lambda: model.analyze(schedule=ROWS, at=20),
        lambda: model.report(tmp_path / "r.tex", schedule=ROWS, at=20),
        lambda: model.sweep("R0", {"I": [1, 2]}, schedule=ROWS, at=20),
    ):
        assert failure_of(call).code == "E306"


def test_an_ensemble_warns_of_an_output_that_is_not_finite():
    model = compartc.loads("time 0 to 2\ncompartments X = 1\nparam a = 1\n-> X : 1\noutput y = log(X - a)")
    with pytest.warns(compartc.CompartcWarning, match="W402.*in 1 of 2 members, such as member 1"):
        model.ensemble({"a": [0, 1]})
    assert not model.ensemble({"a": [0, 0.5]}).warnings
