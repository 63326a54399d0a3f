"""An index variable that is used as a number, where its labels suggest another."""

from pathlib import Path

import pytest

import compartc

FAULTS = Path(__file__).parents[1] / "faults"
BANDS = '"0-19", "20-64", "65+"'
FIVES = ", ".join(f'"{x}-{x + 4}"' for x in range(0, 80, 5))


def warnings_of(labels, formula):
    spec = f"index age = {labels}\nparam old = 65, n = 3\ncompartments X[age] = 1\nX[a] -> @ {formula}"
    return [x for x in compartc.loads(spec).warnings if x.code == "W211"]


def test_the_hint_gives_what_was_meant():
    spec = (FAULTS / "age_position.comp").read_text()
    (found,) = compartc.loads(spec).warnings
    assert (found.code, found.place.line) == ("W211", 4)
    assert 'a >= "65+"' in found.hint
    mended = compartc.loads(spec.replace("a >= 65", 'a >= "65+"'))
    assert not mended.warnings
    assert mended.simulate()["V"][0].sum() == 160


@pytest.mark.parametrize(
    ("labels", "formula", "told"),
    [
        (BANDS, "a < 20", "every stratum"),
        (BANDS, "old <= a", 'a >= "65+"'),
        (BANDS, "20 <= a < 65", "from 1 to 3"),
        (BANDS, "0.001 * exp(0.08 * a)", "[0, 20, 65]"),
        (BANDS, "max(a - 50, 0)", "not the number in its label"),
        (BANDS, "sum(X[b] * b for b in age)", "`b` is a position"),
        (FIVES, "a >= 15", 'a >= "15-19"'),
        ('"0.5", "1.5", "4"', "0.1 * a", "[0.5, 1.5, 4]"),
        ('0, 2, "60+"', "a == 2", "position"),
        ("child, adult", "a >= 18", "a >= adult"),
        ("child, adult", "a == 0", "no stratum"),
        ("1..16", "a >= 65", "from 1 to 16"),
        ("0, 20, 65", "a == 3", "no stratum"),
        ('"0-4", "10-14", "5-9"', 'a >= "10-14"', "`10-14` comes before `5-9`"),
    ],
)
def test_what_cannot_mean_what_it_seems_to(labels, formula, told):
    assert told in "".join(map(str, warnings_of(labels, f"({formula})")))


@pytest.mark.parametrize(
    ("labels", "formula"),
    [
        (BANDS, "a >= 2"),
        (BANDS, "a <= n"),
        (BANDS, 'a >= "20-64"'),
        (BANDS, "sum(exp(-abs(a - b)) * (a < b) for b in age)"),
        (BANDS, "0.5 ^ (a - 1)"),
        (FIVES, "0.001 * (5 * a - 2.5)"),
        ("0, 20, 65", "0.01 * a * (a >= 60)"),
        ("first_dose, second_dose", "0.1 * a + (a > 1) + (t > a)"),
        ("age1, age2, age3", "0.1 * a"),
        ("1..3", "a <= old"),
    ],
)
def test_positions_and_numbers_that_are_meant(labels, formula):
    assert not warnings_of(labels, f"({formula})")
