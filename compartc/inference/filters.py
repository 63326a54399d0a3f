"""`filter` and `fit` of a stochastic model, by the filter that is asked for or that suits the data."""

from typing import Any

from compartc.diagnostics import error
from compartc.diagnostics.options import option
from compartc.inference.filtering.filter_fit import FilterFit
from compartc.inference.filtering.filtered import FilterResult
from compartc.inference.filtering.options import FilterOptions
from compartc.inference.filtering.particle_fit import ParticleFitter
from compartc.inference.filtering.states_table import StatesTable
from compartc.inference.fitting.fit import FitSettings
from compartc.inference.kalman.choice import may_be_kalman, suits_kalman
from compartc.inference.kalman.fit import KalmanFitter
from compartc.inference.kalman.smoothed import KalmanResult
from compartc.inference.observations.columns import DataSource
from compartc.inference.observations.observed_data import ObservedData, compare
from compartc.simulate.arguments import check_count
from compartc.simulate.options import RunOptions
from compartc.simulate.runner import Runner
from compartc.simulate.values import Values
from compartc.uncertainty.ranges import Vary


def filter_data(
    runner: Runner,
    values: Values,
    data: DataSource,
    options: RunOptions,
    filtering: FilterOptions,
    period: Any,
    seed: Any,
) -> StatesTable:
    """Return the likelihood at given values, and the hidden states."""
    filtering = filtering.checked()
    if comparison := _data_for_kalman(runner, data, options, filtering, period):
        seed = check_count("seed", seed, least=0)
        return KalmanResult(runner, values, comparison, options, filtering.threads, seed)
    return FilterResult(runner, values, data, options, filtering, period, seed)


def fit_data(
    runner: Runner,
    values: Values,
    data: DataSource,
    estimate: Vary,
    options: RunOptions,
    filtering: FilterOptions,
    settings: FitSettings,
) -> FilterFit:
    """Return the maximum-likelihood fit. After Ctrl-C it is partial, unless nothing had been found."""
    if settings.least_squares:
        message = f"{option('least_squares')} is for the deterministic model, and this fit uses a filter"
        raise error("E505", message, "leave it out, and say how the data scatter with `observe`")
    filtering = filtering.checked()
    if comparison := _data_for_kalman(runner, data, options, filtering, settings.period):
        return KalmanFitter(runner, values, comparison, estimate, options, filtering.threads, settings).fit()
    return ParticleFitter(runner, values, data, estimate, options, filtering, settings).fit()


def _data_for_kalman(
    runner: Runner, data: DataSource, options: RunOptions, filtering: FilterOptions, period: Any
) -> ObservedData | None:
    """Return the observed series if the Kalman filter is to take them, and otherwise None."""
    if not may_be_kalman(runner, options, filtering):
        return None
    comparison = compare(runner, data, False, period)
    return comparison if suits_kalman(runner, filtering, next(iter(comparison.readings.values()))) else None
