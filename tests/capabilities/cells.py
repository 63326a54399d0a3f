"""Parametrises tests from the table of capabilities."""

import itertools

import pytest

from compartc.model.capabilities import Feature, allows

# The operations for which some test compares results with an independent answer.
COVERED = set()

SINGLES = [(feature,) for feature in Feature]
PAIRS = list(itertools.combinations(Feature, 2))


def name_of(features):
    return "+".join(features) or "plain"


def covers(operation, every=1):
    """Run a test with the argument `features` for the plain model, and for each allowed cell and pair.

    The quick suite runs every so many of the cells, or with `every=0` none, and no pair. Operations begin at
    different cells, so that between them they reach each feature.
    """
    COVERED.add(operation)
    offset = list(type(operation)).index(operation)
    cases = []
    for k, features in enumerate([(), *SINGLES, *PAIRS]):
        if allows(operation, features):
            is_quick = len(features) < 2 and every and (k + offset) % every == 0
            cases.append(
                pytest.param(features, id=name_of(features), marks=() if is_quick else pytest.mark.slow)
            )
    return pytest.mark.parametrize("features", cases)


# Each model costs Numba some seconds, so the quick suite keeps to NumPy.
BACKENDS = pytest.mark.parametrize("backend", ["numpy", pytest.param("numba", marks=pytest.mark.slow)])
