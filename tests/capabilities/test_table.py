"""The table of capabilities is complete, is tested, and is printed as it stands."""

import collections
import importlib
import itertools
import runpy
from pathlib import Path

import pytest
from support import ROOT, python

import compartc
from capabilities import cells
from capabilities.models import build
from capabilities.test_refusals import NAMED, REQUESTS
from compartc.diagnostics.catalogue import catalogue
from compartc.model import capabilities
from compartc.model.capabilities import PAIR_REFUSALS, REFUSALS, TABLE, Cell, Feature, Operation, allows


def test_every_cell_is_stated_once():
    stated = [cell for part in capabilities.PARTS for cell in part]
    assert sorted(stated) == sorted(itertools.product(Operation, Feature))


def test_a_cell_that_is_not_stated_is_not_allowed(monkeypatch):
    monkeypatch.delitem(TABLE, (Operation.RUN, Feature.PULSE))
    with pytest.raises(KeyError):
        allows(Operation.RUN, [Feature.PULSE])


def test_each_no_has_one_reason_and_each_reason_a_no():
    reasons = collections.Counter(
        cell for x in REFUSALS for cell in itertools.product(x.operations, x.features)
    )
    assert reasons == {cell: 1 for cell, word in TABLE.items() if word is Cell.NO}
    assert not any(x.together_with for x in REFUSALS) and all(x.together_with for x in PAIR_REFUSALS)
    assert {x.code for x in REFUSALS + PAIR_REFUSALS} <= catalogue().keys()


def test_every_operation_has_an_oracle_and_a_request():
    for path in Path(__file__).parent.glob("test_*.py"):
        importlib.import_module(f"capabilities.{path.stem}")
    assert set(Operation) == cells.COVERED
    assert REQUESTS.keys() == set(Operation) and NAMED.keys() == set(Feature)


@pytest.mark.parametrize(
    "features",
    [(), *cells.SINGLES, *(pytest.param(pair, marks=pytest.mark.slow) for pair in cells.PAIRS)],
    ids=cells.name_of,
)
def test_every_feature_has_a_model_and_is_found_in_it(features, tmp_path):
    case = build(features)
    model = case.model(tmp_path)
    outline = model._runner.outline
    if case.has(Feature.SCHEDULE):
        outline = model.simulate(until=1, backend="numpy", **case.arguments)._trajectory.outline
    assert list(outline.features) == list(features)
    assert case.model(tmp_path)._runner.outline.features == model._runner.outline.features  # from the cache


@pytest.mark.parametrize(
    ("more", "features"),
    [
        ("when t > 5: beta = 0.1", [Feature.TIMED_CHANGE]),
        ("when t > 5: beta = 0.1\ntime 0 to 9 discrete", [Feature.DISCRETE, Feature.WHEN]),
        ("at 5: beta = 0.1; I = 0", [Feature.TIMED_CHANGE, Feature.PULSE]),
        ("when delay(I, 2) > 5: beta = 0.1", [Feature.DELAY, Feature.WHEN]),
        ("I -> : if I < 5 then I else 5", []),
        ("output full = I > 5 and t > 5", []),
        ("observe seen ~ poisson(delay(I, 2))", []),
    ],
)
def test_a_feature_is_told_by_what_it_does(more, features):
    model = compartc.loads(f"compartments S = 99, I = 1\nparam beta = 0.3\nS -> I @ beta * I\n{more}")
    assert list(model._runner.outline.features) == features


def test_a_cached_spec_is_refused_without_the_compiler(tmp_path):
    path = build([Feature.DELAY]).write(tmp_path)
    compartc.load(path)
    script = f"""
import sys, compartc
try:
    compartc.load({str(path)!r}).simulate(method="ssa")
except compartc.CompartcError as failure:
    print(failure.diagnostics[0].code, failure.diagnostics[0].place.text)
print(sorted({{"lark", "sympy", "pydantic", "jinja2"}} & set(sys.modules)))
"""
    assert python("-c", script).stdout == "E408 let pressure = delay(contact * I, lag) / N\n[]\n"


def test_the_manual_prints_the_table_as_it_stands():
    manual = runpy.run_path(str(ROOT / "docs/capabilities.py"))["manual"]
    assert (ROOT / "docs/capabilities.md").read_text() == manual(), "run `make docs`"
