"""Compares a model's trajectories with those of `reference.py`."""

import numpy as np
import pytest

from capabilities.models import build
from capabilities.reference import END
from compartc.model.capabilities import Feature

# Steps of the discrete model too. Some fall on events, and some between them.
TIMES = np.arange(0, END + 1, 2.5)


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
    for feature in case.features - {Feature.EQUATIONS, Feature.OUTPUT_DELAY}:
        without = build(case.features - {feature}, values=case.values)
        susceptible = [expected_compartments(x)[:, 0].sum(axis=-1) for x in (case, without)]
        assert np.abs(susceptible[0] - susceptible[1]).max() > 2 * allowed, f"{feature} could be ignored"
