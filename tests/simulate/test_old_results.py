"""Results of format version 1. `recovered.json` has what that release gave when they were passed back."""

import json

import pytest
from support import ROOT

FOLDER = ROOT / "tests/released/format_1"
THEN = json.loads((FOLDER / "recovered.json").read_text())


def run(cli, file, options):
    code, out, err = cli("run", FOLDER / "town.comp", "--json", "--params", file, *options)
    assert code == 0, err
    result = json.loads(out)
    return result["columns"]["R"][-1], [x["code"] for x in result["warnings"]]


@pytest.mark.parametrize("line", THEN)
def test_an_old_result_is_warned_of_exactly_where_its_run_differs(line, cli, tmp_path):
    file, *options = line.split()
    recovered, codes = run(cli, FOLDER / file, options)
    assert ("W509" in codes) == (recovered != pytest.approx(THEN[line], rel=1e-5))
    # The hint gives the old reading.
    plain = tmp_path / "plain.json"
    plain.write_text(json.dumps(json.loads((FOLDER / file).read_text())["parameters"]))
    recovered, codes = run(cli, plain, options)
    assert recovered == pytest.approx(THEN[line], rel=1e-5) and "W509" not in codes


@pytest.mark.parametrize(
    ("options", "is_warned"),
    [
        ("--vary I=5,6", False),
        ("--vary Rzero=1,3", True),
        ("--scenario all", True),
        ("--scenario seeded", False),
    ],
)
def test_a_sweep_warns_if_it_moves_what_was_fixed(options, is_warned, cli):
    line = ["sweep", FOLDER / "town.comp", "--params", FOLDER / "plain.json", "--measure", "final(R)"]
    assert ("W509" in cli(*line, *options.split())[2]) == is_warned


def test_a_result_of_today_is_not_warned_of(cli):
    cli("run", FOLDER / "town.comp", "--set", "I=50", "-o", "new.json")
    assert run(cli, "new.json", [])[1] == []
