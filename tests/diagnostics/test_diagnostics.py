import re

import pytest
from support import ROOT, codes, diagnostics, failure_of

import compartc
from compartc.diagnostics.catalogue import catalogue, manual

HEAD = "compartments S = 9, I = 1, R = 1\nparam beta = 0.3, gamma = 0.1\n"


def test_the_form_of_a_diagnostic():
    assert str(diagnostics(HEAD + "I -> R @ gama")[0]) == (
        "error[E201]: `gama` is not declared\n"
        " --> <model>:3:10\n"
        "  |\n"
        "3 | I -> R @ gama\n"
        "  |          ^^^^\n"
        "  = hint: did you mean `gamma`?"
    )


@pytest.mark.parametrize(
    ("line", "code", "marked", "hint"),
    [
        ("S -> I : beta S I", "E104", "beta S", "`beta * S`"),
        ("param a = 0,35", "E103", "0,35", "`0.35`"),
        ("param a = 10,000", "E103", "10,000", "thousands"),
        ("S -> I : βS", "E201", "βS", "did you mean"),
        ("S -> I : β * S", "E201", "β", "`beta`"),
        ("S -> I : beta * SI", "E201", "SI", "`S * I`"),
        ("S -> I : beta * S(t)", "E205", "S", "without `(t)`"),
        ("S -> I : ln(S)", "E205", "ln", "`log(x)`"),
        ("S -> I : S²", "E101", "²", "`^`"),
        ("S -> i @ beta", "E201", "i", "`I`"),
        ("S -> beta @ 1", "E204", "beta", "compartment"),
        ("S -> I, R @ 1", "E102", ",", "one destination"),
        ("S + I -> R @ 1", "E210", "S + I -> R @ 1", "`:`"),
        ("compartments A B", "E102", "B", "compartments S"),
        ("compartment A", "E106", "compartment", "`compartments`"),
        ("param a = 1 b = 2", "E102", "b", "param"),
        ("param t = 1", "E105", "t", "another name"),
        ("param a = 9^9^9", "E208", "9^9^9", "overflow"),
        ("param a = 1e999999999", "E101", "1e999999999", "1e308"),
        ("param a = 1 in [2, 1]", "E208", "2, 1", "[0, 2]"),
        ("let a = if S > 1 then 2", "E102", "", "`else`"),
        ("let a = 2 * if S > 1 then 2 else 3", "E102", "if", "(if"),
        ("let a = " + "-" * 500 + "1", "E108", "let", "`let`"),
        ("when I = 3: beta = 0", "E102", "=", "`==`"),
        ("at 3 beta = 0", "E102", "beta", "at 30"),
        ("at I: beta = 0", "E206", "I", "`when`"),
        ("at 01/03/2020: beta = 0", "E101", "01/03/2020", "YYYY-MM-DD"),
        ("at 2020-02-30: beta = 0", "E101", "2020-02-30", "YYYY-MM-DD"),
        ("at 3: S = 0; S -> R : 1", "E211", "S", "two events"),
        ("scenario a: bta = 1", "E201", "bta", "`beta`"),
        ("scenario a: beta = gamma, gamma = beta", "E203", "gamma", "does not use"),
        ("S -> I : incidence(x) as x", "E206", "incidence(x)", "`output`"),
        ("output a = incidence(S)", "E201", "S", "as S`"),
        ("dS(t)/dt = 1", "E106", "dS", "no `(t)`"),
        ("dX/dt = 1", "E201", "X", "compartments X"),
        ("+ gamma * I", "E106", "+", "line above"),
        ("time 0 to 10 step 0", "E207", "0", "step 1"),
        ("time 0 to 10 step 3 discrete", "E207", "10", "whole number"),
        ("S -> I : I(t - 1)", "E205", "I", "delay(I, 5)"),
        ("at 1,2: beta = 0", "E102", ",", "one `at` for each"),
        ("if t > 1: beta = 0", "E106", "if", "when"),
        ("every 1: S -> R : 1", "E106", "every", "at 30 every"),
        ("at 1: S -> R : 1 as doses", "E102", "as", "counter"),
        ("S <-> I @ 1", "E102", "<->", "each direction"),
        ("S -> 0 @ 1", "E102", "0", "empty"),
        ("let a = sin^2(t)", "E102", "^", "`sin(x)^2`"),
        ("claim I > 0", "E206", "I", "`peak(I)`"),
        ("claim peak(I)", "E212", "peak(I)", "condition"),
        ("claim R0 > 1 within 1", "E212", "1", "remove `within`"),
        ("claim R0 = 3 under mild", "E201", "mild", "scenario mild"),
        ("claim peak(I) > 1 at 40", "E212", "40", "`value(x, time)`"),
        ("claim elasticity(S) > 0", "E204", "S", "`param`"),
        ("claim value(I) > 0", "E205", "value(I)", "`value(I, 30)`"),
        ("claim peak(final(I)) > 0", "E206", "final(I)", "`claim`"),
        ("S -> I @ R0", "E206", "R0", "`param R0`"),
        ("output x = peak(I)", "E206", "peak(I)", "`claim`"),
        ("time 0 to beta", "E207", "beta", "`until`"),
    ],
)
def test_a_mistake_is_placed_and_explained(line, code, marked, hint):
    (found,) = diagnostics(HEAD + line)
    place = found.place
    assert (found.code, place.line) == (code, 3)
    assert place.text[place.column - 1 :][: place.length] == marked
    assert hint in found.hint


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("% Codeco 2001", "`#`"),
        ("I -> R @ gamma  % recovery", "`#`"),
        ("I -> R @ gamma  // recovery", "`#`"),
        ("S(0) = 990", "`compartments S = 990`"),
        ("init S=990", "`compartments S = "),
        ("S = 990", "`compartments`"),
        ("N(t) = S + I", "`let N = "),
        ("dRdt = I", "`dR/dt = "),
        ("d/dt R = I", "`dR/dt = "),
        ("dR = I", "`dR/dt = "),
        ("dR/dt = I as cases", "put brackets around it"),
        ("a <- 1", "`param a = "),
        ("K: 10^6", "`param K = "),
        ("S => I : beta", "`->`"),
        ("t = 0 to 100", "`time 0 to"),
        ("if t > 30 then beta = 0.1", "`at 30"),
        ("param a = 1/7 days", "no unit"),
        ("param a = 0.3/day", "no unit"),
        ("param a = 3 x 10^-1", "3e-1"),
        ("param a = 0.3 (0.2-0.4)", "in [0.2, 0.4]"),
        ("param a = 0.2–0.4", "in [0.2, 0.4]"),
        ("param a = 1;\nparam b = 2", "end in `;`"),
        ("∅ -> S : 1", "empty"),
        ("S -> I : βSI", "`beta * S * I`"),
        ("S -> I @ beta * S * I", "already contains"),
        ("I -> R : -gamma * I", "against its arrow"),
        ("claim max(I) > 1", "`peak(x)`"),
        ("claim r0 > 1", "`R0`"),
    ],
)
def test_a_habit_from_elsewhere_is_led_to_the_right_form(line, said):
    (found,) = (x for x in diagnostics(HEAD + line) if x.code != "W201")
    assert said in found.message + found.hint


def test_all_errors_come_at_once_and_none_follows_from_another():
    found = diagnostics(
        "compartments S = 9, I = 1, R\n"
        "param beta = 0,3, gamma = 0.1\n"
        "let N = (S + I + R\n"
        "S -> I : beta * S * I / N\n"
        "I -> Q @ gamma +\n"
        "I -> Q @ gamma\n"
        "output x = y\n"
    )
    assert [(d.code, d.place.line) for d in found] == [
        ("E103", 2),
        ("E107", 3),
        ("E102", 5),
        ("E201", 6),
        ("E201", 7),
    ]


@pytest.mark.parametrize(
    ("rate", "warns"),
    [
        ("gamma", True),
        ("gamma * S", True),
        ("if t > 50 then gamma else 0", True),
        ("gamma * I / (1 + I)", False),
        ("min(gamma, 10 * I)", False),
        ("if I > 5 then gamma else 0", False),
        ("1 - exp(-gamma * I)", False),
    ],
)
def test_an_outflow_must_vanish_with_its_source(rate, warns):
    assert ("W203" in codes(f"{HEAD}I -> R : {rate}")) == warns


@pytest.mark.parametrize(
    ("equations", "expected"),
    [
        ("dS/dt = -2 * S * I + 0.1 * (1 - S - I)\ndI/dt = 2 * S * I - I", []),
        ("let N = S + I\ndS/dt = N * (1 - N / 2) - S * I\ndI/dt = S * I", []),
        ("dS/dt = 2 * I * (1 - S) - S\ndI/dt = 3 * S * (1 - I) - I", []),
        ("dS/dt = -2 * I\ndI/dt = 2 * I", ["W203"]),
    ],
)
def test_equations_are_judged_as_written(equations, expected):
    assert codes(f"compartments S = 0.9, I = 0.1\n{equations}") == expected


def test_compartments_that_only_feed_each_other_are_not_reached():
    assert codes("compartments A = 1, B, C\nB -> C @ 1\nC -> B @ 1") == ["W202", "W202"]
    assert codes("compartments A, B\nA -> B @ 1\nat 5: A = 1") == []


def test_settings_are_spell_checked():
    model = compartc.load("sir")
    assert failure_of(model.simulate, {"bta": 1}).hint == "did you mean `beta`?"
    assert failure_of(model.simulate, scenario="distance").hint == "did you mean `distancing`?"
    assert "worked out" in failure_of(model.simulate, {"cases": 1}).hint
    assert failure_of(compartc.load, "svier").hint == "did you mean `sveir`?"
    for value in (float("nan"), "inf", None, [1, 2], "1,5", 10**400):
        assert failure_of(model.simulate, {"beta": value}).code == "E504"


def all_codes(text, analysed):
    try:
        model = compartc.loads(text)
        return {
            found.code
            for found in (*model.warnings, *(model.analyze() if analysed else model.simulate()).warnings)
        }
    except compartc.CompartcError as failure:
        return {found.code for found in failure.diagnostics}


@pytest.mark.parametrize("code", [code for code, page in catalogue().items() if page.wrong])
def test_the_examples_of_a_code(code):
    page = catalogue()[code]
    assert code in all_codes(page.wrong, code[1] == "3")
    assert not page.right or all_codes(page.right, code[1] == "3") == set()


def test_the_catalogue_and_the_source_hold_the_same_codes():
    source = "".join(path.read_text() for path in (ROOT / "compartc").rglob("*.py"))
    assert set(re.findall(r'"([EW]\d{3})"', source)) == set(catalogue())
    assert (ROOT / "docs/errors.md").read_text() == manual(), "run `make docs`"
