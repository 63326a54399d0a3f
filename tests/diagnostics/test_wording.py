"""Messages name flags in a command, and arguments in Python."""

import ast
import inspect
import re
import shlex
from pathlib import Path

import numpy as np
import pytest
import typer
from support import ROOT, diagnostics, failure_of

import compartc
from compartc.cli.app import app
from compartc.diagnostics.catalogue import catalogue
from compartc.diagnostics.options import FLAGS, READING_OPTIONS, on_the_command_line, option

pytestmark = pytest.mark.filterwarnings("ignore::compartc.CompartcWarning")

SOURCE = ROOT / "compartc"
MODULES = {path.relative_to(SOURCE).as_posix(): ast.parse(path.read_text()) for path in SOURCE.rglob("*.py")}


def calls_of(function, tree):
    return [x for x in ast.walk(tree) if isinstance(x, ast.Call) and getattr(x.func, "id", "") == function]


def texts_for_python(tree):
    """The strings of a module, but for docstrings and for the command in `command_or_call`."""
    skipped = {id(x.value) for x in ast.walk(tree) if isinstance(x, ast.Expr)}
    skipped |= {id(x) for call in calls_of("command_or_call", tree) for x in ast.walk(call.args[0])}
    constants = [x for x in ast.walk(tree) if isinstance(x, ast.Constant) and id(x) not in skipped]
    return [x.value for x in constants if isinstance(x.value, str)]


def test_no_message_that_python_sees_names_a_flag():
    # Only commands print the views of `report/terminal`.
    of_commands = ("cli/", "report/terminal/", "diagnostics/options.py")
    of_the_manual = "`--schedule`, or a parameter that is varying"
    flag = re.compile(r"(?<![\w-])--[a-z]|`--$")
    with_flags = [
        (name, text)
        for name, tree in MODULES.items()
        for text in texts_for_python(tree)
        if flag.search(text) and text != of_the_manual
    ]
    assert any(name.startswith("cli/") for name, _ in with_flags)
    assert [x for x in with_flags if not x[0].startswith(of_commands)] == [], "name it with `option`"


def test_every_option_that_a_message_names_is_in_the_table():
    calls = [call for tree in MODULES.values() for call in calls_of("option", tree)]
    names = {call.args[0].value for call in calls if isinstance(call.args[0], ast.Constant)}
    assert len(names) > 30
    assert names <= set(FLAGS)


def test_no_option_is_named_before_the_reader_is_known():
    """A module's constant would keep the wording of whoever imported it first."""
    for name, tree in MODULES.items():
        for statement in tree.body:
            if isinstance(statement, ast.Assign | ast.AnnAssign):
                assert not calls_of("option", statement), name


def test_the_flags_and_arguments_exist():
    commands = typer.main.get_command(app).commands.values()
    flags = {flag for command in commands for x in command.params for flag in x.opts}
    functions = [*dict(inspect.getmembers(compartc.Model)).values(), compartc.Run.plot, compartc.sites]
    arguments = {x for f in filter(inspect.isfunction, functions) for x in inspect.signature(f).parameters}
    assert set(FLAGS.values()) <= flags
    assert set(FLAGS) - set(READING_OPTIONS) <= arguments


@pytest.mark.parametrize(
    ("name", "value", "flag", "argument"),
    [
        ("at", None, "--at", "at"),
        ("at", 30.0, "--at 30", "at=30"),
        ("since", "2021-03-01", "--from 2021-03-01", 'since="2021-03-01"'),
        ("since", np.datetime64("2021-03-01"), "--from 2021-03-01", 'since="2021-03-01"'),
        ("parameter", "beta", "--parameter beta", 'parameter="beta"'),
        ("infected", ["E", "I"], "--infected E,I", 'infected=["E", "I"]'),
        ("columns", {"I": "in bed"}, '--column "I=in bed"', 'columns={"I": "in bed"}'),
        ("params", {"beta": 0.3}, "--set beta=0.3", 'params={"beta": 0.3}'),
        ("params", None, "--params", "params"),
        ("dates", "dmy", "--dates dmy", 'reading={"dates": "dmy"}'),
        ("sum_every", None, "--sum-every", 'reading={"sum_every": …}'),
        ("weighted", True, "--weighted", "weighted=True"),
    ],
)
def test_forms(name, value, flag, argument):
    assert option(name, value) == f"`{argument}`"
    with on_the_command_line():
        assert option(name, value) == f"`{flag}`"


@pytest.mark.parametrize("header", ["in bed", 'the "true" count', "it's", "US$ (m)", "a --until b", "2020"])
def test_a_header_survives_the_shell_and_python(header):
    keyword = ast.parse(f"f({option('columns', {'I': header}).strip('`')})").body[0].value.keywords[0]
    assert ast.literal_eval(keyword.value) == {"I": header}
    with on_the_command_line():
        assert shlex.split(option("columns", {"I": header}).strip("`")) == ["--column", f"I={header}"]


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
    # Nor does it hide the flag of the same name.
    assert "has no `--seed`" in cli("run", "m.comp", "--seed", "1")[2]


@pytest.mark.parametrize("header", ["--until 3", "--weighted", "from", "seed"])
def test_text_that_looks_like_an_option_is_left_alone(header, cli):
    Path("d.csv").write_text(f"t,{header}\n0,1\n1,2\n2,4\n")
    assert f"`{header}`" in str(failure_of(compartc.growth, "d.csv", "cases"))
    assert f"`{header}`" in cli("growth", "d.csv", "--column", "cases")[2]
    assert f"no design `{header}`" in str(
        failure_of(compartc.load("sir").sweep, "R0", samples=2, design=header)
    )
    assert f"no code `{header}`" in cli("explain", "--", header)[2]


def test_the_warnings_of_a_spec_suit_both_readers():
    """They are cached, so they must name no option."""
    specs = [page.wrong for page in catalogue().values() if page.code.startswith("W") and page.wrong]
    assert len(specs) > 5
    for spec in specs:
        # Each comment makes a spec that no other reader has cached.
        in_python = diagnostics(f"{spec}# Python")
        with on_the_command_line():
            in_command = diagnostics(f"{spec}# command")
        assert [x.to_dict() for x in in_command] == [x.to_dict() for x in in_python]
