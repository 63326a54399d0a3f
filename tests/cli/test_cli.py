import json
import os
import sys

import handwritten
import numpy as np
import pytest
from support import read_csv

import compartc


def test_run_prints_csv_at_full_precision(cli):
    code, out, err = cli(
        "run", "sir", "--until", 10, "--step", 3, "--set", "beta=1/2", "--set", "S=900", "--backend", "numpy"
    )
    expected = compartc.load("sir").simulate({"beta": 0.5, "S": 900}, times=[0, 3, 6, 9, 10], backend="numpy")
    assert (code, err) == (0, "")
    assert read_csv(out) == {name: expected[name].tolist() for name in ("t", "S", "I", "R", "cases")}


def test_scenario_then_file_then_set(cli, tmp_path):
    (tmp_path / "p.csv").write_text("name,value\nbeta,0.2\ngamma,0.05\n")
    out = cli("run", "sir", "--json", "--scenario", "distancing", "--params", "p.csv", "--set", "gamma=0.01")[
        1
    ]
    assert json.loads(out)["parameters"] == {"N": 1000, "I0": 1, "beta": 0.2, "gamma": 0.01}


def test_dates(cli):
    table = read_csv(cli("run", "jakarta_seirdv", "--until", "2020-03-04", "--set", "v_start=2020-03-03")[1])
    assert table["date"] == ["2020-03-01", "2020-03-02", "2020-03-03", "2020-03-04"]
    assert np.sign(table["V"]).tolist() == [0, 0, 0, 1]


def test_output_files(cli, tmp_path):
    assert cli("run", "sir", "-o", "r.csv", "--plot", "r.png")[:2] == (0, "")
    assert cli("run", "sir", "-o", "r.json", "--plot", "r.svg")[0] == 0
    from_json = json.loads((tmp_path / "r.json").read_text())["columns"]
    assert read_csv((tmp_path / "r.csv").read_text())["I"] == pytest.approx(from_json["I"], rel=1e-6)
    assert (tmp_path / "r.png").read_bytes().startswith(b"\x89PNG")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["r.csv", "r.json", "r.png", "r.svg"]


@pytest.mark.parametrize(
    ("arguments", "exit_code", "words"),
    [
        (["run", "absent.comp"], 1, "no file `absent.comp`"),
        (["run", "."], 1, "cannot read"),
        (["run", "sir", "--set", "bta=1"], 1, "did you mean `beta`?"),
        (["run", "sir", "--set", "beta"], 2, "NAME=VALUE"),
        (["run", "sir", "--method", "euler"], 2, "euler"),
        (["run", "sir", "--step", "0"], 1, "must be positive"),
        (["run", "sir", "--step", "1e-12"], 1, "rows"),
        (["run", "sir", "--until", "-1"], 1, "before its start"),
        (["run", "sir", "--until", "2020-01-01"], 1, "nothing to count from"),
        (["run", "sir", "--rtol", "0"], 1, "between 1e-13"),
        (["run", "sir", "-o", "r.doc"], 1, ".csv"),
        (["run", "sir", "-o", "absent/r.csv"], 1, "create the folder"),
        (["run", "sir", "--set", "N=0", "-o", "r.csv"], 1, "E401"),
        (["compile", "sir", "-o", "m.txt"], 1, ".py"),
        (["explain", "E999"], 1, "no code"),
    ],
)
def test_bad_input_leaves_nothing_behind(cli, tmp_path, arguments, exit_code, words):
    code, out, err = cli(*arguments)
    assert (code, out) == (exit_code, "")
    assert words in err
    assert not list(tmp_path.iterdir())


def test_an_output_never_replaces_an_input(cli, tmp_path):
    (tmp_path / "x.csv").write_text("t,x\n0,1\n")
    (tmp_path / "m.comp").write_text('compartments X\ninput x = read("x.csv", "x")\n-> X : x')
    assert cli("run", "m.comp", "-o", "x.csv")[0] == 1
    assert (tmp_path / "x.csv").read_text() == "t,x\n0,1\n"


def test_new_then_check_then_compile(cli, tmp_path):
    assert cli("new", "my flu")[0] == 0
    assert cli("check", "my flu.comp") == (0, "", "my flu.comp: 0 errors, 0 warnings\n")
    assert cli("new", "my flu")[0] == 1
    assert cli("new", "copy", "--from", "psbb")[0] == 0
    assert compartc.load("copy.comp").name == "copy"
    code, _, err = cli("compile", "copy.comp", "-o", "copy.py")
    assert code == 0
    assert "has events" in err
    assert "import numba" in (tmp_path / "copy.py").read_text()


def test_check_as_json(cli, tmp_path):
    (tmp_path / "m.comp").write_text("compartments S = 1\nS -> @ x")
    code, out, _ = cli("check", "m.comp", "--json")
    (found,) = json.loads(out)["errors"]
    assert (code, found["code"], found["line"], found["column"]) == (1, "E201", 2, 8)


def test_list_and_explain(cli):
    assert "sir" in [line.split()[0] for line in cli("list")[1].splitlines()]
    assert "I -> R @ 0.1" in cli("explain", "w203")[1]


def test_a_terminal_gets_a_summary(cli, monkeypatch):
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    monkeypatch.setitem(os.environ, "TTY_COMPATIBLE", "0")
    row = next(line.split() for line in cli("run", "sir")[1].splitlines() if line.startswith("I "))
    infected = handwritten.sir(np.arange(161))[:, 1]
    assert row[:5] == ["I", "1", f"{infected[-1]:.6g}", f"{infected.max():.6g}", str(infected.argmax())]


def test_a_pipe_gets_the_summary_on_request(cli):
    assert cli("run", "sir", "--summary")[1].splitlines()[1] == "t = 0 to 160, 161 rows"
    assert "E505" in cli("run", "sir", "--summary", "--json")[2]


RANGED = """
compartments S = 0.99, I = 0.01
param b = 0.3 in [0.2, 0.4], g = 0.1 in [0.1, 0.2], `p,q` = 1
S -> I @ b * `p,q` * I
I -> S @ g
scenario half: b = b / 2
"""


@pytest.mark.parametrize(
    ("command", "parts", "more"),
    [
        ("sweep", ["b=0.2,pi / 10", "g=0.1:max(0.1, 0.2):3", "`p,q`=1,2"], []),
        ("sweep", ["b", "g=0.1:0.3", "I=0.01,0.02"], []),
        ("sensitivity", ["b=0.1:1:log", "g"], ["--samples", "64"]),
    ],
)
def test_one_vary_takes_several_names(cli, tmp_path, command, parts, more):
    (tmp_path / "m.comp").write_text(RANGED)
    common = (command, "m.comp", "--measure", "R0", *more)
    apart = cli(*common, *(x for part in parts for x in ("--vary", part)))
    assert apart[0] == 0
    assert cli(*common, "--vary", ",".join(parts)) == apart


def test_an_analysis_names_the_scenario_that_a_result_brings(cli, tmp_path):
    (tmp_path / "m.comp").write_text(RANGED)
    cli("run", "m.comp", "--scenario", "half", "-o", "r.json")
    assert cli("analyze", "m.comp", "--params", "r.json")[1].startswith("m (scenario half)\n  R0 = 1.5.")


def test_a_report_takes_the_period_that_it_asks_for(cli, tmp_path):
    (tmp_path / "x.csv").write_text(
        "t,x\n" + "".join(f"{10 * k},{x}\n" for k, x in enumerate([1, 0.234] * 5))
    )
    seasonal = RANGED.replace("b * `p,q`", "b * x * `p,q`") + 'input x = read("x.csv", "x")'
    (tmp_path / "m.comp").write_text(seasonal)
    assert cli("report", "m.comp", "--period", 20, "-o", "m.tex")[0] == 0
    assert f"which is ${3 * (1 + 0.234) / 2:g}$" in (tmp_path / "m.tex").read_text()
    code, _, err = cli("report", "sir", "--period", 20, "-o", "sir.tex")
    assert (code, "nothing in this model repeats" in err) == (1, True)
