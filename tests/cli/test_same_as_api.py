"""Each command gives what the API gives: the same files, the same JSON and the same errors."""

import ast
import dataclasses
import json
import pickle
import re
import shlex
from pathlib import Path

import pytest
import typer
from support import ROOT, failure_of

import compartc
from compartc.cli.app import app

pytestmark = pytest.mark.filterwarnings("ignore::compartc.CompartcWarning")

FILES = {
    "draws.csv": "beta,gamma\n0.3,0.1\n0.35,0.11\n0.4,0.12\n",
    "schedule.csv": "t,beta\n0,0.3\n4,0.1\n",
    "a.json": '{"beta": 0.4, "I0": 3}',
    "b.json": '{"beta": 0.5}',
    "base.json": '{"N": 900}',
    "y.csv": "t,y,X\n1,2,2\n2,5,4\n3,6,7\n4,8,8\n5,11,10\n6,12,13\n7,13,14\n8,17,16\n",
    "steady.comp": "param a = 1 in [0, 9]\ncompartments X\n-> X : a\nobserve y ~ poisson(X)\ntime 0 to 10\n",
    "unused.comp": "compartments S = 9, I = 1\nparam unused = 1\nS -> I : S * I\nI -> @ 1\n",
}
# Every way to give a value, as flags and as keywords. The files undo the scenario, which is a warning.
SET = "--params a.json --params b.json --set gamma=1/8 --defaults base.json --scenario distancing"
VALUES = {
    "params": ["a.json", "b.json", {"gamma": 0.125}],
    "defaults": "base.json",
    "scenario": "distancing",
}
FIT = "steady.comp y.csv --column y=y --starts 1 --backend numpy"
FITTING = {"columns": {"y": "y"}, "starts": 1, "backend": "numpy"}


def sir():
    return compartc.load("sir")


def steady():
    return compartc.load("steady.comp")


@pytest.fixture
def command(cli):
    for name, text in FILES.items():
        Path(name).write_text(text)
    return lambda line: cli(*shlex.split(line))


# A command, and the call whose result saves the same file.
SAVED = {
    f"run sir {SET} --until 9 --step 3": lambda: sir().simulate(**VALUES, until=9, step=3),
    "run sir --schedule schedule.csv --until 9": lambda: sir().simulate(schedule="schedule.csv", until=9),
    f"run sir {SET} --method binomial --dt 0.5 --seed 4 --until 9": lambda: sir().simulate(
        **VALUES, method="binomial", dt=0.5, seed=4, until=9
    ),
    "sweep sir --vary beta=0.2:0.5:3 --measure R0 --measure 'peak(I)' --set I0=5 --until 30": lambda: (
        sir().sweep(["R0", "peak(I)"], {"beta": "0.2:0.5:3"}, {"I0": 5}, until=30)
    ),
    "sweep sir --draws draws.csv --measure R0 --scenario distancing": lambda: sir().sweep(
        "R0", draws="draws.csv", scenarios="distancing"
    ),
    "sensitivity sir --measure R0 --samples 32 --seed 2 --method prcc": lambda: sir().sensitivity(
        "R0", samples=32, seed=2, method="prcc"
    ),
    "control sir --vary beta=0.2:0.4 --minimize 'integral(I)' --every 10 --until 20": lambda: sir().control(
        {"beta": (0.2, 0.4)}, minimize="integral(I)", every=10, until=20
    ),
    f"fit {FIT} --estimate a --from 2": lambda: steady().fit("y.csv", "a", since=2, **FITTING),
    f"fit {FIT} --varying a --every 4": lambda: steady().fit("y.csv", varying="a", every=4, **FITTING),
    "filter steady.comp y.csv --set a=2 --particles 50 --dt 0.5 --seed 3": lambda: steady().filter(
        "y.csv", {"a": 2}, particles=50, dt=0.5, seed=3
    ),
    "estimate steady.comp y.csv --estimate a --window 4": lambda: steady().estimate("y.csv", "a", window=4),
    "sample steady.comp y.csv --estimate a --samples 300 --seed 1": lambda: steady().sample(
        "y.csv", "a", samples=300, seed=1
    ),
    "forecast steady.comp y.csv --estimate a --samples 300 --ahead 2": lambda: steady().forecast(
        "y.csv", "a", samples=300, ahead=2
    ),
    "table y.csv --column y --until 5": lambda: compartc.table("y.csv", "y", until=5),
    "sites jakarta_sites.csv --add 1": lambda: compartc.sites("jakarta_sites.csv", 1),
}
# A command, and the call that writes the same file to the path that it is given.
WRITTEN = {
    f"compile sir {SET} --backend numpy -o x.py": lambda x: sir().compile(x, backend="numpy", **VALUES),
    f"export sir {SET} --level 2 -o x.xml": lambda x: sir().export_sbml(x, level=2, **VALUES),
    "report steady.comp --set a=2 -o x.html": lambda x: steady().report(x, {"a": 2}),
    "run sir --method ssa --runs 3 --seed 4 --until 9 --set I0=5 -o x.csv": lambda x: (
        sir().ensemble({"I0": 5}, method="ssa", runs=3, seed=4, until=9).save(x)
    ),
}
# These have their own tests here.
OTHERS = {"analyze", "check", "growth", "import", "optimize", "ttest", "verify"}
# The API draws the diagram on axes, and has no form of the rest.
WITHOUT_CALL = {"cache", "diagram", "explain", "fmt", "list", "lsp", "new"}


def test_every_command_is_compared():
    compared = {line.split()[0] for line in (*SAVED, *WRITTEN)}
    assert compared | OTHERS | WITHOUT_CALL == set(typer.main.get_command(app).commands)


def read_result(path):
    """A saved result without the hints, which name options as flags or as keywords."""
    document = json.loads(Path(path).read_text())
    return document | {"warnings": [x | {"hint": ""} for x in document["warnings"]]}


def cases(lines):
    is_slow = re.compile("^forecast|--varying").search
    return [pytest.param(x, id=x[:50], marks=[pytest.mark.slow] if is_slow(x) else []) for x in lines]


@pytest.mark.parametrize("line", cases(SAVED))
def test_saved_results(line, command):
    code, _, err = command(f"{line} -o command.json")
    assert code == 0, err
    result = SAVED[line]()
    result.save("call.json")
    assert read_result("command.json") == read_result("call.json")
    assert all(warning.code in err for warning in result.warnings)


@pytest.mark.parametrize("line", cases(WRITTEN))
def test_written_files(line, command):
    code, _, err = command(line)
    assert code == 0, err
    path = Path(line.split()[-1])
    of_command = path.read_text()
    path.unlink()
    WRITTEN[line](path)
    assert path.read_text() == of_command


def test_warnings_that_no_result_holds_are_printed_once(command):
    with pytest.warns(compartc.CompartcWarning) as issued:
        sir().export_sbml(**VALUES)
    codes = [re.search(r"W\d+", str(x.message))[0] for x in issued]
    assert {"W501", "W701"} <= set(codes)
    assert re.findall(r"warning\[(\w+)\]", command(f"export sir {SET}")[2]) == codes


def test_quantiles_of_runs(command):
    printed = json.loads(command("run sir --draws draws.csv --until 9 --quantiles 0.25,0.5 --json")[1])
    expected = sir().ensemble(draws="draws.csv", until=9).quantiles("I", [0.25, 0.5])
    assert printed["columns"]["I"] == pytest.approx(expected.ravel().tolist(), rel=1e-12)


def test_analyze(command):
    printed = json.loads(command("analyze sir --set beta=0.4 --parameter gamma --json")[1])
    expected = sir().analyze({"beta": 0.4}, parameter="gamma").to_dict()
    assert printed == json.loads(json.dumps(expected))


def test_optimize(command):
    line = "optimize sir --vary beta=0.1:2 --maximize R0 --subject-to 'R0 <= 4' --set N=500 --json"
    printed = json.loads(command(line)[1])
    optimum = sir().optimize({"beta": (0.1, 2)}, {"N": 500}, maximize="R0", subject_to="R0 <= 4")
    for key in ("values", "objective", "constraints", "parameters"):
        assert printed[key] == getattr(optimum, key)


def test_an_infeasible_search_is_the_same_error(command):
    code, out, err = command("optimize sir --vary beta=1:2 --minimize R0 --subject-to 'R0 <= 1' --json")
    with pytest.raises(compartc.CompartcError) as caught:
        sir().optimize({"beta": (1, 2)}, minimize="R0", subject_to="R0 <= 1")
    assert (code, json.loads(out)["feasible"], err.strip()) == (1, False, str(caught.value))
    assert pickle.loads(pickle.dumps(caught.value)).diagnostics == caught.value.diagnostics


def test_verify(command):
    printed = json.loads(command("verify sir --set beta=0.4 --json")[1])
    verdicts = sir().verify({"beta": 0.4})
    assert len(printed["claims"]) == len(verdicts) == 2
    for claim, verdict in zip(printed["claims"], verdicts, strict=True):
        assert claim == json.loads(json.dumps({**vars(verdict), "spec": "sir", "passed": verdict.passed}))


def test_check(command):
    printed = json.loads(command("check unused.comp --json")[1])
    assert printed["warnings"] == [x.to_dict() for x in compartc.load("unused.comp").warnings] != []


def test_growth_and_ttest(command):
    for line, result in {
        "growth y.csv --column y --ratio X --from 2": compartc.growth("y.csv", "y", "X", since=2),
        "ttest y.csv --column y --against X --spec steady.comp --set a=2": compartc.ttest(
            "y.csv", "y", "X", model=steady(), params={"a": 2}
        ),
    }.items():
        expected = {"warnings": []} | json.loads(json.dumps(dataclasses.asdict(result)))
        assert json.loads(command(f"{line} --json")[1]) == expected


def test_import(command):
    sir().export_sbml("sir.xml")
    compartc.import_sbml("sir.xml", "call.comp", infected="I", until=30)
    assert command("import sir.xml --infected I --until 30")[1] == Path("call.comp").read_text()


# A command and a call with the same fault, and how each names the option.
FAULTS = {
    "run sir --rtol 5": (lambda: sir().simulate(rtol=5), "--rtol", "rtol"),
    "run sir --method ssa --runs 0": (lambda: sir().ensemble(method="ssa", runs=0), "--runs", "runs"),
    "sweep sir --measure R0 --until 3": (lambda: sir().sweep("R0", until=3), "--until", "until"),
    "analyze sir --period 3": (lambda: sir().analyze(period=3), "--period", "period"),
    "optimize sir --vary beta": (lambda: sir().optimize("beta"), "--minimize", "minimize"),
    "fit steady.comp y.csv --varying a": (
        lambda: steady().fit("y.csv", varying="a"),
        "--every 7",
        "every=7",
    ),
    "table y.csv --from 99": (lambda: compartc.table("y.csv", since=99), "--from", "since"),
    "report sir -o x.html --dates dmy": (
        lambda: sir().report("x.html", reading={"dates": "dmy"}),
        "--dates",
        'reading={"dates": …}',
    ),
    "sites jakarta_sites.csv": (lambda: compartc.sites("jakarta_sites.csv"), "--add", "add"),
}


@pytest.mark.parametrize("line", FAULTS)
def test_errors_differ_only_in_how_options_are_named(line, command):
    call, flag, keyword = FAULTS[line]
    code, _, err = command(line)
    failure = str(failure_of(call))
    assert code == 1
    assert f"`{flag}`" in err
    assert f"`{keyword}`" in failure
    assert "`--" not in failure
    assert re.sub("`[^`]*`", "", err.strip()) == re.sub("`[^`]*`", "", failure)


def test_commands_do_not_reach_behind_the_api():
    """The import contract cannot see `model._runner`, which leads to all the working packages."""
    behind = {"_runner", "_outline", "_given", "_trajectory", "_results", "_plan", "_analysis", "_solution"}
    for path in (ROOT / "compartc/cli").rglob("*.py"):
        used = {x.attr for x in ast.walk(ast.parse(path.read_text())) if isinstance(x, ast.Attribute)}
        assert not used & behind, path.name
