"""Forecasts of many series: joint paths, scores by place and horizon, and views that stay short."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import compartc
from compartc.diagnostics import Diagnostic
from compartc.inference.observations.alike_warnings import merged

SPEC = """
time 0 to 100
index place = 1..{count}
param a = 10
compartments X[place]
-> X[place] : a as arrival
observe y[place] ~ poisson(incidence(arrival[place]))
prior a ~ gamma(3, 0.3)
"""
# One Brownian motion is seen twice, with errors of variance 1.
SHARED = """
time 0 to 10
param m = 0
compartments X = 1
noise u ~ walk(1)
observe y ~ normal(m + u, 1)
observe z ~ normal(m + u, 1)
"""


def counts(values):
    """A table from an array of shape (times, places)."""
    t, place = np.indices(values.shape).reshape(2, -1) + 1
    return {"t": t, "place": place, "y": values.ravel()}


def test_paths_share_the_uncertainty_of_the_rate():
    found = compartc.loads(SPEC.format(count=2)).forecast(counts(np.array([[9, 11]])), ahead=2)
    paths = found.paths
    assert paths["path"][:5].tolist() == [1, 1, 1, 1, 2] and len(paths) == 4000
    assert paths["target"][:4].tolist() == ["y[1]", "y[1]", "y[2]", "y[2]"]
    assert paths["target_end_t"][:4].tolist() == [2, 3, 2, 3]
    mean, variance = 23 / 2.3, 23 / 2.3**2
    assert_allclose(np.cov(paths["value"].reshape(-1, 4).T), variance + mean * np.eye(4), atol=1.8)


@pytest.mark.parametrize("prior", ["", pytest.param("prior m ~ normal(0, 0.01)", marks=pytest.mark.slow)])
@pytest.mark.parametrize("filter", ["particle", "kalman"])
def test_paths_share_the_hidden_states(filter, prior):
    data = {"t": [1], "y": [0.2], "z": [-0.2]}
    found = compartc.loads(SHARED + prior).forecast(data, ahead=2, filter=filter, samples=1000, dt=1)
    steps = np.array([1, 2, 1, 2])
    exact = 1 / 3 + np.minimum.outer(steps, steps) + np.eye(4)
    assert_allclose(np.cov(found.paths["value"].reshape(-1, 4).T), exact, atol=0.5)


@pytest.fixture(scope="module")
def many():
    means = np.where(np.arange(14) < 5, 3, 12)
    values = np.random.default_rng(1).poisson(means, (8, 14))
    model = compartc.loads(SPEC.format(count=14))
    return model.forecast(counts(values), ahead=2, backtest=True, origins=2, samples=200)


def test_scores_are_ratios_of_sums(many):
    past = many.backtest
    is_covered = (past["low"] <= past["observed"]) & (past["observed"] <= past["high"])
    for scores, rows in (
        (many.scores_overall, past["horizon"] > 0),
        (many.scores_by_horizon[2], past["horizon"] == 2),
        (many.scores["y[3]"], past["target"] == "y[3]"),
    ):
        assert scores["relative_wis"] == pytest.approx(
            past["wis"][rows].sum() / past["baseline_wis"][rows].sum()
        )
        assert scores["coverage_90"] == is_covered[rows].mean() and scores["forecasts"] == rows.sum()
    assert many.to_dict()["backtest"]["by_horizon"][1] == {"horizon": 2} | many.scores_by_horizon[2]


def test_the_summary_and_the_warnings_stay_short(many, capsys):
    many._print_summary()
    text = capsys.readouterr().out
    assert len(text.splitlines()) < 45 and "10 smaller series" in text and "6 series between" in text
    median = next(line for line in text.splitlines() if line.startswith("sum of y")).split()[-3]
    assert float(median) == pytest.approx(np.median(many.paths["value"].reshape(-1, 14, 2).sum(1)), abs=3)
    poor = [x.message for x in many.warnings if x.code == "W608"]
    assert len(poor) == 2 and "all 14 series" in poor[0] and "of 14 series" in poor[1]


def test_each_series_has_a_small_panel(many):
    for result in (many, many.posterior):
        result._draw(figure := Figure())
        assert set(map(str, range(1, 15))) <= {ax.get_title("left") for ax in figure.axes}


def test_no_sum_counts_a_nation_twice(capsys):
    values = np.array([[4, 6, 10], [7, 5, 12]])
    compartc.loads(SPEC.format(count=3)).forecast(counts(values), ahead=1, samples=200)._print_summary()
    text = capsys.readouterr().out
    assert "y[3]" in text and "sum of" not in text


def test_a_filter_of_many_series_shows_each():
    model = compartc.loads(SPEC.format(count=14))
    found = model.filter(counts(np.full((2, 14), 10)), method="binomial", particles=200, backend="numpy")
    found._draw(figure := Figure())
    assert {"1", "14", "X[1]"} <= {ax.get_title("left") for ax in figure.axes}


def test_only_warnings_that_say_the_same_are_merged():
    negative = [Diagnostic("W601", f"`y[{k}]` has {k} negative count{'s' * (k > 1)}") for k in range(1, 6)]
    others = [Diagnostic("W601", "`z[1]` has 2 negative counts"), Diagnostic("W601", "`y[1]` has fractions")]
    first, *rest = merged(negative + others + others)
    assert first.message == "`y[1]` has 1 negative count; and likewise in 4 more series" and rest == others
