"""Following the hints about fixed stays mends the model, and equal ways to write a delay agree."""

import re

import numpy as np
import pytest

import compartc

PLAIN = """time 0 to 60 {clock}
    compartments S = 2000, I = {start}, R
    param beta = 0.3, tau = 5, d = {deaths}
    let infection = beta * S * I / 2000 * (t < 40)
    S -> I : infection
    I -> @ d
    I -> R : {factor} * delay(infection, tau, 0)
    """
STRATIFIED = """time 0 to 60 step 60
    index age = y, o
    compartments S[age] = 1000, I[age] = {start}, R[age]
    param beta = 0.3, tau[age] = [5, 7], d[age] = [0.01, 0.05]
    let infection[i in age] = beta * S[i] * sum(I) / 2000 * (t < 40)
    S[i] -> I[i] : infection[i]
    I[i] -> @ d[i]
    I[i] -> R[i] : exp(-d[i] * tau[i]) * delay(infection[i], tau[i], 0)
    """
SIR = """compartments S = 1980, I = 20, R
    param beta = 0.3, tau = 5
    let infection = beta * S * I / 2000
    S -> I : infection
    """


def plain(start=0, deaths=0.0, clock="step 60"):
    factor = "(1 - d)^tau" if clock == "discrete" else "exp(-d * tau)"
    return PLAIN.format(start=start, deaths=deaths, clock=clock, factor=factor)


def stay_warning(spec):
    (found,) = (x for x in compartc.loads(spec).simulate(until=11).warnings if x.code == "W312")
    return found


def events_in(warning):
    return re.findall(r"`(at [^`]*)`", warning.hint)


def assert_mended(spec):
    model = compartc.loads(spec)
    run = model.simulate()
    # In discrete time, rounding can leave -1e-14 behind, whose deaths count as a negative flow.
    assert not model.warnings and {x.code for x in run.warnings} <= (
        {"W406"} if "discrete" in spec else set()
    )
    assert np.abs(run["I"][-1]).max() < 1e-4 and np.sum(run["R"][-1]) > 1


@pytest.mark.parametrize(
    ("spec", "times"),
    [
        (plain() + "at 30: S -> I : 10", ["30 + tau"]),
        (plain() + "when t > 30: S -> I : 10 / 3", ["30 + tau"]),
        (plain(4, 0.02) + "at 30: S -> I : 10", ["tau", "30 + tau"]),
        (plain(4, 0.02, "discrete") + "at 30: S -> I : 10", ["tau", "30 + tau"]),
        (plain(4) + "at 30: S -> I : 10\nat 35: I -> R : 10", ["tau"]),
        (plain(4).replace("time 0", "time 10"), ["10 + tau"]),
        (STRATIFIED.format(start=10), ["tau[y]", "tau[o]"]),
        (STRATIFIED.format(start=0) + "at 3: S[y] -> I[y] : 10", ["3 + tau[y]"]),
        (
            STRATIFIED.format(start=0) + "param seeded[age] = [3, 12]\nat seeded[i]: S[i] -> I[i] : 10",
            ["seeded[y] + tau[y]", "seeded[o] + tau[o]"],
        ),
    ],
)
def test_the_events_of_the_hint_empty_the_compartment(spec, times):
    events = events_in(stay_warning(spec))
    assert [x[3:].split(":")[0] for x in events] == times
    assert_mended("\n".join([spec, *events]))


def test_an_event_in_one_stratum_counts_once():
    found = stay_warning(STRATIFIED.format(start=0) + "at 3: S[y] -> I[y] : 10")
    assert "`I[y]` starts with 0, and events add 10," in found.message
    assert found.message.endswith("the other 10")


@pytest.mark.parametrize("deaths", [0, 0.02])
def test_an_event_that_comes_too_early_is_replaced(deaths):
    spec = plain(deaths=deaths) + "at 30: S -> I : 10\n"
    found = stay_warning(spec + "at tau: I -> R : 10")
    assert "takes 10 out of `I` at t = 5, before those whom an event adds at t = 30" in found.message
    assert_mended(spec + "\n".join(events_in(found)))


def test_each_member_has_its_own_order_of_events():
    model = compartc.loads(plain() + "param out = 35\nat 30: S -> I : 10\nat out: I -> R : 10")
    (found,) = (x for x in model.ensemble({"out": [35, 20, 30]}, until=1).warnings if x.code == "W312")
    assert "at t = 20" in found.message and "in 1 of 3 members" in found.message


def test_the_hint_for_imported_cases_empties_the_compartment():
    spec = plain() + "let imports = 0.1 * (t < 40)\n-> I : imports"
    delay = stay_warning(spec).hint.split("`")[1]
    assert_mended(spec.replace("delay(infection, tau, 0)", delay))


@pytest.mark.parametrize(
    "exit_",
    [
        "if t < tau then 20 / tau else delay(infection, tau)",
        "if t < 5 then 4 else delay(infection, 5)",
        "if t >= tau then delay(infection, tau) else 20 / tau",
        "if tau >= t then 40 * t / tau^2 else delay(infection, tau, 0)",
    ],
)
def test_a_history_may_be_written_with_if(exit_):
    model = compartc.loads(f"{SIR}I -> R : {exit_}\noutput Rt\noutput stay = tau")
    found, run = model.analyze(), model.simulate(until=20)
    assert found.r0.value == pytest.approx(0.3 * 5)
    assert run["Rt"] == pytest.approx(1.5 * run["S"] / 2000)
    assert not (model.warnings or found.warnings or run.warnings)
    # R0 passes 1 at tau = 1 / beta, and no cycles begin there.
    (critical,) = found.dfe.critical_delays
    assert critical.value == pytest.approx(1 / 0.3) and critical.period is None


def test_a_history_written_with_if_is_checked():
    found = stay_warning(SIR + "I -> R : if t < tau then 15 / tau else delay(infection, tau)")
    assert found.message.endswith("the other 5")


def test_two_stays_in_a_row_with_histories_written_with_if():
    model = compartc.loads("""compartments S = 1970, E = 10, I = 20, R
        let infection = 0.3 * S * I / 2000
        let onset = if t < 2 then 5 else delay(infection, 2)
        S -> E : infection
        E -> I : onset
        I -> R : if t < 5 then 4 else delay(onset, 5)""")
    assert model.sweep("R0")["R0"] == pytest.approx([1.5]) and not model.warnings


@pytest.mark.parametrize(
    "infection",
    [
        "delay(beta * I, tau) * S / 1000",
        "delay(beta, tau) * S * delay(I, tau) / 1000",
        "contact * S * prevalence\nlet contact = delay(beta, tau)\nlet prevalence = delay(I, tau) / 1000",
    ],
)
def test_factors_with_the_same_delay_act_as_one(infection):
    model = compartc.loads(f"""time 0 to 12
        compartments S = 990, I = 10, R
        param beta = 0.3, tau = 4
        S -> I : {infection}
        I -> R @ 0.1
        at 5: beta = 0.1
        output R0
        output Rt""")
    run, expected = model.simulate(), np.where(np.arange(13) < 5, 3.0, 1.0)
    assert run["R0"] == pytest.approx(expected)
    assert run["Rt"] == pytest.approx(expected * run["S"] / 1000)
    assert model.sweep("R0", at=6)["R0"] == pytest.approx([1.0])


@pytest.mark.parametrize(("contact", "has_periodic_r0"), [("season", True), ("delay(season, 4)", False)])
def test_periodic_r0_is_recommended_only_where_there_is_one(contact, has_periodic_r0):
    model = compartc.loads(f"""compartments S = 990, I = 10, R
        let season = 0.3 * (1 + 0.5 * cos(t / 3))
        S -> I : {contact} * S * I / 1000
        I -> R @ 0.1
        output R0""")
    for found in (model.simulate(until=5), model.sweep("R0")):
        (hint,) = (x.hint for x in found.warnings if x.code == "W305")
        assert ("periodic_R0()" in hint) == has_periodic_r0
