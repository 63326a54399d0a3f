"""Messages name flags in a command, and arguments in Python."""

import ast
import inspect
import re
from pathlib import Path

import pytest
import typer
from support import ROOT, failure_of

import compartc
from compartc.cli.app import app
from compartc.codegen.outline import Outline
from compartc.diagnostics import Diagnostic, Place
from compartc.diagnostics.options import ARGUMENTS, on_the_command_line

# What only a command prints.
OF_COMMANDS = (
    "report/terminal/control.py",
    "report/terminal/prose.py",
    "cli/",
    "report/terminal/inference.py",
    "report/terminal/tables.py",
    "report/terminal/r0_analysis.py",
    "report/terminal/analysis.py",
    "diagnostics/options.py",
)


def texts_in(path):
    """Its strings but the docstrings, with `x` for what is filled in."""
    nodes = list(ast.walk(ast.parse(path.read_text())))
    skipped = {id(x.value) for x in nodes if isinstance(x, ast.Expr)}
    skipped |= {id(part) for x in nodes if isinstance(x, ast.JoinedStr) for part in x.values}
    for node in (x for x in nodes if id(x) not in skipped):
        if isinstance(node, ast.JoinedStr):
            parts = (x.value if isinstance(x, ast.Constant) else "\0" for x in node.values)
            yield "".join(parts).replace("--\0", "--dates").replace("\0", "x")
        elif isinstance(node, ast.Constant) and isinstance(node.value, str):
            yield node.value


def test_every_flag_in_a_message_has_its_python_form():
    source, flag = ROOT / "compartc", re.compile(r"(?<![\w-])--[a-z]")
    paths = [x for x in source.rglob("*.py") if not x.relative_to(source).as_posix().startswith(OF_COMMANDS)]
    texts = [text for path in paths for text in texts_in(path) if flag.search(text)]
    assert len(texts) > 10
    assert [x for x in texts if flag.search(Diagnostic("W601", "", x).hint)] == [], "add it to ARGUMENTS"


def test_the_flags_and_arguments_exist():
    commands = typer.main.get_command(app).commands.values()
    flags = {flag for command in commands for x in command.params for flag in x.opts}
    functions = [*dict(inspect.getmembers(compartc.Model)).values(), compartc.Run.plot, compartc.sites]
    arguments = {x for f in filter(inspect.isfunction, functions) for x in inspect.signature(f).parameters}
    assert {f"--{flag}" for flag in ARGUMENTS} <= flags
    assert {name for name, _ in ARGUMENTS.values()} <= arguments


@pytest.mark.parametrize(
    ("flag", "argument"),
    [
        ("--at", "at="),
        ("--at 30", "at=30"),
        ("--from 2021-03-01", 'since="2021-03-01"'),
        ("--parameter beta", 'parameter="beta"'),
        ("--infected E,I", 'infected=["E", "I"]'),
        ("--column I=in bed", 'columns={"I": "in bed"}'),
        ("--set beta=0.3", 'params={"beta": 0.3}'),
        ("--dates dmy", 'reading={"dates": "dmy"}'),
        ("--weighted", "weighted=True"),
        ("--method ssa --runs 9", 'method="ssa", runs=9'),
    ],
)
def test_forms(flag, argument):
    assert Diagnostic("W601", "", f"give `{flag}`").hint == f"give `{argument}`"
    with on_the_command_line():
        assert Diagnostic("W601", "", f"give `{flag}`").hint == f"give `{flag}`".replace(
            "I=in bed", '"I=in bed"'
        )


def test_each_reader_gets_their_own(cli):
    Path("d.csv").write_text("t,ill\n0,1\n1,2\n2,4\n")
    assert "`--column " in cli("estimate", "sir", "d.csv", "--estimate", "beta")[2]
    assert "`columns={" in failure_of(compartc.load("sir").estimate, "d.csv", "beta").hint
    assert "has no `--seed`" in cli("run", "sir", "--seed", "1")[2]
    assert "for `--until`" in cli("run", "sir", "--until", "soon")[2]
    assert "has no `seed`" in failure_of(compartc.load("sir").simulate, seed=1).message


def test_a_name_of_the_spec_is_no_flag(cli):
    Path("m.comp").write_text("compartments X = 1\nparam seed = 1\nX -> @ seed")
    assert "`seed` has no declared range" in cli("sweep", "m.comp", "--vary", "seed", "--measure", "seed")[2]


def test_a_cached_warning_suits_its_next_reader():
    warning = Diagnostic("W201", "", "give `--at 3`", Place("m", 1, 1, 1, ""))
    entry = Outline.of(compartc.load("sir")._runner.program.graph, (warning,)).to_entry()
    with on_the_command_line():
        assert Outline.from_entry(entry).warnings[0].hint == "give `--at 3`"
