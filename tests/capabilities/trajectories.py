"""Compares a model's trajectories with those of `reference.py`."""

import numpy as np
import pytest

from capabilities.models import build
from capabilities.reference import END
from compartc.model.capabilities import NOISES, Feature, Operation, allows

# Steps of the discrete model too. Some fall on events, and some between them.
TIMES = np.arange(0, END + 1, 2.5)


def with_faint_noise(features, method=None, values=None, more=""):
    """Return the case in which any noise is too faint to see. `tests/simulate/test_noise.py` tests its size.

    Without a `method`, noise is run by `sde`, so the test is skipped for what that refuses.
    """
    if method is None and set(NOISES).intersection(features) and not allows(Operation.SDE, features):
        pytest.skip("`sde` refuses this model")
    faint = dict.fromkeys(("drift_sd", "shock_sd", "burst_sd"), 1e-7)
    return build(features, values=faint | (values or {}), more=more)


def widened(case, tolerance, scale=1):
    """Return a tolerance; or with noise, that of the default steps, which is 0.1% of `scale`.

    Steps do not slide along a threshold, but cross it to and fro, and have the order 1 there.
    """
    if not case.has(*NOISES):
        return tolerance
    return scale * (3e-3 if case.has(Feature.THRESHOLD) else 1e-3)


def names_of(case):
    return list("SEIR" if case.has(Feature.FIXED_STAY) else "SIR")


def compartments_of(case, result):
    """Return a run's or an ensemble's compartments, with the shape (…, times, compartments, groups)."""
    columns = [
        result[name] if case.has(Feature.STRATA) else result[name][..., None] for name in names_of(case)
    ]
    return np.stack(columns, axis=-2)


def expected_compartments(case, times=TIMES, **values):
    """Return the reference's compartments, with the shape (times, compartments, groups)."""
    return case.reference(**values).run.states(times)[:, ["SEIR".index(name) for name in names_of(case)]]


def assert_follows(case, computed, expected, tolerance):
    """Assert agreement to this share of the population, and that no feature matters so little."""
    allowed = tolerance * case.defaults["N"]
    assert computed == pytest.approx(expected, abs=allowed)
    for feature in case.features - {
        Feature.EQUATIONS,
        Feature.OUTPUT_DELAY,
        Feature.REPORTING_DELAY,
        *NOISES,
    }:
        without = build(case.features - {feature}, values=case.values)
        susceptible = [expected_compartments(x)[:, 0].sum(axis=-1) for x in (case, without)]
        assert np.abs(susceptible[0] - susceptible[1]).max() > 2 * allowed, f"{feature} could be ignored"
