"""Abbreviations come in the order of reading, and no formula is wider than the page."""

import os
import random
import re
import shutil
import subprocess

import pytest
import sympy
from support import graph_of

import compartc
from compartc.language import expressions as ex
from compartc.report.markup import Html, Tex
from compartc.report.paper.line_breaking import LineBreaker
from compartc.report.paper.page import Page
from compartc.report.paper.rendering import as_html
from compartc.report.typeset import Typesetter
from compartc.resources import shipped_specs

SPECS = ["sveir", *sorted(set(shipped_specs()) - {"sveir"})]


@pytest.fixture(autouse=True)
def without_figures(monkeypatch):
    monkeypatch.setattr(Page, "figure", lambda *_: None)


@pytest.mark.slow(every=len(SPECS))
@pytest.mark.filterwarnings("ignore::compartc.CompartcWarning")
@pytest.mark.parametrize("spec", SPECS)
def test_abbreviations_are_numbered_and_defined_in_the_order_of_reading(spec, tmp_path):
    compartc.load(spec).report(tmp_path / "a.tex")
    text = (tmp_path / "a.tex").read_text()
    analysis = re.split(r"\\section\{Claims", text[text.find("next-generation method") :])[0]
    own = set(compartc.load(spec).parameters)
    for letter in "kq":
        used = re.findall(rf"(?<![A-Za-z\\]){letter}_\{{(\d+)\}}", analysis)
        numbers = [x for x in dict.fromkeys(used) if f"{letter}{x}" not in own]
        assert numbers == [str(k + 1) for k in range(len(numbers))]
        for name in (f"{letter}_{{{x}}}" for x in numbers):
            first, defined = analysis.index(name), analysis.index(f"{{}}{name} & =")
            assert first < defined, f"{name} is defined, but was not used"
            assert "section" not in analysis[first:defined]


def random_formula(rng, depth):
    if not depth:
        return ex.Name(rng.choice("abcxyz"))
    parts = [random_formula(rng, depth - rng.choice([1, 1, depth])) for _ in range(rng.randint(2, 3))]
    return rng.choice(
        [
            ex.add(parts),
            ex.subtract(*parts),
            ex.multiply(parts),
            ex.multiply(parts[:1], parts[1:]),
            ex.Minus((parts[0],)),
            ex.Power((parts[0], ex.exact(2))),
        ]
    )


class Plain(Tex):
    """Writes Python, so that what is printed can be worked out."""

    def gap(self):
        return "*"

    def sign(self, sign, is_prefix=False):
        return {"−": "-", "·": "*", "×": "*"}.get(sign, sign)

    def fraction(self, top, bottom):
        return f"(({top})/({bottom}))"

    def scripts(self, base, below="", above=""):
        return f"{base}**{above}" if above else base


def test_a_broken_formula_says_the_same():
    rng, typeset = random.Random(1), Typesetter(Plain())
    values = {x: sympy.Rational(rng.randint(1, 10**6), 1009) for x in "abcxyz"}
    for _ in range(200):
        formula = random_formula(rng, 4)
        pieces = LineBreaker(typeset, lambda _: rng.random() < 0.8).pieces(formula)
        broken = eval("".join(x.text for x in pieces), dict(values))
        assert broken == eval(typeset(formula), dict(values))


def overflows(pages, tmp_path):
    """Return what is wider than its place in a window of 1,000 px, as Chromium sets it."""
    script = """<script>onload = () => document.fonts.ready.then(() => {
        const all = [...document.querySelectorAll(".wide, p, li")];
        const cut = all.filter(x => x.scrollWidth > x.clientWidth + 1);
        document.body.innerText = "CUT[" + cut.map(x => x.textContent.slice(0, 40)) + "]";
    })</script>"""
    (tmp_path / "page.html").write_text(pages + script)
    flags = ["--headless", "--disable-gpu", "--disable-background-networking", "--disable-component-update"]
    flags += [
        "--window-size=1000,800",
        "--virtual-time-budget=5000",
        f"--user-data-dir={tmp_path / 'profile'}",
    ]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags.append("--no-sandbox")
    command = ["chromium", *flags, "--dump-dom", (tmp_path / "page.html").as_uri()]
    page = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    return re.search(r"CUT\[(.*)\]", page, re.DOTALL)[1]


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("chromium"), reason="it needs Chromium")
def test_nothing_is_cut_off(tmp_path):
    compartc.load("sveir").report(tmp_path / "a.html")
    assert overflows((tmp_path / "a.html").read_text(), tmp_path) == ""
    rng, page = random.Random(2), Page(Html(), graph_of("compartments A"))
    for _ in range(40):
        formula = random_formula(rng, 6)
        page.equations([(page.typeset.name("A"), formula, None)])
        page.say(page.math(formula))
    cells = [[page.typeset(random_formula(rng, 2)) for _ in range(12)] for _ in range(12)]
    page.equations([(page.markup.bold("J"), page.markup.matrix(cells), None)])
    assert overflows(as_html(page, "report.html.j2", {"title": "", "byline": ""}), tmp_path) == ""
