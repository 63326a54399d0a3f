"""The Kalman filter and its smoother, against closed forms and the particle filter."""

import json
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import integrate, linalg, stats
from support import graph_of

import compartc
from compartc.inference.filtering.options import FilterOptions
from compartc.inference.kalman import layout
from compartc.inference.kalman.choice import may_be_kalman, suits_kalman
from compartc.inference.kalman.linearity import is_linear_gaussian
from compartc.simulate.options import RunOptions

pytestmark = pytest.mark.filterwarnings("ignore::compartc.CompartcWarning")
# Compiling the filter takes longer than these small cases do in plain Python.
PLAIN = {"filter": "kalman", "backend": "numpy"}
UNEVEN = np.array([0.3, 1.0, 1.1, 4.0, 4.5, 9.0, 9.2, 10.0])

SIRS = """
time 0 to 140
param beta = 0.3, sd = 0.1, k = 200, N = 1e6, share = 0.1
compartments S = N - 2000, I = 2000, R = 0
noise u ~ ou(sd, 14)
S -> I @ beta * exp(u) * I / N as infection
I -> R @ 0.2
R -> S @ 0.02
output infections = incidence(infection), Rt
"""
COUNTS = "observe cases ~ negbin(share * incidence(infection), k)"
ONE_NOISE = "time 0 to 50\ncompartments X = 1\nX -> @ 0.01\nnoise u ~ ou(0.4, 50)\nobserve y ~ "
WEEKS = np.arange(7.0, 141, 7)

PLACES = """
time 0 to 140
index place = {labels}
param beta = 0.3, sd = 0.05, common = 0.1, k = 200, N = 1e6
compartments S[p in place] = N - 2000, I[p in place] = 2000, R[p in place] = 0
noise u[place] ~ ou(sd, 14)
noise g ~ ou(common, 20)
S[p] -> I[p] @ beta * exp(u[p] + g) * I[p] / N as infection
I[p] -> R[p] @ 0.2
R[p] -> S[p] @ 0.02
output infections[p in place] = incidence(infection[p]), total = incidence(infection)
observe cases[p] ~ negbin(0.1 * infections[p], k)
"""


@pytest.fixture
def load(tmp_path):
    def load_text(text):
        (tmp_path / "model.comp").write_text(text + "\n")
        return compartc.load(tmp_path / "model.comp")

    return load_text


def codes(result):
    return [warning.code for warning in result.warnings]


def negbin(generator, mean, k=200):
    return generator.poisson(generator.gamma(k, mean / k)).astype(float)


def weekly_counts(model, seed=1):
    run = model.simulate(times=np.append(0, WEEKS), seed=seed, backend="numpy")
    return run, negbin(np.random.default_rng(seed), 0.1 * run["infections"][1:])


def places(load, count, seed=1):
    model = load(PLACES.format(labels=", ".join(f"p{k}" for k in range(count))))
    run, counts = weekly_counts(model, seed)
    return model, run, {"t": WEEKS} | {f"cases[p{k}]": counts[:, k] for k in range(count)}


def linear_moments(drift, diffusion, mean, covariance, times):
    """Return the joint mean and covariance of a linear system at all times, by Van Loan's exponentials."""
    size, means, blocks = len(mean), [], {}
    for k, step in enumerate(np.diff(times, prepend=0.0)):
        both = linalg.expm(step * np.block([[-drift, diffusion], [0 * drift, drift.T]]))
        transition = both[size:, size:].T
        mean = transition @ mean
        covariance = transition @ covariance @ transition.T + transition @ both[:size, size:]
        means.append(mean)
        blocks |= {(k, j): transition @ blocks[k - 1, j] for j in range(k)} | {(k, k): covariance}
    count = len(times)
    rows = [[blocks[k, j] if j <= k else blocks[j, k].T for j in range(count)] for k in range(count)]
    return np.concatenate(means), np.block(rows)


def assert_gaussian(result, names, mean, covariance, reading, values, sd):
    """Assert the likelihood and the bands of states whose joint distribution is normal."""
    of_data = reading @ covariance @ reading.T + sd**2 * np.eye(len(values))
    expected = stats.multivariate_normal.logpdf(values, reading @ mean, of_data)
    assert result.log_likelihood == pytest.approx(expected, abs=1e-6)
    gain = np.linalg.solve(of_data, reading @ covariance).T
    centre = (mean + gain @ (values - reading @ mean)).reshape(len(result["t"]), -1)
    spread = np.sqrt((covariance - gain @ reading @ covariance).diagonal()).reshape(centre.shape)
    for k, name in enumerate(names):
        assert result[name] == pytest.approx(centre[:, k], abs=1e-6)
        assert result[f"{name}_high"] == pytest.approx(centre[:, k] + 1.959963985 * spread[:, k], abs=1e-6)


def test_a_linear_gaussian_model_has_the_closed_form_at_any_spacing(load):
    model = load(
        "time 0 to 10\nparam a = 0.4, s = 0.7\ncompartments X = 2\nnoise u ~ ou(0.5, 3)\n"
        "dX = (u - a * X) * dt + s * dW\nobserve y ~ normal(X + 2 * u, 0.3)"
    )
    values = np.array([1.5, 2.2, 1.9, -0.4, 0.3, -1.8, -1.1, 0.2])
    result = model.filter({"t": UNEVEN, "y": values}, **PLAIN)
    drift, diffusion = np.array([[-0.4, 1], [0, -1 / 3]]), np.diag([0.49, 2 * 0.25 / 3])
    times = np.asarray(result["t"])
    mean, covariance = linear_moments(drift, diffusion, np.array([2.0, 0]), np.diag([0, 0.25]), times)
    reading = np.kron(np.isclose(UNEVEN[:, None], times), [1.0, 2.0])
    assert_gaussian(result, ["X", "u"], mean, covariance, reading, values, 0.3)
    assert result.se == 0 and result.particles is None and not result.warnings
    assert result["log_likelihood"].sum() == pytest.approx(result.log_likelihood)


@pytest.mark.parametrize(("start", "expected_codes"), [(10, []), (0.5, ["W616"])])
def test_a_linear_model_that_is_written_with_flows_has_the_closed_form_too(load, start, expected_codes):
    model = load(
        f"time 0 to 10\ncompartments X = {start}\nnoise w ~ white(2)\nlet loss = X / 2.5\n"
        f"-> X : 0.4 * {start} + w\nX -> : loss\nobserve y ~ normal(X, 0.8)"
    )
    deviations = np.array([0.5, 2.2, 1.9, -0.4, 0.3, -1.8, -1.1, 0.2])
    result = model.filter({"t": UNEVEN, "y": start + deviations}, **PLAIN)
    times = np.asarray(result["t"])
    _, covariance = linear_moments(
        np.array([[-0.4]]), np.array([[4.0]]), np.zeros(1), np.zeros((1, 1)), times
    )
    reading = 1.0 * np.isclose(UNEVEN[:, None], times)
    assert_gaussian(result, ["X"], np.full(len(times), start), covariance, reading, start + deviations, 0.8)
    assert codes(result) == expected_codes


@pytest.mark.parametrize(
    ("loss", "sd", "expected"),
    [
        ("if t < 3 then X / a else exp(a) * X", "sqrt(a)", True),
        ("X * X", "1", False),
        ("a / X", "1", False),
        ("exp(w) * X", "1", False),
        ("if X > 1 then X else 0", "1", False),
        ("X", "0.1 * X", False),
    ],
)
def test_only_linear_models_are_taken_as_such(loss, sd, expected):
    text = f"param a = 1\ncompartments X = 5\nnoise w ~ ou(1, 1)\n-> X : a + w\nX -> : {loss}\n"
    assert is_linear_gaussian(graph_of(f"{text}observe y ~ normal(X, {sd})"), ["y"]) == expected


@pytest.mark.slow
def test_shared_noise_in_low_rank_is_exact_while_nothing_is_dropped(load, monkeypatch):
    monkeypatch.setattr(layout, "LARGEST_WHOLE_BLOCK", 0)
    model = load(
        "time 0 to 10\nindex place = a, b, c, d, e\ncompartments X[p in place] = 1\nnoise g ~ walk(0.5)\n"
        "noise w[place] ~ white(0.7)\ndX[p]/dt = g - 0.4 * X[p] + w[p]\nobserve y[p] ~ normal(X[p], 0.3)"
    )
    values = np.random.default_rng(1).normal(size=(len(UNEVEN), 5))
    data = {"t": UNEVEN} | {f"y[{x}]": values[:, k] for k, x in enumerate("abcde")}
    result = model.filter(data, filter="kalman")
    assert result._filtered.filter.system.layout.blocks == 5
    drift = np.diag([-0.4] * 5 + [0])
    drift[:5, 5] = 1
    times = np.asarray(result["t"])
    start = np.array([1.0] * 5 + [0])
    mean, covariance = linear_moments(drift, np.diag([0.49] * 5 + [0.25]), start, 0 * drift, times)
    reading = np.kron(np.isclose(UNEVEN[:, None], times), np.eye(5, 6))
    names = [*(f"X[{x}]" for x in "abcde"), "g"]
    assert_gaussian(result, names, mean, covariance, reading, values.ravel(), 0.3)


@pytest.mark.slow
def test_overlapping_periods_pulses_and_factors_keep_the_closed_form(load):
    """X is a Brownian motion that an event halves. Sums of its integral over days, with weights, are seen."""
    model = load(
        "time 0 to 12\ncompartments X = 3, Y = 0\ndX = 0 * dt + 0.5 * dW\ndY/dt = (X as flow)\n"
        "at 5.5: X = X / 2\nobserve y ~ normal(scale * (1 + t / 10) * incidence(flow), 0.4)"
    )
    times, scale = np.arange(3.0, 11), np.linspace(1, 2, 8)
    values = scale * np.array([11.0, 12, 13, 11, 9, 7, 6, 7])
    result = model.filter({"t": times, "y": values, "scale": scale}, period=3, filter="kalman")
    grid = (np.arange(2000) + 0.5) / 200
    kept = np.where((grid[:, None] > 5.5) & (grid < 5.5), 0.5, 1.0)
    paths = kept * (np.tri(2000, k=-1) + np.eye(2000) / 2)
    is_inside = (grid < times[:, None]) & (grid > times[:, None] - 3)
    reading = scale[:, None] * is_inside * (1 + np.ceil(grid) / 10) / 200
    covariance = 0.25 / 200 * (reading @ paths) @ (reading @ paths).T + 0.16 * np.eye(8)
    expected = stats.multivariate_normal.logpdf(values, reading @ (3 * kept[:, 0]), covariance)
    assert result.log_likelihood == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(
    ("family", "value", "density"),
    [
        ("poisson(4 * exp(u))", 0, lambda x: stats.poisson.pmf(0, 4 * x)),
        ("negbin(40 * exp(u), 5)", 90, lambda x: stats.nbinom.pmf(90, 5, 5 / (5 + 40 * x))),
        ("binomial(300, 0.1 * exp(u))", 45, lambda x: stats.binom.pmf(45, 300, 0.1 * x)),
        (
            "betabinomial(300, 0.1 * exp(u), 30)",
            45,
            lambda x: stats.betabinom.pmf(45, 300, 3 * x, 30 - 3 * x),
        ),
        ("normal(40 * exp(u), 4 * exp(u))", 70, lambda x: stats.norm.pdf(70, 40 * x, 4 * x)),
        ("roundednormal(40 * exp(u), 3)", 30, lambda x: np.ptp(stats.norm.cdf([29.5, 30.5], 40 * x, 3))),
        ("lognormal(40 * exp(u), 0.2)", 70, lambda x: stats.lognorm.pdf(70, 0.2, scale=40 * x)),
    ],
    ids=lambda x: x.partition("(")[0] if isinstance(x, str) else "",
)
def test_one_row_of_each_family_is_weighed_as_by_quadrature(load, family, value, density):
    model = load(ONE_NOISE + family)
    result = model.filter({"t": [1], "y": [value]}, **PLAIN)
    moments = [
        integrate.quad(lambda u, k=k: u**k * stats.norm.pdf(u, 0, 0.4) * density(np.exp(u)), -2, 2)[0]
        for k in range(3)
    ]
    mean = moments[1] / moments[0]
    sd = np.sqrt(moments[2] / moments[0] - mean**2)
    assert result.log_likelihood == pytest.approx(np.log(moments[0]), abs=5e-3)
    assert result["u"][0] == pytest.approx(mean, abs=0.02 * sd)
    assert result["u_high"][0] - result["u"][0] == pytest.approx(1.96 * sd, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"u ~ ou(sd, 14)": "u ~ white(0.3)", "exp(u)": "(1 + u)"},
        {"u ~ ou(sd, 14)": "u ~ gamma(0.15)", "exp(u)": "u"},
        {"u ~ ou(sd, 14)": "u ~ walk(0.02)", "R -> S @ 0.02": "at 30 every 40: S -> R : 0.1 * S"},
    ],
    ids=["ou", "white", "gamma", "walk and pulses"],
)
def test_with_large_counts_it_agrees_with_the_particle_filter(load, changes):
    text = SIRS.replace(", Rt", ", growth = beta * S / N") + COUNTS
    for old, new in changes.items():
        text = text.replace(old, new)
    model = load(text)
    data = {"t": WEEKS, "cases": weekly_counts(model)[1]}
    data["cases"][[5, 11]] = np.nan
    kalman, particles = (
        model.filter(data, filter="kalman", period=7),
        model.filter(data, period=7, particles=2000, dt=0.25),
    )
    assert kalman.log_likelihood == pytest.approx(particles.log_likelihood, abs=0.3)
    for name in (
        "S",
        "I",
        "infections",
        "growth",
    ):  # at the last time, the smoother knows no more than a filter
        width = particles[f"{name}_high"][-1] - particles[f"{name}_low"][-1]
        for column in (name, f"{name}_low", f"{name}_high"):
            assert kalman[column][-1] == pytest.approx(particles[column][-1], abs=0.2 * width)
    assert kalman["S"] + kalman["I"] + kalman["R"] == pytest.approx(1e6, rel=1e-7)
    assert kalman.residuals["high"] == pytest.approx(particles.residuals["high"], rel=0.08)


@pytest.mark.slow
def test_blocks_and_low_rank_agree_with_the_dense_filter_and_cover_the_truth(load, monkeypatch):
    model, run, data = places(load, 12)
    result = model.filter(data)
    assert result.filter["kind"] == "kalman" and result._filtered.filter.system.layout.blocks == 12
    monkeypatch.setattr(layout, "LARGEST_WHOLE_BLOCK", 1000)
    dense = model.filter(data)
    assert dense._filtered.filter.system.layout.blocks == 1
    assert result.log_likelihood == pytest.approx(dense.log_likelihood, abs=0.05)
    for name, share in {"g": 0.02, "I[p3]": 0.02, "S[p3]": 0.02, "total": 0.2}.items():
        width = dense[f"{name}_high"] - dense[f"{name}_low"]
        assert (np.abs(result[f"{name}_high"] - dense[f"{name}_high"]) < share * width).all()
    truth = run["I"][1:]
    is_inside = [(result[f"I[p{k}]_low"] < x) & (x < result[f"I[p{k}]_high"]) for k, x in enumerate(truth.T)]
    assert 0.9 < np.mean(is_inside) < 0.99


@pytest.mark.slow
@pytest.mark.parametrize("factor", [0, 30])
def test_one_wild_report_is_named_and_moves_little(load, factor):
    model = load(SIRS + COUNTS)
    counts = weekly_counts(model)[1]
    wild, gap = counts.copy(), counts.copy()
    wild[10], gap[10] = factor * counts[10], np.nan
    thrown, plain = (model.filter({"t": WEEKS, "cases": x}, filter="kalman", period=7) for x in (wild, gap))
    assert thrown["I"] == pytest.approx(plain["I"], rel=0.05)
    assert codes(thrown) == ["W617"] and f"`cases` = {wild[10]:g} at t = 77" in thrown.warnings[0].message


@pytest.mark.slow
def test_a_forecast_from_a_wild_row_stays_but_is_wide_enough_for_a_new_level(load):
    model = load(SIRS + COUNTS)
    counts = weekly_counts(model)[1]
    ends = []
    for factor in (1, 4):
        data = {"t": WEEKS[:15], "cases": np.append(counts[:14], factor * counts[14])}
        forecast = model.forecast(data, ahead=7, filter="kalman")
        ends.append(np.interp([0.5, 0.975], np.asarray(forecast["output_type_id"], float), forecast["value"]))
    (median, high), (wild_median, wild_high) = ends
    assert wild_median < 1.4 * median and high < 2 * median and wild_high > 3 * median


@pytest.mark.slow
@pytest.mark.parametrize(("first", "factor"), [(0, 0.05), (0, 5), (12, 0.2), (12, 3)])
def test_a_change_of_level_is_followed(load, first, factor):
    model = load(SIRS + COUNTS)
    counts = weekly_counts(model)[1]
    counts[first:] = np.rint(factor * counts[first:])
    result = model.filter({"t": WEEKS, "cases": counts}, {"N": 1e8, "beta": 0.22}, filter="kalman")
    errors = np.log(result.residuals["predicted"] / counts)
    assert np.abs(errors[first + 3 : first + 8]).max() < 0.6
    assert min(result[f"{name}_low"].min() for name in "SIR") > 0


def test_provisional_rows_are_corrected_and_trusted_less(load):
    model = load(ONE_NOISE + "poisson(9e5 * exp(u))")
    table = model.filter({"t": [1], "y": [6e5]}, **PLAIN)._filtered
    series = [table.series[0].with_revisions(np.array([0.5]), np.array([0.3]))]
    terms = type(table.filter)(table.filter.runner, table.options, series, 1, 0.1).terms({})
    expected = stats.lognorm.logpdf(6e5, 0.5, scale=4.5e5 * np.exp(-0.045))
    assert terms[0, 0] == pytest.approx(expected, abs=1e-3)


def test_the_command_says_that_it_approximates_and_warns_of_small_counts(load, cli, tmp_path):
    load(SIRS + COUNTS)
    (tmp_path / "data.csv").write_text("t,cases\n2,0\n4,1\n6,0\n8,2\n")
    words = [
        "filter",
        tmp_path / "model.comp",
        tmp_path / "data.csv",
        "--filter",
        "kalman",
        "--backend",
        "numpy",
    ]
    words = [*map(str, words), "--set", "share=0.001", "--dt", "1"]
    code, out, err = cli(*words)
    assert code == 0 and "approximation" in out + err and "W616" in err
    found = json.loads(cli(*words, "--json")[1])
    assert found["filter"]["approximate"] and found["filter"]["smoothed"] and "Rt_high" in found["columns"]


@pytest.mark.parametrize(
    ("text", "options", "said"),
    [
        (SIRS + COUNTS, {"particles": 100}, "the Kalman filter has none"),
        (SIRS + COUNTS, {"method": "binomial"}, "not the method `binomial`"),
        (SIRS + COUNTS, {"rtol": 0.01}, "has no `rtol`"),
        (SIRS + COUNTS, {"params": {"sd": -1}}, "the noise `u`"),
        (SIRS + COUNTS, {"params": {"k": -1}}, "which has no density"),
        (SIRS.replace("noise u ~ ou(sd, 14)", "param u = 0") + COUNTS, {}, "needs a `noise` statement"),
        (SIRS + COUNTS + "\nat 3: beta = I / N", {}, "set `beta` from the hidden state"),
        (SIRS + "observe cases ~ poisson(Rt)", {}, "no derivative of `Rt`"),
    ],
)
def test_what_it_cannot_do_is_refused(load, text, options, said):
    with pytest.raises(compartc.CompartcError, match=said):
        load(text).filter({"t": [1, 2], "cases": [30, 40]}, **PLAIN, **options)


@pytest.mark.parametrize("count", [1, 5])
def test_it_is_chosen_for_respiratory_whatever_the_places_and_counts(count):
    runner, options = compartc.load("respiratory")._runner, FilterOptions()
    series = [SimpleNamespace(family="negbin", values=np.ones(9))] * count
    assert may_be_kalman(runner, RunOptions(), options) and suits_kalman(runner, options, series)
    assert not may_be_kalman(runner, RunOptions(), FilterOptions(particles=100))
