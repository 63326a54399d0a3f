import json

import pytest
from numpy.testing import assert_allclose
from support import failure_of

import compartc

PLAIN = "param x = 0 in [-2, 2], y = 0 in [-2, 2]\ncompartments X = x + y"


def test_the_best_jakarta_rate(cli):
    command = (
        "optimize",
        "jakarta_seirdv",
        "--vary",
        "v",
        "--minimize",
        "final(D)",
        "--json",
        "--subject-to",
    )
    found = json.loads(cli(*command, "cost <= budget")[1])
    assert (found["values"]["v"], found["objective"]) == (
        pytest.approx(0.00415056, abs=5e-9),
        pytest.approx(0.436601, abs=5e-7),
    )
    assert found["constraints"][0]["binds"]
    assert found["constraints"][0]["value"] <= 3e12
    code, out, err = cli(*command, "cost <= budget and final(D) < 0.4")
    assert (code, json.loads(out)["feasible"]) == (1, False)
    assert "nothing feasible" in err


def test_thresholds_of_a_quarantine():
    model, measures = compartc.load("jakarta_quarantine"), ["final(D)", "days_closed"]
    best = model.optimize(["trigger", "release"], minimize="final(D)", subject_to="days_closed <= 200")
    grid = model.sweep(measures, {"trigger": "0.011:0.06:60", "release": "0.1:0.9:60"})
    assert best.objective <= grid["final(D)"][grid["days_closed"] <= 200].min()
    assert model.simulate(best.parameters)["D"][-1] == pytest.approx(best.objective, rel=1e-6)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"maximize": "x + 2 * y", "subject_to": "x^2 + y^2 <= 1"}, [5**-0.5, 2 * 5**-0.5]),
        ({"minimize": "100 * (y - x^2)^2 + (1 - x)^2"}, [1, 1]),
        ({"minimize": "x^2 + y^2 - 9 * (x < -1.5)", "subject_to": ["0.5 <= y <= 0.501"]}, [-1.5, 0.5]),
    ],
)
def test_known_optima(options, expected):
    best = compartc.loads(PLAIN).optimize(["x", "y"], **options)
    assert_allclose(list(best.values.values()), expected, atol=1e-4)
    assert best.plot().get_xlabel() == "x"


@pytest.mark.parametrize(
    ("options", "code"),
    [
        ({}, "E505"),
        ({"minimize": "x", "subject_to": "x == 1"}, "E505"),
        ({"minimize": "x", "subject_to": "x + 1"}, "E505"),
        ({"minimize": "sqrt(x - 5)"}, "E601"),
        ({"minimize": "x", "subject_to": "x > 2"}, "E602"),
    ],
)
def test_refusals(options, code):
    assert failure_of(compartc.loads(PLAIN).optimize, "x", **options).code == code
