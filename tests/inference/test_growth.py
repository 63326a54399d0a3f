"""Filters by exact jumps stop the populations that explode, and only those."""

import numpy as np
import pytest
from scipy import stats
from support import failure_of

import compartc
from compartc.inference.filtering import growth

pytestmark = pytest.mark.filterwarnings("ignore::compartc.CompartcWarning")

BIRTHS = "param b = 0.4\ncompartments I = 3\n-> I : b * I\nobserve y ~ poisson(I)\n"
DATA = {"t": [2, 4, 6, 8, 10], "y": [6, 12, 30, 55, 130]}


@pytest.mark.parametrize("particles", [pytest.param(None, marks=pytest.mark.slow), 20])
def test_a_filter_refuses_values_that_explode(particles):
    failure = failure_of(lambda: compartc.loads(BIRTHS).filter(DATA, {"b": 3}, particles=particles))
    assert failure.code == "E404" and "tau" in failure.hint


@pytest.mark.slow
def test_a_fit_is_not_stalled_by_a_first_guess_that_explodes():
    # Between two rows, that guess would take 1e13 jumps.
    model = compartc.loads(BIRTHS.replace("0.4", "3").replace("poisson(I)", "binomial(I, 0.5)"))
    fit = model.fit({"t": [10, 11], "y": [10, 12]}, "b", method="ssa", starts=1)
    low, high = fit.intervals["b"]
    assert low < np.log(20 / 3) / 10 < high < 0.5


def test_a_fit_warns_if_the_limit_cuts_an_interval_short(monkeypatch):
    def codes():
        model = compartc.loads(BIRTHS.replace("poisson(I)", "negbin(I, 1)"))
        return [x.code for x in model.fit(DATA, "b", method="ssa", starts=1).warnings]

    assert "W403" not in codes()
    monkeypatch.setattr(growth, "_MOST_INDIVIDUALS", 200)
    monkeypatch.setattr(growth, "_MOST_GROWTH", 1)
    assert "W403" in codes()


@pytest.mark.parametrize(("start", "count"), [("[1, 0, 0, 0, 0, 0, 0, 0]", 60), ("0", 300)])
def test_arrivals_in_many_strata_are_no_explosion(start, count):
    spec = f"""
    index place = a, b, c, d, e, f, g, h
    compartments I[place] = {start}
    -> I[p] : 60
    observe y[p] ~ normal(I[p], 30)
    """
    data = {"t": [1], **{f"y[{x}]": [count] for x in "abcdefgh"}}
    filtered = compartc.loads(spec).filter(data, particles=200)
    sizes = np.arange(200)
    exact = 8 * np.log(stats.poisson.pmf(sizes, 60) @ stats.norm.pdf(count, sizes, 30))
    assert filtered.log_likelihood == pytest.approx(exact, rel=0.06)


def test_a_forecast_by_exact_jumps_takes_a_schedule():
    stop = {"t": [0, 10], "b": [0.4, 0]}
    model = compartc.loads(BIRTHS.replace("poisson(I)", "roundednormal(I, 5)"))
    forecast = model.forecast(DATA, ahead=2, method="ssa", schedule=stop)
    assert np.median(forecast.paths["value"]) == pytest.approx(130, abs=3)
