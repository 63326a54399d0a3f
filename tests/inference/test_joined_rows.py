"""What becomes of other columns, strata and weekends where rows are added up, filled or left out."""

import numpy as np
import pytest
from support import failure_of

import compartc

QUICK = {"backend": "numpy", "starts": 1}
ONSETS = "time 0 to 35 discrete\nparam a = 50\ncompartments C\n-> C : a as onset\nobserve cases ~ "
REGIONS = {"t": [7, 14, 7, 14], "region": list("NNSS"), "cases": [140, 350] * 2, "frac": [0.2, 0.5] * 2}
SUMMED = {"sum_over": "region"}


@pytest.fixture(scope="module")
def reported():
    return compartc.loads(ONSETS + "poisson(frac * incidence(onset))")


def test_a_factor_is_not_added_up(reported):
    total = {"t": [7, 14], "region": ["Total"] * 2, "cases": [280, 700], "frac": [0.3, 0.3]}
    for data in (REGIONS, {name: cells + total[name] for name, cells in REGIONS.items()}):
        fit = reported.fit(data, "a", reading=SUMMED, **QUICK)
        assert fit.estimates["a"] == pytest.approx(200)
        assert any("`frac` is equal" in x.message for x in fit.warnings)
    found = failure_of(reported.fit, REGIONS | {"frac": [0.2, 0.5, 0.2, 0.4]}, "a", reading=SUMMED)
    assert found.code == "E605" and "0.5 and 0.4" in found.message


def test_a_factor_in_finer_age_bands():
    model = compartc.loads(
        'time 0 to 14 discrete\nindex age = "0-14", "15+"\nparam a = 50\ncompartments C[age]\n'
        "-> C[i] : a as onset\nobserve cases[i in age] ~ poisson(frac * incidence(onset[i]))"
    )
    data = {"t": [7, 14] * 3, "age": np.repeat(["0-4", "5-14", "15+"], 2), "frac": [0.2, 0.5] * 3}
    fit = model.fit(data | {"cases": [40, 100, 100, 250, 140, 350]}, "a", **QUICK)
    assert fit.estimates["a"] == pytest.approx(100)


def test_only_plain_trials_are_added_up():
    spec = "time 0 to 14 discrete\nparam p = 0.5 in [0, 1]\ncompartments X = 1\nobserve cases ~ "
    data = REGIONS | {"tested": [1000, 1000, 400, 1520]}
    fit = compartc.loads(spec + "binomial(tested, p)").fit(data, "p", reading=SUMMED, **QUICK)
    assert fit.estimates["p"] == pytest.approx(0.25)
    for distribution in ("binomial(2 * tested, p)", "normal(p, `frac`)"):
        assert failure_of(compartc.loads(spec + distribution).fit, data, "p", reading=SUMMED).code == "E605"


def test_only_counts_are_filled_with_zeros(reported):
    data = {"t": [7, 14, 21, 28], "cases": [140, 350, 280, np.nan], "frac": [0.2, np.nan, 0.4, 0.6]}
    fit = reported.fit(data, "a", reading={"missing": "zero"}, **QUICK)
    assert fit.residuals["t"].tolist() == [7, 21, 28]
    assert fit.estimates["a"] == pytest.approx(420 / (7 * 1.2))
    assert any("`frac` is empty" in x.message for x in fit.warnings)
    data = REGIONS | {"t": [7, 14, 21] * 2, "region": list("NNNSSS"), "cases": [140] * 6}
    fit = reported.fit(data | {"frac": [0.2] * 5 + [np.nan]}, "a", reading=SUMMED, **QUICK)
    assert fit.residuals["t"].tolist() == [7, 14]
    assert not any("--missing zero" in x.hint for x in fit.warnings)


@pytest.mark.parametrize("reading", [{"count": "t"}, {"missing": "zero"}])
def test_a_stratum_that_is_filtered_out_is_not_compared(reading):
    model = compartc.loads(
        "time 0 to 4 discrete\nindex g = kid, old\nparam a = 5\ncompartments C[g]\n"
        "-> C[i] : a as onset\nobserve cases[i in g] ~ poisson(incidence(onset[i]))"
    )
    data = {"t": [1, 2, 3, 4] * 2, "g": ["kid"] * 4 + ["old"] * 4}
    if "missing" in reading:
        data["cases"] = [1] * 8
    fit = model.fit(data, "a", reading=reading | {"where": "g=old"}, **QUICK)
    assert fit.estimates["a"] == pytest.approx(1, rel=1e-4)
    assert any("`kid` of `g`: those are not compared" in x.message for x in fit.warnings)


@pytest.mark.parametrize("first", [1, 4])
def test_weekdays_are_summed_to_weeks(first):
    model = compartc.loads(ONSETS + "poisson(incidence(onset))")
    days = np.array([0, *(day for day in range(1, 36) if day % 7 not in (2, 3))])
    is_kept = days[1:] >= first
    data = {"t": days[1:][is_kept], "cases": 100 * np.diff(days)[is_kept]}
    fit = model.fit(data, "a", period="previous", reading={"sum_every": 7}, **QUICK)
    assert fit.estimates["a"] == pytest.approx(100) and len(fit.residuals["t"]) >= 4
    found = failure_of(model.fit, data, "a", reading={"sum_every": 7})
    assert 'period="previous"' in found.hint and "shorten" not in found.hint


def test_the_growth_of_weekdays_in_weeks():
    days = np.array([day for day in range(57) if day % 7 not in (2, 3)])
    data = {"t": days[1:], "cases": np.diff(1e4 * np.exp(0.03 * days))}
    found = compartc.growth(data, "cases", period="previous", reading={"sum_every": 7})
    assert (found.growth_rate, found.observations) == (pytest.approx(0.03), 8)
