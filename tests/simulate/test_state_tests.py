"""Comparisons in summaries, outputs and events, while a run slides along their threshold."""

import numpy as np
import pytest
from scipy.optimize import brentq
from support import FAULTS, module_of

import compartc

BEDS = (FAULTS / "beds.comp").read_text()
# H = 50 (1 - exp(-t / 10)) until it is 10. From then on, a fifth of the 5 a day are admitted.
ARRIVAL = -10 * np.log(0.8)
FULL = 50 - ARRIVAL


def measured(text, *measures, **options):
    found = compartc.loads(text).sweep(list(measures), **options)
    return [found[x][0] for x in measures], [x.code for x in found.warnings]


@pytest.mark.slow(every=2)
def test_summaries_test_the_state(backend):
    right = {
        "integral(H >= 10)": FULL,
        "integral(10 <= H)": FULL,
        "integral(H > 10)": 0,
        "integral(H <= 10)": 50,
        "integral(H == 10)": FULL,
        "integral(H != 10)": ARRIVAL,
        "integral(H / 10 >= 1)": FULL,
        "integral(if H >= 10 and t > 20 then 1 else 0)": 30,
        "integral(full)": FULL,
        "peak(H > 10)": 0,
        "peak(H >= 10)": 1,
        "final(H >= 10)": 1,
        "value(H == 10, 20)": 1,
        "value(H > 10, 20)": 0,
        "first_time(H >= 10)": ARRIVAL,
        "first_time(H == 10)": ARRIVAL,
    }
    assert measured(BEDS, *right, backend=backend) == (pytest.approx(list(right.values()), abs=1e-6), [])


def test_outputs_test_the_state_and_a_repeated_rate_is_the_mix():
    outputs = "output over = H > 10\noutput at = H == 10\noutput admitted = if H < 10 then need else 0"
    run = compartc.loads(BEDS + "param need = 5\n" + outputs).simulate(times=[1, 3, 50])
    found = [run[x].tolist() for x in ("full", "over", "at", "admitted")]
    assert found == [[0, 1, 1], [0, 0, 0], [0, 1, 1], pytest.approx([5, 1, 1])]
    assert run.warnings == ()


@pytest.mark.parametrize(
    ("measure", "value", "said"),
    [
        ("integral(H < 10)", ARRIVAL, "`H < 10` is false"),
        ("integral(if H >= 10 then 5 else 0)", 5 * FULL, "`H >= 10` is true"),
        ("value(if H < 10 then need else 0, 20)", 0, "take `H < 10` to be false"),
        ("integral(3 * (H < 10))", 3 * ARRIVAL, "`H < 10` is false"),
        ("final(if H < 10 then 2 else 0)", 0.4, "`if H < 10` gives the rates' mix"),
        ("value(if H < 10 then 2 else 0, 20)", 0, "take `H < 10` to be false"),
    ],
)
def test_what_could_mean_the_mix_is_warned_of_in_the_members_that_slide(measure, value, said):
    model = compartc.loads(BEDS.replace("then 5", "then need") + "param need = 5")
    found = model.sweep([measure], {"need": [0.5, 5, 6]})
    (warning,) = found.warnings
    assert found[measure][1] == pytest.approx(value)
    assert (warning.code, found["status"].tolist()) == ("W408", ["ok"] * 3)
    assert said in warning.message
    assert "from t = 2.23144" in warning.message
    assert "2 of 3" in warning.message
    assert not model.sweep([measure], {"need": [0.5]}).warnings


def test_a_let_of_the_rates_is_the_mix_and_says_so_if_it_looks_like_a_test():
    text = "time 0 to 50\ncompartments H\nlet full = H >= 10\n-> H : if full then 0 else 5\nH -> @ 0.1\n"
    assert measured(text, "integral(full)") == ([pytest.approx(0.8 * FULL)], ["W408"])
    assert measured(text, "integral(5 * full)", "integral(H >= 10)") == (pytest.approx([4 * FULL, FULL]), [])
    with pytest.warns(RuntimeWarning, match="`full` is not 1"):
        module_of(compartc.loads(text + "output full")).simulate([10.0])


def test_events_find_the_two_sides_equal_until_one_moves_the_state():
    events = """compartments reached, passed, equal, seen, after
        when H >= 10: reached = reached + 1
        when H / 10 > 1.0 and t > 3: passed = passed + 1
        when H == 10: equal = equal + 1
        at 20: seen = H >= 10
        at 20: H = 0
        at 20: after = H >= 10"""
    run = compartc.loads(BEDS + events).simulate()
    assert [run[x][-1] for x in ("reached", "passed", "equal", "seen", "after")] == [2, 0, 2, 1, 0]


def test_a_curved_threshold_counts_as_met_however_it_is_written():
    text = """time 0 to 20
        compartments x = 0, N = 10
        let share = x / N
        dN/dt = 0.1 * N
        dx/dt = if x / N < 0.3 then 3 else 0"""
    arrival = brentq(lambda t: 3 * t - 3 * np.exp(0.1 * t), 0, 5)
    forms = ["x / N >= 0.3", "x >= 0.3 * N", "share >= 0.3", "100 * share == 30", "not (10 * x < 3 * N)"]
    values, _ = measured(text, *(f"integral({x})" for x in forms), "value(share == 0.3, 15)")
    assert values == pytest.approx([*[20 - arrival] * len(forms), 1], abs=1e-6)


@pytest.mark.slow(every=3)
@pytest.mark.parametrize("seed", range(6))
def test_each_stratum_is_full_from_its_own_time(seed):
    random = np.random.default_rng(seed)
    beds = np.append(random.uniform(5, 40, 2).round(2), 60)
    rate = random.choice(["if H[a] < beds[a] then 5 else 0", "5 * (1 - (H[a] >= beds[a]))"])
    text = f"""time 0 to 50
        index ward = north, south, east
        param beds[ward] = {beds.tolist()}
        compartments H[ward]
        -> H[a] : {rate}
        H[a] -> @ 0.1
        output full[w in ward] = H[w] / beds[w] >= 1
        output wards = sum(H[b] >= beds[b] for b in ward)"""
    days = 50 + 10 * np.log(1 - beds[:2] / 50)
    measures = "integral(H[south] >= beds[south])", "integral(full[north])", "integral(wards)"
    backend = "numba" if seed % 3 == 1 else "numpy"
    assert measured(text, *measures, backend=backend) == (pytest.approx([days[1], days[0], days.sum()]), [])
    run = compartc.loads(text).simulate(backend=backend)
    assert (run["full"][-1].tolist(), run["wards"][-1]) == ([1, 1, 0], 2)


def test_scaling_a_comparison_keeps_its_meaning():
    text = "time 0 to 50\ncompartments H\n-> H : if H >= 10 then 0 else 5\nH -> @ 0.1\n"
    right = {
        "final(100 * (H >= 10))": 100,
        "integral((H >= 10) / 7)": FULL / 7,
        "integral((H >= 10) * (t > 20))": 30,
        "integral(if t > 20 then H >= 10 else 0)": 30,
        "integral(2 * (if H >= 10 then 1 else 0))": 2 * FULL,
    }
    assert measured(text, *right) == (pytest.approx(list(right.values())), [])
    assert measured(text, "integral(if H >= 10 then 2 else 0)") == ([pytest.approx(1.6 * FULL)], ["W408"])


def test_a_number_is_on_the_threshold_in_the_members_whose_parameter_equals_it(backend):
    model = compartc.loads(BEDS.replace("H < 10", "H < beds") + "param beds = 10, cost = 3")
    measures = ["integral(if H < 10 then cost else 0)", "integral(H >= 10)", "final(H == 10)"]
    found = model.sweep(measures, {"beds": [8, 10, 12]}, backend=backend)
    right = [[150, 3 * ARRIVAL, 3 * ARRIVAL], [0, FULL, FULL], [0, 1, 0]]
    assert np.array([found[x] for x in measures]) == pytest.approx(np.array(right))
    (warning,) = found.warnings
    assert warning.code == "W408"
    assert "`H < 10` is false" in warning.message
    assert "1 of 3" in warning.message


@pytest.mark.parametrize(("share", "codes"), [(0.3, ["W408"]), (0.4, [])])
def test_so_it_is_on_a_curved_threshold_in_a_stratum(share, codes):
    text = f"""time 0 to 20
        index ward = north, south
        param most[ward] = [{share}, 0.5]
        compartments x[ward], N = 10
        -> N : 0.1 * N
        -> x[a] : if x[a] / N < most[a] then 4 else 0
        output below[a in ward] = if x[a] < 0.3 * N then 2 else 0"""
    arrival = brentq(lambda t: 4 * t - 3 * np.exp(0.1 * t), 0, 5)
    values, found = measured(text, "integral(below[north])")
    assert (values, found) == ([pytest.approx(2 * arrival)], codes)
