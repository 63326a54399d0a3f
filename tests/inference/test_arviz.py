"""`to_arviz`: a Dataset of draws, and a pointwise log-likelihood that gives exact leave-one-out."""

import pickle

import arviz_stats as az
import numpy as np
import pytest
import xarray
from arviz_base import convert_to_datatree
from numpy.testing import assert_allclose
from scipy import stats

import compartc
from compartc.inference.bayes.deterministic import McmcPosterior

SPEC = """
time 0 to 10 from 2024-01-01
index age = young, old
param a = 1, size[age] = [1, 3]
compartments X[age]
-> X[i] : a * size[i] as arrival
observe y[i] ~ poisson(incidence(arrival[i]))
prior a ~ gamma(2, 0.5)
"""
DATA = {"t": [1, 2, 3, 4, 5, 6], "y[young]": [3, 5, 2, 4, 6, 3], "y[old]": [14, 9, np.nan, 12, 17, 10]}
Y = np.array([3, 5, 2, 4, 6, 3, 14, 9, 12, 17, 10])
SIZES = np.repeat([1, 3], [6, 5])


@pytest.fixture(scope="module")
def posterior():
    return compartc.loads(SPEC).sample(DATA)


def test_it_is_a_dataset_of_the_draws_alone(posterior, monkeypatch, tmp_path):
    monkeypatch.setattr(McmcPosterior, "pointwise_log_likelihood", lambda _: pytest.fail("it is not needed"))
    draws = posterior.to_arviz()
    mean = posterior.summary["a"]["mean"]
    assert isinstance(draws, xarray.Dataset)
    assert (list(draws.data_vars), list(draws.sizes)) == (["a"], ["chain", "draw"])
    means = [draws.a.mean(), draws["a"].mean(), draws.mean().a, draws.to_dataframe()["a"].mean()]
    assert_allclose([*means, draws.to_array().mean(), (draws + draws).a.mean() / 2], mean)
    assert az.rhat(draws).a < 1.01
    draws["twice"] = 2 * draws.a
    for same in (draws, draws.copy(deep=True), draws.isel(chain=slice(None))):
        assert_allclose(az.summary(same, round_to="none")["mean"].astype(float), [mean, 2 * mean])
    draws.to_netcdf(tmp_path / "draws.nc", engine="scipy")
    assert xarray.load_dataset(tmp_path / "draws.nc").equals(draws)


def test_each_observation_is_labelled_and_has_scipys_density(posterior):
    draws = posterior.to_arviz()
    found = pickle.loads(pickle.dumps(draws)).log_likelihood["observed"]
    assert found.dims == ("chain", "draw", "observation")
    assert list(found.series) == ["y[young]"] * 6 + ["y[old]"] * 5
    assert list(found.t) == [1, 2, 3, 4, 5, 6, 1, 2, 4, 5, 6]
    assert str(found.date.values[-1]).startswith("2024-01-07")
    assert_allclose(found, stats.poisson.logpmf(Y, draws.a.values[..., None] * SIZES), rtol=1e-7)


def test_loo_is_exact_leave_one_out(posterior):
    shape, rate = 2 + Y.sum() - Y, 0.5 + SIZES.sum() - SIZES
    expected = stats.nbinom.logpmf(Y, shape, rate / (rate + SIZES))
    draws = posterior.to_arviz()
    assert_allclose(az.loo(draws, pointwise=True).elpd_i, expected, atol=0.015)
    later = convert_to_datatree(draws).sel(draw=slice(10, None))
    assert az.loo(later).elpd == pytest.approx(expected.sum(), abs=0.05)
    with pytest.raises(TypeError, match="log likelihood not found"):
        az.loo(draws.sel(draw=slice(10, None)))


@pytest.mark.filterwarnings("ignore:The inplace keyword")  # from pandas, in `az.compare`
def test_loo_of_least_squares_is_exact_and_can_be_compared(posterior):
    """With a flat prior, this is a regression through the origin, whose predictions are Student's t."""
    flat = compartc.loads(SPEC.replace("gamma(2, 0.5)", "uniform(0, 20)"))
    draws = flat.sample(DATA, least_squares=True).to_arviz()
    expected = []
    for k in range(len(Y)):
        x, y = np.delete(SIZES, k), np.delete(Y, k)
        slope, freedom = x @ y / (x @ x), len(y) - 1
        variance = np.sum((y - slope * x) ** 2) / freedom * (1 + SIZES[k] ** 2 / (x @ x))
        expected.append(stats.t.logpdf(Y[k], freedom, slope * SIZES[k], np.sqrt(variance)))
    assert_allclose(az.loo(draws, pointwise=True).elpd_i, expected, atol=0.08)
    compared = az.compare({"squares": draws, "counts": posterior.to_arviz()})
    assert list(compared.index) == ["counts", "squares"]


def test_a_varying_parameter():
    """The integral of the rate is read from runs of the same draws, which go another way through the code."""
    model = compartc.loads(SPEC)
    posterior = model.sample(DATA, varying="a", every=3, samples=64)
    found = posterior.to_arviz().log_likelihood["observed"]
    runs = model.ensemble(draws=posterior, times=np.arange(7))
    means = np.diff(runs["X"], axis=1).swapaxes(1, 2).reshape(64, -1)
    expected = stats.poisson.logpmf(Y, np.delete(means, 8, axis=1))
    for row, chain in zip(expected, posterior["chain"], strict=True):
        assert np.abs(found.values[chain - 1] - row).max(axis=1).min() < 1e-5


def test_a_parameter_with_the_name_of_a_group_stays_a_variable():
    model = compartc.loads("param posterior = 1\ncompartments X\n-> X : posterior\nobserve y ~ poisson(X)")
    draws = model.sample({"t": [1, 2, 3], "y": [2, 5, 6]}, "posterior").to_arviz()
    assert list(az.summary(draws).index) == ["posterior"]
