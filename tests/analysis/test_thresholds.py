"""Critical values, the bifurcation's parameter, equilibria on each side of a switch, and counted work."""

import json
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from support import FAULTS

import compartc


def test_no_critical_value_makes_a_flow_negative():
    model = compartc.load(FAULTS / "critical_eff.comp")
    assert model.analyze().critical_values["eff"] is None
    assert model.analyze({"b": 0.15}).critical_values["eff"] == pytest.approx(5 / 6)


def test_one_outside_the_declared_range_is_marked(cli, tmp_path):
    text = (FAULTS / "critical_eff.comp").read_text().replace("b = 0.3", "b = 0.3 in [0.2, 1]")
    (tmp_path / "m.comp").write_text(text)
    assert "0.138889*" in cli("analyze", "m.comp")[1]
    assert (
        "outside the declared ranges: b."
        in json.loads(cli("analyze", "m.comp", "--json")[1])["assumptions"][-1]
    )
    assert [x.code for x in compartc.loads(text).sweep("critical(b)", {"g": [0.1]}).warnings] == ["W309"]


def test_the_bifurcation_is_that_of_the_leading_infection():
    model = compartc.load(FAULTS / "two_infections.comp")
    found = model.analyze().bifurcation
    assert (found.parameter, found.direction) == ("beta", "forward")
    assert (found.critical_value, found.a) == pytest.approx((9.186478, -6.2245e-7), rel=1e-5)
    assert model.analyze(parameter="betaJ").bifurcation.critical_value == pytest.approx(0.1167)
    assert model.analyze({"beta": 5}).bifurcation.parameter == "betaJ"


def test_it_is_never_along_a_death_rate():
    model = compartc.loads(
        "compartments S = 9, I = 1\nparam mu = 0.1\n-> S : 1\nS -> I @ 0.05 * I\nS, I -> @ mu"
    )
    assert model.analyze().bifurcation is None
    assert model.analyze(parameter="mu").bifurcation.critical_value == pytest.approx(0.05**0.5)


@pytest.mark.parametrize(
    "treated",
    ["min(I, cap)", "(if I < cap then I else cap)", "(I - max(I - cap, 0))", "(I + cap - abs(I - cap)) / 2"],
)
def test_equilibria_on_each_side_of_a_switch(treated):
    model = compartc.loads((FAULTS / "capacity.comp").read_text().replace("min(I, cap)", treated))
    for beta in (0.0095, 0.0105, 1 / 75):
        # Up to the cap, S = 1 / beta. Beyond it, (0.2 I + 2)(0.1 + beta I) = 10 beta I.
        under = [x for x in [10 - 0.1 / beta] if 0 < x < 2.5 - 1e-9]
        beyond = [x for x in np.roots([0.2 * beta, 0.02 - 8 * beta, 0.2]) if x > 2.5 - 1e-9]
        found = model.analyze({"beta": beta})
        assert [point.values["I"] for point in found.endemic] == pytest.approx(sorted(under + beyond))
        assert found.endemic_complete


@pytest.mark.skipif(not hasattr(signal, "SIGSTOP"), reason="no process can be paused here")
@pytest.mark.slow
def test_a_paused_process_gives_the_same_bytes(cli):
    """Its clocks also leap by an hour at each reading, as if it had been left paused."""
    script = (
        "import itertools, time\n"
        "time.monotonic = time.perf_counter = itertools.count(0.0, 3600.0).__next__\n"
        "from compartc.__main__ import main\nmain()"
    )
    arguments = ["analyze", str(FAULTS / "coinfection.comp"), "--json"]
    with subprocess.Popen(
        [sys.executable, "-c", script, *arguments], stdout=subprocess.PIPE, text=True
    ) as paused:
        for _ in range(40):
            for sign in (signal.SIGSTOP, signal.SIGCONT):
                paused.send_signal(sign)
                time.sleep(0.02)
        _, out, _ = cli(*arguments)
        assert paused.communicate()[0] == out
    points = [point["values"] for point in json.loads(out)["endemic"]]
    assert len(points) == 3
    assert (points[0]["Ic"], points[1]["Id"]) == pytest.approx((5456.51, 12436.573), rel=1e-6)
