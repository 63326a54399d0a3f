"""The analysis of a model with noise: at its mean, and the threshold that white noise shifts."""

import json
import re

import numpy as np
import pytest
from support import ROOT

import compartc

pytestmark = pytest.mark.filterwarnings("ignore::compartc.CompartcWarning")

SIS_VALUES = "param beta = 0.5, N = 100, mu = 20, gamma = 25, sd = 0.01\n"
SIS = {
    "differentials": "compartments I = 1\n"
    "dI = (beta * (N - I) * I - (mu + gamma) * I) * dt + sd * I * (N - I) * dW",
    "flows": "compartments S = N - 1, I = 1\nnoise w ~ white(sd)\n"
    "S -> I : (beta + w) * S * I\nI -> S @ mu + gamma",
}
SEIR = """
param beta = 0.5, k = 0.3, gamma = 0.2, sigma = 0.6
compartments S = 0.99, E, I = 0.01
dS = -beta * S * I * dt
dE = (beta * S * I - k * E) * dt - sigma * E * dW
dI = (k * E - gamma * I) * dt - sigma * I * dW
"""
SIR = """
param beta = 0.5, gamma = 0.2, mu = 0.01, q = 0 in [0, 1]
compartments S = 0.99, I = 0.01
noise w ~ white(0.1)
-> S : mu
S -> I : beta * (1 - q) * S * I
I -> @ gamma
S -> @ mu
"""


def codes_of(warnings):
    return [x.code for x in warnings]


@pytest.mark.parametrize("form", SIS)
@pytest.mark.parametrize(("sd", "warnings"), [(0.01, ["W318"]), (0.035, ["W318", "W319"]), (0, ["W318"])])
def test_the_threshold_of_gray_and_others(form, sd, warnings):
    analysis = compartc.loads(SIS_VALUES + SIS[form]).analyze({"sd": sd})
    threshold = analysis.noise.threshold
    assert analysis.r0.value == pytest.approx(50 / 45)
    assert threshold.value == pytest.approx(50 / 45 - (100 * sd) ** 2 / 90)
    other = {"beta": 0.7, "N": 80, "mu": 3, "gamma": 9, "sd": 0.02}
    formula = threshold.formula.subs({x: other[x.name] for x in threshold.formula.free_symbols})
    assert float(formula) == pytest.approx(56 / 12 - 1.6**2 / 24)
    assert codes_of(analysis.warnings) == warnings


def lyapunov_exponent(drift, diffusion, size, end, step):
    """Return the growth rate of a few cases by the Euler–Maruyama method, and its standard error."""
    generator = np.random.default_rng(1)
    few, paths, steps = 1e-9, 2000, round(end / step)
    x, growth = np.full((size, paths), few / size), np.zeros(paths)
    for k in range(-steps // 5, steps):  # the first steps let the mix of compartments settle
        x = x + drift(x) * step + diffusion(x) * generator.normal(0, np.sqrt(step), paths)
        ratio = x.sum(axis=0) / few
        x /= ratio
        if k >= 0:
            growth += np.log(ratio) / end
    return growth.mean(), growth.std() / np.sqrt(paths)


def test_the_growth_rate_is_the_simulated_one_for_one_infected_compartment():
    threshold = compartc.loads(SIS_VALUES + SIS["flows"]).analyze({"sd": 0.035}).noise.threshold
    rate, error = lyapunov_exponent(lambda x: x * (5 - 0.5 * x), lambda x: 0.035 * x * (100 - x), 1, 1, 5e-4)
    assert threshold.growth_rate == pytest.approx(rate, abs=4 * error)
    assert rate + 4 * error < 0 and threshold.value < 1


def test_the_growth_rate_is_the_simulated_one_for_a_common_multiple():
    model = compartc.loads(SEIR)
    threshold = model.analyze().noise.threshold
    jacobian = np.array([[-0.3, 0.5], [0.3, -0.2]])
    rate, error = lyapunov_exponent(lambda x: jacobian @ x, lambda x: -0.6 * x, 2, 30, 0.02)
    assert threshold.growth_rate == pytest.approx(rate, abs=4 * error) and error < 0.003
    assert threshold.value == pytest.approx(0.5 * 0.3 / (0.48 * 0.38))
    assert "sigma" in map(str, threshold.formula.free_symbols)
    critical = np.sqrt(2 * np.linalg.eigvals(jacobian).max())
    assert model.analyze({"sigma": critical}).noise.threshold.value == pytest.approx(1)


def test_strata_that_share_one_noise_have_a_threshold():
    text = """
    index age = young, old
    param c[age, age] = [[0.4, 0.1], [0.2, 0.3]]
    compartments S[age] = 0.99, I[age] = 0.01
    noise w ~ white(0.2)
    S[a] -> I[a] @ sum(c[a, b] * I[b] for b in age)
    I[a] -> @ 0.2 + w
    """
    assert compartc.loads(text).analyze().noise.threshold.value == pytest.approx(0.5 / 0.22)
    each = text.replace("noise w", "noise w[age]").replace("+ w", "+ w[a]")
    assert "not one multiple" in compartc.loads(each).analyze().noise.reason


@pytest.mark.parametrize(
    ("more", "reason"),
    [
        ("S -> @ w", "is itself noisy"),
        ("-> I : w", "is itself noisy"),
        ("I -> : sqrt(I) * w", "not linear in the cases"),
        ("noise u ~ ou(1, 2)\nI -> @ w + u", "the ou noise `u`"),
        ("noise z ~ gamma(1)\nI -> @ z * mu", "no rate has white noise"),
        ("I -> @ w\ntime 0 to 9 discrete", "continuous time"),
    ],
)
def test_a_threshold_that_is_absent_has_its_reason(more, reason):
    noise = compartc.loads(SIR + more).analyze().noise
    assert noise.threshold is None and reason in noise.reason


def test_the_analysis_is_that_of_the_plain_model_also_under_a_scenario():
    plain = SIR.replace("noise w ~ white(0.1)", "scenario half: beta = beta / 2")
    noises = "noise u ~ ou(1, 7)\nnoise w ~ white(0.1)\nnoise z ~ gamma(0.1)\nI -> @ w\n"
    noisy = noises + plain.replace("beta * (1", "beta * exp(u) * z * (1")
    with_noise, without = (
        compartc.loads(text).analyze(defaults={"beta": 0.9}, scenario="half").to_dict()
        for text in (noisy, plain)
    )
    for key in ("equations", "r0", "dfe", "endemic", "bifurcation", "elasticities"):
        assert with_noise[key] == without[key]
    assert without["noise"] is None and with_noise["noise"]["families"] == {
        "u": "ou",
        "w": "white",
        "z": "gamma",
    }


@pytest.mark.parametrize(
    "command",
    [
        "analyze noisy.comp",
        "verify noisy.comp",
        "optimize noisy.comp --vary q --minimize q --subject-to R0<=1",
        "estimate noisy.comp data.csv --estimate beta",
        "ttest data.csv --column S --against R0 --spec noisy.comp",
    ],
)
def test_each_command_says_once_that_the_noise_is_at_its_mean(command, cli, tmp_path):
    (tmp_path / "noisy.comp").write_text(SIR + "I -> @ w\nclaim R0 = 2.5 within 1e-6\nclaim dfe(S) = 1")
    (tmp_path / "data.csv").write_text("t,S,I\n0,0.99,0.01\n1,0.985,0.013\n2,0.979,0.017\n3,0.971,0.022\n")
    code, _, err = cli(*command.split())
    assert code == 0 and err.count("warning[W318]") == 1
    assert '"W318"' in json.dumps(json.loads(cli(*command.split(), "--json")[1]))


def test_the_bifurcation_diagram_says_so_itself():
    ax = compartc.loads(SIS_VALUES + SIS["flows"]).analyze().plot()
    assert "noise at its mean" in ax.get_title(loc="left") + ax.get_title()


def test_the_short_module_says_so_itself():
    source = compartc.loads(SIR + "I -> @ w").compile(only="equations")
    assert "The noise is taken at its mean (`w` = 0)" in source


def test_a_report_states_the_noise_and_the_threshold(tmp_path):
    compartc.loads("time 0 to 2\n" + SIS_VALUES + SIS["flows"]).report(tmp_path / "report.html")
    page = re.sub(r"<svg.*?</svg>", "", (tmp_path / "report.html").read_text(), flags=re.S)
    text = " ".join(re.sub("<[^>]*>", " ", page).split())
    for words in (
        "stochastic differential equations",
        "White noise in",
        "The threshold with noise",
        "= 1.1 ",
    ):
        assert words in text
    assert "each noise is at its mean" in text


def test_the_released_spec_with_noise():
    verdicts = compartc.load(ROOT / "tests/released/noise.comp").verify()
    assert [x.outcome for x in verdicts] == ["holds", "holds"]
