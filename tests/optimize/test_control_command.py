import json
from pathlib import Path

import pytest

import compartc
from optimize.problems import AGES, LOCKDOWN, TWO, VACCINATION

AIM = ("--vary", "u", "--minimize", "integral(I + 50 * u^2)", "--every", "20")


@pytest.mark.parametrize("suffix", ["csv", "json"])
def test_the_result_repeats_its_run_under_its_scenario(cli, suffix):
    spec = (
        VACCINATION.replace("0.4 *", "b *").replace("to 100", "to 100 from 2021-01-01")
        + "param b = 0.4\nscenario mild: b = b / 2, u = 0.01"
    )
    Path("m.comp").write_text(spec + "\noutput total = cumulative(infection) + cumulative(doses)")
    code, out, err = cli(
        "control",
        "m.comp",
        *AIM,
        "--scenario",
        "mild",
        "-o",
        f"best.{suffix}",
        "--json",
        "--plot",
        "best.png",
    )
    assert code == 0, err
    result = json.loads(out)
    assert (result["feasible"], result["columns"]["date"][1]) == (True, "2021-01-21")
    code, out, err = cli("run", "m.comp", "--schedule", f"best.{suffix}", "--json")
    assert (code, json.loads(out)["scenario"]) == (0, "mild"), err
    again = compartc.load("m.comp").sweep(AIM[3], schedule=f"best.{suffix}", scenarios="mild")
    assert again[AIM[3]] == pytest.approx([result["objective"]], rel=1e-8)


def test_what_is_out_of_reach_is_told_with_its_distance(cli):
    Path("m.comp").write_text(LOCKDOWN)
    limits = ("--subject-to", "peak(I) <= 0.05", "--subject-to", "final(S) >= 0.01")
    code, out, err = cli(
        "control",
        "m.comp",
        "--vary",
        "u=0:0.3",
        "--minimize",
        "integral(u^2)",
        *limits,
        "--json",
        "-o",
        "x.csv",
    )
    least = compartc.loads(LOCKDOWN).sweep("peak(I)", {"u": [0.3]})["peak(I)"][0]
    rows = json.loads(out)["constraints"]
    assert (code, [x["holds"] for x in rows], Path("x.csv").exists()) == (1, [False, True], False)
    assert rows[0]["value"] == pytest.approx(least, rel=1e-3)
    assert "E602" in err
    assert f"misses by {least - 0.05:.3g}" in " ".join(err.split())


@pytest.mark.parametrize(
    ("more", "changes", "told"),
    [
        ("when I > 0.1: S -> R : 0.1 * S", {}, "the event `when I > 0.1`"),
        ("I -> @ (if I > 0.1 then 0.1 else 0)", {}, "the threshold `I > 0.1`"),
        ("I -> @ floor(100 * u)", {}, "this jumps"),
        ("at 5: u = 0", {}, "sets the control `u`"),
        ("param g = 1\nI -> @ g\nat 5: g = I", {}, "rest on `I`"),
        ("at 100 * u: S = 0.5", {}, "rest on `u`"),
        ("", {"minimize": "peak_time(I)"}, "`peak_time\\(I\\)`"),
        ("", {"minimize": "R0 + final(I)"}, "`R0`"),
        ("", {"minimize": "u + final(I)"}, "outside a summary"),
        ("", {"cost": "10 * u"}, "`u` outside a summary"),
        ("let w = 10 * u", {"cost": "w + final(I)"}, "outside a summary"),
        ("param w = 10 * u", {"cost": "w"}, "`w` outside a summary"),
        ("", {"minimize": "value(I, 100 * u)"}, "its time rests on a control"),
        ("", {"minimize": "u"}, "sums up no run"),
        ("", {"minimize": "-peak(I)"}, "raising `peak"),
        ("", {"minimize": "if final(I) > 0.1 then 1 else 0"}, "which jumps"),
        ("", {"subject_to": "peak(I) >= 0.1"}, "raising `peak"),
        ("", {"subject_to": "peak(incidence(doses)) <= 0.1"}, "only in rows"),
        ("", {"subject_to": "final(I) < 1 or final(S) < 1"}, "which jumps"),
        ("param w = 1 in [0, 2]\noutput x = w", {"vary": "u,w"}, "depends on `w`"),
        ("", {"vary": {"S": (0, 1)}}, "is a compartment"),
        ("", {"every": 0}, "every"),
        ("", {"params": {"u": 0.01}}, "given a value too"),
    ],
)
def test_refusals(more, changes, told):
    with pytest.raises(compartc.CompartcError, match=told):
        compartc.loads(VACCINATION + more).control(**{"vary": "u", "minimize": "integral(I)"} | changes)


def test_one_stratum_may_be_controlled():
    found = compartc.loads(AGES).control(
        "v[old]", minimize="final(sum(D))", subject_to="final(cumulative(doses[old])) <= 1e5", every=28
    )
    assert found.columns == ("t", "v[old]")
    assert found.constraints[0]["value"] == pytest.approx(1e5, rel=1e-6)
    assert found.strategies[-1]["cost"] == pytest.approx(1e5, rel=1e-6)


@pytest.mark.parametrize(
    ("suffix", "typeset"), [("html", "<mi>∂</mi>"), ("tex", r"\frac{\partial H}{\partial v}")]
)
@pytest.mark.slow(every=2)
def test_the_report(tmp_path, suffix, typeset):
    compartc.loads(TWO).report(
        path := tmp_path / f"r.{suffix}", vary="u,v", minimize="integral(I + 1500 * u^2 + 100 * v)", every=20
    )
    text = path.read_text()
    assert typeset in text
    assert "u alone" in text
