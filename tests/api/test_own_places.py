"""The shipped spec `respiratory` takes the user's own places, and their codes keep their zeros."""

from pathlib import Path

import numpy as np
import pytest

import compartc
from compartc.resources import SPECS

QUICK = {"particles": 16, "backend": "numpy", "dt": 1}


def write_places(folder, *codes):
    Path(folder).mkdir(exist_ok=True)
    rows = "".join(f"X{k},{code},{k + 1}000000\n" for k, code in enumerate(codes))
    Path(folder, "places.csv").write_text("abbreviation,location,population\n" + rows)


def write_counts(path, *codes):
    days = np.datetime64("2021-07-10") + 7 * np.arange(6)
    Path(path).write_text("date,location,value\n" + "".join(f"{d},{x},9\n" for d in days for x in codes))


def test_a_command_looks_beside_the_data_then_in_the_working_folder_and_says_which(cli):
    Path("hub").mkdir()
    write_counts("hub/counts.csv", "01", "02")
    command = ("filter", "respiratory", "hub/counts.csv", "--particles", 16, "--backend", "numpy", "--dt", 1)
    code, _, err = cli(*command)
    assert code == 1
    assert "the made-up ones" in err
    assert "`01` is not a label of `location`" in err

    write_places(".", "01", "02", "04")
    _, out, err = cli(*command)
    assert "those of places.csv" in err
    assert "no rows for `04`" in err
    assert "S[04]" in out

    write_places("hub", "01")
    _, out, err = cli(*command)
    assert f"those of {Path('hub/places.csv')}" in err
    assert "no label for `02`" in err
    assert "S[01]" in out
    assert "S[02]" not in out


def test_python_takes_the_same_places_unless_a_folder_is_given(cli):
    assert compartc.load("respiratory").folder == SPECS
    write_places(".", "01", "02")
    write_places("hub", "01")
    write_counts("hub/counts.csv", "01")
    model = compartc.load("respiratory")
    assert model.indices == {"location": ("01", "02")}
    with pytest.warns(compartc.CompartcWarning) as caught:
        assert "S[02]" not in model.filter("hub/counts.csv", **QUICK).columns
    assert str(Path("hub/places.csv")) in str(caught[0].message)
    with pytest.warns(compartc.CompartcWarning) as caught:
        assert "S[02]" in compartc.load("respiratory", folder=".").filter("hub/counts.csv", **QUICK).columns
    assert "no rows for `02`" in str(caught[0].message)


def test_other_shipped_specs_keep_their_own_files(cli):
    Path("data").mkdir()
    Path("data/synthetic_regions.csv").write_text("region,people\nelsewhere,5\n")
    write_places(".", "01")
    assert len(compartc.load("regions").indices["region"]) == 5


def test_a_new_spec_keeps_the_users_places_or_gets_the_shipped_ones(cli):
    assert cli("new", "a/mine", "--from", "respiratory")[0] == 0
    assert Path("a/places.csv").read_text() == (SPECS / "places.csv").read_text()
    write_places("b", "01")
    assert cli("new", "b/mine", "--from", "respiratory")[0] == 0
    assert compartc.load("b/mine.comp").indices == {"location": ("01",)}


def test_a_code_keeps_its_zero_and_is_found_without_it(tmp_path):
    write_places(tmp_path, "01", "02", "10")
    (tmp_path / "rates.csv").write_text("code,rate\n10,3\n2,2\n1,1\n")
    text = """
    time 0 to 1
    index place = read("places.csv", "location", "zeros=keep")
    param rate[place] = read("rates.csv", "rate")
    compartments X[place]
    -> X[p] : rate[p]
    output sum_of_two = X[1] + X[02]
    """
    model = compartc.loads(text, folder=tmp_path)
    run = model.simulate({"rate[2]": 5, "X[01]": 10}, backend="numpy")
    assert model.indices == {"place": ("01", "02", "10")}
    assert run["X"][-1] == pytest.approx([11, 5, 3])
    assert run["X[1]"][-1] == run["X[01]"][-1]
    assert run["sum_of_two"][-1] == pytest.approx(16)
    as_released = text.replace(', "zeros=keep"', "")
    assert compartc.loads(as_released, folder=tmp_path).indices == {"place": ("1", "2", "10")}
    with pytest.raises(compartc.CompartcError, match="does not apply to an array"):
        compartc.loads(text.replace('"rate")', '"rate", "zeros=keep")'), folder=tmp_path)


@pytest.mark.parametrize(("national", "is_total"), [(27, True), (29, True), (26, False), (40, False)])
def test_a_nation_among_its_places_gets_a_warning(cli, national, is_total):
    write_places(".", "01", "02", "04", "US")
    write_counts("counts.csv", "01", "02", "04", "US")
    Path("counts.csv").write_text(Path("counts.csv").read_text().replace("US,9", f"US,{national}"))
    err = cli("filter", "respiratory", "counts.csv", "--particles", 16, "--backend", "numpy", "--dt", 1)[2]
    assert ("`value[US]` is the sum of the other strata" in err) == is_total
