"""Each way to R0 gives the same number with the same warnings, and each absent part has its reason."""

import math

import pytest
from support import FAULTS, failure_of

import compartc
from compartc.editor.reproduction import headline

INFECTION = "param beta = 0.1\ninfected I\nS -> I : beta * S * I\nI -> @ 0.2\n"
CLOSED = "compartments S = 1, I = 0.001\nparam beta = 0.5\nS -> I : beta * S * I\n"
STEPS = "time 0 to 9 discrete\n"

# The spec, its R0, and the warnings.
CASES = {
    "immune": ((FAULTS / "immune.comp").read_text() + "\nparam unread = 1\n", 2, {"W306"}),
    # The logistic map's fixed point has the multiplier 1 - r.
    "stable map": (STEPS + "compartments S = 1, I\n-> S : 1.9 * S * (1 - S)\n" + INFECTION, 0.5, set()),
    "unstable map": (STEPS + "compartments S = 1, I\n-> S : 2.3 * S * (1 - S)\n" + INFECTION, 0.5, {"W303"}),
    "unstable linear map": (
        STEPS + "compartments S = 1, I\n-> S : 2.3\nS -> @ 2.3\n" + INFECTION,
        0.5,
        {"W303"},
    ),
    "delay that sets a rate": (CLOSED + "I -> : 0.25 * I / (1 + delay(I, 3))\n", 2.002, set()),
    "step that empties": (STEPS + CLOSED + "I -> @ 1\n", 0.5005, set()),
}


def about_r0(warnings):
    return {x.code for x in warnings if x.code.startswith("W3")}


def by_measure(model):
    name, value = next(iter(model.parameters.items()))
    sweep = model.sweep("R0", {name: [value]})
    return sweep["R0"].item(), about_r0(sweep.warnings)


def by_output(text):
    run = compartc.loads(text + "output number = R0").simulate(until=1, backend="numpy")
    return run["number"][0], about_r0(run.warnings)


@pytest.mark.parametrize("name", CASES)
def test_each_way_gives_the_same(name, tmp_path):
    text, r0, codes = CASES[name]
    model, expected = compartc.loads(text), (pytest.approx(r0), codes)
    for analysis in (model.analyze(), model.analyze(at=1)):
        assert (analysis.r0.value, about_r0(analysis.warnings)) == expected
    assert by_measure(model) == expected
    assert by_output(text) == expected
    line = headline(text, tmp_path)
    assert f"= {r0:g}" in line
    assert line.count("Caution") == len(codes) and all(code in line for code in codes)


@pytest.mark.parametrize(("tau", "codes"), [(2, {"W303"}), (1, set())])
def test_a_measure_warns_where_a_delay_unsettles_the_uninfected(tau, codes):
    """Hutchinson's equation is unstable once r tau exceeds pi / 2."""
    text = f"compartments S = 1, I\n-> S : S\nS -> : S * delay(S, {tau})\n" + INFECTION
    assert by_measure(compartc.loads(text)) == (pytest.approx(0.5), codes)


@pytest.mark.parametrize(
    ("text", "r0"),
    [(STEPS + CLOSED + "I -> @ 3\n", 0.5005 / 3), (CLOSED + "I -> : delay(I, 3)\n", 0.5005)],
    ids=["long step", "delayed exit"],
)
def test_a_run_warns_where_the_analysis_withholds_r0(text, r0, tmp_path):
    """Both grow: a step multiplies the cases by -1.5; and x' = x / 2 - x(t - 3) is unstable."""
    value, codes = by_measure(compartc.loads(text))
    assert (math.isnan(value), codes) == (True, {"W316"})
    assert by_output(text) == (pytest.approx(r0), {"W317"})
    assert headline(text, tmp_path).startswith("No R0. Caution: R0 is withheld")


def test_a_large_model_says_which_parts_are_absent():
    text = (
        "index k = 1..{}\ncompartments S[k] = 99, I[k] = 1\nS[a] -> I[a] @ 0.003 * I[a]\nI[a] -> S[a] @ 0.1"
    )
    assert compartc.loads(text.format(2)).analyze().absent == {}
    large = compartc.loads(text.format(40)).analyze()
    assert (large.r0.value, large.dfe.stable, large.endemic) == (pytest.approx(3), False, [])
    assert large.absent["endemic"] == "an endemic equilibrium is not worked out for a model of 80 states"
    assert failure_of(getattr, large.dfe, "eigenvalues").message == large.absent["eigenvalues"]
    assert failure_of(getattr, large.r0, "F").message == large.absent["next_generation"]
    assert failure_of(large.plot).message == large.absent["bifurcation"]
    assert large.to_dict()["absent"] == large.absent


def test_a_model_with_delays_lacks_only_a_jacobian_and_cycles():
    analysis = compartc.loads(CASES["delay that sets a rate"][0]).analyze()
    assert list(analysis.absent) == ["jacobian", "cycles"]
    assert failure_of(getattr, analysis.dfe, "jacobian").message == analysis.absent["jacobian"]
