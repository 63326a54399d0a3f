"""Reports, diagrams and the views of a notebook."""

import html
import itertools
import math
import re
import shutil
import subprocess
from xml.etree import ElementTree

import matplotlib.pyplot as plt
import pytest
from matplotlib.patches import FancyArrowPatch

import compartc
from compartc.report.markup import Html, Tex
from compartc.report.typeset import Typesetter
from compartc.resources import shipped_specs

HOSTILE = r"</title><script>alert(1)</script> \\input{x} $5 & 100% #1 a_b ^ ~ {{ 7*7 }} ((( x ))) Zoë 日本"
SPEC = f"""
model m "{HOSTILE}"
compartments S = 990, I2 = 10, `a $b% <i>`
param beta_1 = 0.3 in [0, 1] "{HOSTILE}", μ' = 0.1, n = 0.01
S -> I2 : beta_1 * S * I2 / 1000
I2 -> `a $b% <i>` @ μ'
`a $b% <i>` -> S @ n
scenario `b&$w`: beta_1 = 0.2
claim R0 = 3 within 1% "{HOSTILE}"
erratum R0 = 3 within 1%
"""


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    compartc.loads(SPEC).report(path := tmp_path_factory.mktemp("report") / "r.html")
    return path


def test_a_page_has_every_part_and_keeps_text_as_text(page):
    text = page.read_text()
    assert len(re.findall("<h2>", text)) >= 8
    assert re.findall(r'<img alt="(\w+)" src="data:', text) == [
        "flows", "bifurcation", "trajectories", "portraits"
    ]  # fmt: skip
    assert not re.search("<script|<i>|http", text)
    assert text.count(html.escape(HOSTILE.replace("\\\\", "\\"))) == 5
    assert "1 of the 2 statements did not turn out" in text
    for formula in re.findall("<math.*?</math>", text):
        ElementTree.fromstring(formula.replace("&nbsp;", " "))


def test_a_page_loads_alone_in_a_browser(page):
    if not (browser := shutil.which("chromium")):
        pytest.skip("Chromium is not installed")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as driver:
        tab, seen = driver.chromium.launch(executable_path=browser).new_page(), []
        for event in ("console", "pageerror", "dialog", "request"):
            tab.on(event, lambda x: seen.append(getattr(x, "url", x)))
        tab.goto(page.as_uri())
        assert seen == [page.as_uri()]
        assert tab.evaluate("[...document.images].every(image => image.naturalWidth > 100)")


def test_tex_has_the_derivation_and_compiles(tmp_path):
    compartc.loads(SPEC).report(tmp_path / "my report.tex")
    text = (tmp_path / "my report.tex").read_text(encoding="ascii")
    assert r"R_{0} & = \frac{\beta _{1}\,S_{0}}{1000\,\mu ^{\prime }} = 3" in text
    assert r"\input" not in text
    if not shutil.which("pdflatex"):
        pytest.skip("pdflatex is not installed")
    done = subprocess.run(
        ["pdflatex", "-halt-on-error", "my report.tex"], cwd=tmp_path, capture_output=True, input=b""
    )
    assert done.returncode == 0, done.stdout[-900:]


def test_a_report_locates_the_peak_and_takes_no_name_twice(tmp_path):
    text = """time 0 to 3000 step 100
compartments S = 999, I = 1, everybody_who_has_recovered
param beta = 1, k_1 = 0.2, mu = 1e-9
S -> I @ beta * I / 1000
I -> everybody_who_has_recovered @ k_1
S, I, everybody_who_has_recovered -> @ mu
-> S : 1000 * mu
when t > 2000: beta = 0.1"""
    compartc.loads(text).report(tmp_path / "r.tex", at=2001)
    page = (tmp_path / "r.tex").read_text()
    peak = 1000 - 200 * (1 + math.log(999 / 200))
    assert f"as stated & $0.5$ & ${peak:.0f}$ &" in page
    assert "k_{1} & =" not in page
    assert "$X_{1}$ & everybody who has recovered" in page


@pytest.mark.parametrize(
    ("condition", "values"), [("t > 20", [3, 3, 1]), ("20 <= t", [3, 1, 1]), ("t > -5", [1, 1, 1])]
)
def test_the_analysis_applies_a_condition_on_time_alone(condition, values):
    model = compartc.loads(
        f"compartments S = 1, I\nparam b = 3\nS -> I @ b * I\nI -> S @ 1\nwhen {condition}: b = 1"
    )
    assert [model.analyze(at=t).r0.value for t in (0, 20, 21)] == pytest.approx(values)
    assert [model.sweep("R0", {"b": [3]}, at=t)["R0"][0] for t in (0, 20, 21)] == pytest.approx(values)


def test_a_model_without_r0_is_still_reported(tmp_path):
    compartc.loads("compartments A = 1\nA -> @ 0.1").report(tmp_path / "r.html")
    assert re.search("It is not derived.*trajectories", (tmp_path / "r.html").read_text(), re.DOTALL)


@pytest.mark.parametrize(
    ("name", "tex"),
    [
        ("beta_1", r"\beta_{1}"),
        ("I2", "I_{2}"),
        ("β", r"\beta"),
        ("Lambda", r"\Lambda"),
        ("Sh", "S_{h}"),
        ("p_psbb", r"p_{\mathrm{psbb}}"),
        ("alarm", r"\mathrm{alarm}"),
        ("S[child]", r"S_{\mathrm{child}}"),
    ],
)
def test_names(name, tex):
    assert Typesetter(Tex()).name(name).replace(" ", "") == tex


def test_names_that_would_look_alike_stay_apart():
    names = ["beta_1", "beta1", "β1"]
    assert len(set(map(Typesetter(Html(), names).name, names))) == 3


@pytest.mark.parametrize("name", shipped_specs())
@pytest.mark.slow(every=3)
def test_nothing_in_a_diagram_covers_a_label(name):
    ax = compartc.load(name).diagram()
    ax.figure.canvas.draw()
    boxes = [text.get_window_extent().padded(-1.5) for text in ax.texts]
    assert len(boxes) > len(compartc.load(name).compartments)
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
    lines = [ax.transData.transform_path(x.get_path()) for x in ax.patches if isinstance(x, FancyArrowPatch)]
    curves = (curve([k / 20 for k in range(21)]) for line in lines for curve, _ in line.iter_bezier())
    assert not any(box.count_contains(points) for points in curves for box in boxes)


def test_diagram_formats(cli, tmp_path):
    for suffix in ("svg", "png", "dot"):
        assert cli("diagram", "sir", "-o", f"d.{suffix}")[0] == 0
    assert (tmp_path / "d.png").read_bytes().startswith(b"\x89PNG")
    assert ElementTree.parse(tmp_path / "d.svg").getroot().tag.endswith("svg")
    assert '"I" -> "R" [label="gamma * I"]' in (tmp_path / "d.dot").read_text()
    assert "E50" in cli("diagram", "sir", "-o", "d.docx")[2]


@pytest.mark.parametrize("suffix", ["svg", "pdf"])
def test_a_picture_is_the_same_file_each_time(cli, tmp_path, suffix):
    for k in range(3):
        cli("diagram", "sveir", "-o", f"{k}.{suffix}")
    assert len({(tmp_path / f"{k}.{suffix}").read_bytes() for k in range(3)}) == 1


def test_results_display_themselves_and_convert():
    model = compartc.load("sir")
    run = model.simulate(until=20)
    data = {"t": run.t, "I": run["I"], "R": run["R"], "S": run["S"]}
    results = [
        run,
        model.analyze(),
        model.ensemble({"beta": [0.2, 0.3]}, until=20),
        model.sweep("R0", {"beta": [0.2, 0.3]}),
        model.sensitivity("R0", {"beta": (0.2, 0.5), "gamma": (0.1, 0.2)}, samples=32),
        model.fit(data, ["beta"], starts=1),
        model.estimate(data, ["beta"], window=5),
        model.optimize({"beta": (0.2, 0.5)}, minimize="R0"),
        compartc.sites({"x": [0, 1, 0, 1], "y": [0, 0, 1, 1]}, 1),
    ]
    for result in results:
        assert re.search("<img|<math|<table", result._repr_html_())
        assert len(result.to_pandas())
        assert any(ax.get_xlabel() for ax in result.plot().figure.axes)
    assert "<mi>β</mi>" in model._repr_html_()
    assert "<table" in model.ensemble({"beta": [0.2, 0.3]}, summaries="peak(I)")._repr_html_()
