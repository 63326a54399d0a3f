"""Optima, controls, reports and diagrams of each allowed cell, against `reference.py`."""

import itertools
import re

import numpy as np
import pytest
from scipy import optimize

from capabilities.cells import covers
from capabilities.models import build
from capabilities.reference import CUMULATIVE, END
from capabilities.trajectories import names_of
from compartc.model.capabilities import Feature, Operation

INFECTIONS = "final(cumulative(infection))"


def infections(case, u):
    return case.reference(u=u).run.state(END)[CUMULATIVE].sum()


@covers(Operation.OPTIMIZE, every=0)
def test_the_least_constant_that_meets_a_limit(features, tmp_path):
    case = build(features)
    limit = f"{INFECTIONS} <= {infections(case, 0.4):.8f}"
    optimum = case.model(tmp_path).optimize(
        {"u": (0.3, 0.6)}, minimize="u", subject_to=limit, backend="numpy", **case.arguments
    )
    assert infections(case, optimum.values["u"]) == pytest.approx(infections(case, 0.4), rel=1e-3)
    # Where an event moves from one step to the next, the limit is met at several values close together.
    has_jumps = case.has(Feature.DISCRETE) and case.has(Feature.WHEN)
    assert optimum.values["u"] == pytest.approx(0.4, rel=1e-2 if has_jumps else 1e-3)


@covers(Operation.CONTROL, every=0)
def test_the_best_control_in_two_periods(features, tmp_path):
    pytest.importorskip("casadi")
    case = build(features)

    def cost(values):
        return infections(case, lambda t: values[int(t >= 20)]) + 60 * 20 * (values @ values)

    control = case.model(tmp_path).control(
        "u", minimize=f"{INFECTIONS} + 60 * integral(u^2)", every=20, **case.arguments
    )
    values = np.array([np.asarray(control["u"])[np.asarray(control["t"]) <= t][-1] for t in (1, 21)])
    assert control.objective == pytest.approx(cost(values), rel=1e-5)
    assert values.min() > 0.01
    assert optimize.approx_fprime(values, cost, 1e-5) == pytest.approx([0, 0], abs=0.5)


@covers(Operation.REPORT, every=0)
def test_a_report_gives_r0_and_checks_the_run(features, tmp_path):
    reference = build(features).reference()
    known = reference.run.known([17])[0]
    identity = "claim elasticity(beta) = 1"
    case = build(features, more=f"claim value(known, 17) = {known:.2f} within 0.01\n{identity}")
    case.model(tmp_path).report(tmp_path / "report.html", **case.arguments)
    page = re.sub(r"<svg.*?</svg>|<style.*?</style>", "", (tmp_path / "report.html").read_text(), flags=re.S)
    text = " ".join(re.sub("<[^>]*>", " ", page).split())
    assert float(re.search(r"as stated (\d\.\d+)", text)[1]) == pytest.approx(reference.r0(), rel=1e-3)
    assert "All turn out so." in text


@covers(Operation.DIAGRAM, every=4)
def test_a_diagram_has_an_arrow_for_each_transfer(features, cli, tmp_path):
    case = build(features)
    assert cli("diagram", case.write(tmp_path), "-o", "flows.dot")[0] == 0
    arrows = set(re.findall(r'"([SEIR])" -> "([SEIR])"', (tmp_path / "flows.dot").read_text()))
    names = names_of(case)
    assert arrows - {("S", "R")} == set(itertools.pairwise(names))
    assert ("S", "R") not in arrows or case.has(Feature.PULSE)
