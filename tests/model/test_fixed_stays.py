"""The start and the survival factor of a compartment that people leave after a fixed time."""

from pathlib import Path

import numpy as np
import pytest

import compartc

FAULTS = Path(__file__).parents[1] / "faults"
STUCK, LEAKY = ((FAULTS / f"{name}.comp").read_text() for name in ("stuck_cases", "no_survival"))


def codes(found):
    return [x.code for x in found.warnings]


def test_stuck_cases_are_warned_of_wherever_they_matter():
    model = compartc.loads(STUCK)
    for found in (model, model.simulate(), model.sweep("final(R)"), model.sweep("R0"), model.analyze()):
        assert codes(found).count("W312") == 1
    assert "`at tau: I -> R : 20`" in model.warnings[0].hint


def test_the_mended_model_gets_no_warning():
    model = compartc.load(FAULTS / "stuck_cases_mended.comp")
    run = model.simulate()
    assert run["I"][-1] == pytest.approx(0, abs=1e-5)
    assert not (model.warnings or run.warnings or model.sweep("R0").warnings or model.analyze().warnings)


def test_a_flow_may_take_the_first_cases_out():
    model = compartc.loads(STUCK.replace("tau, 0)", "tau, 0) + (if t < tau then 20 / tau else 0)"))
    assert model.sweep("R0")["R0"] == pytest.approx([1.5])


def test_each_member_is_checked_at_its_own_values():
    model = compartc.load(FAULTS / "stuck_cases_mended.comp")
    (found,) = model.ensemble({"I": [20, 30, 25]}, until=9).warnings
    assert found.code == "W312" and "the other 10 (in 2 of 3 members" in found.message


def test_a_flow_that_is_really_negative_is_still_warned_of():
    spec = (FAULTS / "stuck_cases_mended.comp").read_text() + "R -> S @ 1e-4 * (30 - t)"
    assert "W406" in codes(compartc.loads(spec).simulate(until=60))


@pytest.mark.parametrize(
    ("start", "exit_", "further"),
    [
        (10, "delay(x, 5, 2)", ""),
        (12, "delay(x, 5, 2)", ""),
        (10, "delay(x, 5)", ""),
        (10, "delay(x, 5, if t > -0.8 then 12.5 else 0)", ""),
        (10, "delay(x, 5, exp(t))", ""),
        (10, "delay(x, 5, -0.8 * t)", ""),
        (0, "delay(x, 5, 0)", "at 3: S -> I : 7"),
        (0, "delay(x, 5, 0)", "at 3: S -> I : 7\nat 8: I -> R : 7"),
        (0, "delay(x, 5, 0)", "at 3: S -> I : 0.01 * S"),
        (0, "delay(x, 5, 0)", "-> I : 0.1"),
        (0, "delay(x, 5, 0)", "param imports = 0\n-> I : imports"),
        (10, "delay(x, 5, 0) + (if t < 5 then 2 else 0)", ""),
        (10, "0.5 * delay(x, 2, 1) + 0.5 * delay(x, 6, 3)", ""),
        (10, "delay(delay(x, 2, 2), 3, 2)", ""),
    ],
)
def test_the_warning_comes_just_when_a_run_leaves_some_behind(start, exit_, further):
    spec = f"""time 0 to 30 step 30
        compartments S = 100, I = {start}, R
        let x = S * exp(-t) / 50
        S -> I : x
        I -> R : {exit_}
        {further}"""
    model = compartc.loads(spec)
    assert ("W312" in codes(model)) == (abs(model.simulate()["I"][-1]) > 1e-3)


def test_the_stratum_is_named():
    spec = """index age = young, old
        compartments S[age] = 500, I[age] = [3, 8], R[age]
        let x[a in age] = 0.0003 * S[a] * sum(I)
        S[a] -> I[a] : x[a]
        I[a] -> R[a] : delay(x[a], 5, 0)
        at 5: I[young] -> R[young] : 3
        """
    (found,) = compartc.loads(spec).warnings
    assert "`I[old]` starts with 8" in found.message
    assert not compartc.loads(spec + found.hint.split("`")[1]).warnings


def test_a_missing_survival_factor_is_named_wherever_r0_is_given():
    model = compartc.loads(LEAKY + "output R0")
    for found in (model, model.simulate(), model.sweep("R0"), model.analyze()):
        assert "`exp(-d * tau)`" in next(x.hint for x in found.warnings if x.code == "W313")


def test_with_the_factor_r0_is_right():
    model = compartc.loads(LEAKY.replace(": delay", ": exp(-d * tau) * delay"))
    found = model.analyze()
    assert found.r0.value == pytest.approx(0.3 * (1 - np.exp(-0.14)) / 0.01)
    assert not (model.warnings or found.warnings)
    # Its first cases can only die. That does nothing to R0, but much to a run.
    (stuck,) = model.simulate().warnings
    mended = LEAKY.replace(": delay", ": exp(-d * tau) * delay") + stuck.hint.split("`")[1]
    run = compartc.loads(mended).simulate({"beta": 0})
    assert not run.warnings and run["I"][-1] == pytest.approx(0, abs=1e-5)


@pytest.mark.parametrize(
    ("factor", "clock", "is_wrong"),
    [
        ("exp(-d * tau / 2)", "", True),
        ("0.5", "", False),
        ("(1 - d)^tau", "discrete", False),
        ("exp(-d * tau)", "discrete", True),
    ],
)
def test_the_factor_is_checked_by_its_value(factor, clock, is_wrong):
    spec = LEAKY.replace(": delay", f": {factor} * delay").replace("step 10", clock)
    assert ("W313" in codes(compartc.loads(spec))) == is_wrong


def test_shares_that_add_up_only_at_their_defaults():
    spec = STUCK.replace("I = 20", "I").replace(": delay", ": p * delay")
    model = compartc.loads(spec + "param p = 0.9, q = 0.1\nI -> : q * delay(infection, 10, 0)")
    assert model.analyze().r0.value == pytest.approx(0.3 * 0.99 * (0.9 * 5 + 0.1 * 10))
    assert "W313" in codes(model.sweep("R0", {"q": [0.2]}))
