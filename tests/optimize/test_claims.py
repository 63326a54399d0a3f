"""A schedule is called an optimum only where every check has passed."""

import json
import math

import pytest
from support import FAULTS

import compartc
from optimize.problems import TWO, VACCINATION

AIM = "integral(I + 50 * u^2)"
CLAIMS = ("optimum is local", "gains more than", "a local optimum")


def claims_in(text):
    return [x for x in CLAIMS if x in " ".join(text.split())]


def withheld(found):
    json_fields = found._solution.json_fields()
    assert json_fields["optimum"] is None
    (message,) = (x["message"] for x in json_fields["warnings"] if "is withheld" in x["message"])
    return message


@pytest.fixture
def stalling(monkeypatch):
    from compartc.optimize.control import program

    monkeypatch.setitem(program._IPOPT, "max_iter", 1)


def test_a_sound_answer_makes_its_claims(cli, tmp_path):
    (tmp_path / "a.comp").write_text(VACCINATION)
    _, out, err = cli("control", "a.comp", "--vary", "u", "--minimize", AIM, "--every", 25, "--summary")
    assert (claims_in(out), err) == (list(CLAIMS[:2]), "")


def test_no_view_claims_an_optimum_that_the_optimiser_did_not_reach(cli, tmp_path, stalling):
    (tmp_path / "a.comp").write_text(VACCINATION)
    problem = ["a.comp", "--vary", "u", "--minimize", AIM, "--every", 25]
    _, out, err = cli("control", *problem, "--summary", "-o", "a.json")
    assert "the claim of an optimum is withheld" in err
    assert "not shown to be an optimum" in out
    assert claims_in(out) == []
    written = json.loads((tmp_path / "a.json").read_text())
    assert (written["optimum"], written["pontryagin"]["residual"]) == (None, None)
    assert set(written["pontryagin"]["initial_adjoints"].values()) == {None}


@pytest.mark.slow
def test_nor_does_a_report_or_a_plot(cli, tmp_path, stalling):
    (tmp_path / "a.comp").write_text(VACCINATION)
    cli("report", "a.comp", "--vary", "u", "--minimize", AIM, "--every", 25, "-o", "a.html")
    page = (tmp_path / "a.html").read_text()
    assert (claims_in(page), "not shown to be an optimum" in page) == ([], True)
    with pytest.warns(compartc.CompartcWarning):
        found = compartc.loads(VACCINATION).control("u", minimize=AIM, every=25)
    axes = found.plot()
    titles = [ax.get_title(x) for ax in axes.figure.axes for x in ("left", "center")]
    assert "the best that was found" in " ".join(" ".join(titles).split())


@pytest.mark.parametrize("constraint", [(), "integral(u) <= 0.5"], ids=["free", "budget"])
def test_shooting_finds_what_collocation_would_have(constraint, request):
    model, problem = compartc.loads(VACCINATION), {"minimize": AIM, "subject_to": constraint, "every": 20}
    right = model.control("u", **problem).objective
    request.getfixturevalue("stalling")
    with pytest.warns(compartc.CompartcWarning, match="did not converge"):
        found = model.control("u", **problem)
    assert found.objective == pytest.approx(right, rel=1e-3)
    assert all(x["holds"] for x in found.constraints)
    assert math.isnan(found.pontryagin["residual"])


def test_a_wrong_adjoint_equation_withholds_the_claim():
    found = compartc.loads(VACCINATION).control("u", minimize=AIM, every=25)
    adjoints = found._solution.conditions.adjoints
    adjoints["S"] = adjoints["S"].operands[0]
    assert "meets Pontryagin's conditions only to" in withheld(found)


def test_a_better_strategy_withholds_the_claim():
    found = compartc.loads(TWO).control(["u", "v"], minimize="integral(I + 900 * u^2 + 90 * v^2)", every=30)
    rivals = found._solution.strategies.rivals
    rivals["u alone"] = rivals["u alone"]._replace(objective=0.9 * found.objective)
    assert "the strategy `u alone`" in withheld(found)


def test_an_optimiser_that_solved_another_problem_is_found_out(monkeypatch):
    from compartc.optimize.control.collocation import Collocation

    place = Collocation._place_points

    def with_slow_time(grid):
        place(grid)
        grid.lengths = grid.lengths / 2

    monkeypatch.setattr(Collocation, "_place_points", with_slow_time)
    with pytest.warns(compartc.CompartcWarning, match="is withheld"):
        found = compartc.loads(VACCINATION).control("u", minimize=AIM, every=25)
    assert "a better schedule may exist" in withheld(found)


@pytest.mark.slow
def test_a_tumour_that_collapses_in_an_instant():
    model, objective_text = compartc.load(FAULTS / "control_scales.comp"), "integral(X - Y + Z - 1e8 * v)"
    with pytest.warns(compartc.CompartcWarning, match="is withheld"):
        found = model.control("v", maximize=objective_text)
    assert (
        found.objective
        > model.sweep(objective_text, schedule=FAULTS / "control_better.csv")[objective_text][0]
    )
    # SciPy, with the dose on from t = 109.9 to 343.0
    assert found.objective == pytest.approx(-1.02256e11, rel=5e-4)
    assert model.sweep(objective_text, schedule=found)[objective_text][0] == pytest.approx(
        found.objective, rel=1e-6
    )
