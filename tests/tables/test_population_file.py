"""The file that `population` names, beside the table that it weighs."""

import pytest
from support import failure_of

import compartc

FILES = {
    "people.csv": "age,population\n0-4,50\n5-14,150\n15+,800\n",
    "sexes.csv": "age,male,female\n0-4,20.5,29.5\n5-14,60,90\n15+,320,480\n",
    "risk.csv": "age,x\n0-4,0.1\n5-14,0.5\n15+,0.2\n",
    "countries.csv": "country,0-4,5-14,15+\nA,150,50,800\nB,50,150,800\n",
    "one.csv": "country,0-4,5-14,15+\nA,150,50,800\n",
}


@pytest.fixture
def load(tmp_path):
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)

    def loaded(arguments):
        (tmp_path / "m.comp").write_text(
            f'time 0 to 1 discrete\nindex age = "0-14", "15+"\nparam x[age] = read({arguments})\n'
            "compartments S[a in age] = x[a]\nS[a] -> @ 0.1"
        )
        return compartc.load(tmp_path / "m.comp")

    return loaded


@pytest.mark.parametrize("column", ['"people.csv", "population"', '"sexes.csv", "male"'])
def test_counts_that_are_averaged(load, column):
    (found,) = load(f'{column}, "population=people.csv"').warnings
    assert "look like counts" in found.message and '"regroup=sum"' in found.hint


def test_a_filter_for_the_population_alone(load):
    model = load('"risk.csv", "x", "population=countries.csv", "where=country=B"')
    assert model.simulate(backend="numpy")["S"][0] == pytest.approx([0.4, 0.2])
    assert not model.warnings
    assert "has `B`" in failure_of(load, '"risk.csv", "x", "population=one.csv", "where=country=B"').message
    assert "`land`" in failure_of(load, '"risk.csv", "x", "population=one.csv", "where=land=A"').message


def test_a_population_with_several_columns(load):
    assert "header `population`" in failure_of(load, '"risk.csv", "x", "population=sexes.csv"').hint
