"""A standalone module holds only the parts of the runtime that its model can use."""

import ast
import re

import pytest
from support import ROOT

import compartc
from compartc.codegen.trimming import ModelFacts, needed_definitions

NOTHING = ModelFacts(*[False] * len(ModelFacts._fields))
SMALL = "compartments X = 1\nX -> @ 0.1\n"
PARTS = {
    "gmres": "def solve_sparse",
    "lu": "def solve_dense",
    "llvm": "def new_taylor_lanes",
    "switches": "def first_crossing",
    "events": "def event_failure",
    "delays": "def _short_delay",
    "rt": "def effective_reproduction_numbers",
}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (SMALL, "lu llvm"),
        (f"{SMALL}at 5: X = 2", "lu llvm events"),
        (f"{SMALL}when X < 0.5: X = 2", "lu llvm events switches"),
        (f"{SMALL}-> X : delay(X, 1) / 20", "lu delays"),
        (f"time 0 to 9 discrete\n{SMALL}", ""),
        ("index a = 1..500\ncompartments X[a] = 1\nX[a] -> @ 0.1", "gmres"),
        ("compartments S = 9, I = 1\nS -> I : S * I\nI -> @ 1\noutput Rt", "lu llvm rt"),
    ],
)
def test_parts_are_there_only_for_models_that_can_use_them(text, expected):
    source = compartc.loads(text).compile()
    assert {name for name, mark in PARTS.items() if mark in source} == set(expected.split())


def test_the_head_says_where_each_section_begins(backend):
    source = compartc.load("seir").compile(backend=backend)
    numbers = re.findall(r"^ *(\d+)  The ", ast.get_docstring(ast.parse(source)), re.MULTILINE)
    headings = [source.splitlines()[int(x) - 1].split()[2:4] for x in numbers]
    assert headings == [["model", "and"], ["model", "as"], ["solvers"], ["model's", "data"]]


def test_every_decided_test_is_one_of_the_runtime():
    tests = set()
    for path in (ROOT / "compartc/runtime").rglob("*.py"):
        nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        tests |= {ast.unparse(x.test) for x in nodes if isinstance(x, ast.If | ast.IfExp)}
    assert NOTHING.decided_tests().keys() <= tests


def test_branches_and_methods_go_with_all_that_only_they_read():
    definitions = {
        ("grid",): "def grid():\n    return 1",
        ("unused",): "def unused():\n    return 2",
        ("Box",): (
            "class Box:\n    def used(self, model):\n        if model.grid:\n            return grid()\n"
            "        else:\n            return 3 if model.tape else 4\n\n"
            "    def other(self):\n        return unused()"
        ),
    }
    texts, _ = needed_definitions(definitions, ["Box"], "Box().used(1)", NOTHING)
    assert texts == ["class Box:\n    def used(self, model):\n        return 4"]
