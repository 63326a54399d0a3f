"""Batches of members that are advanced, read, set and reordered."""

import copy
import datetime
import pickle
import re
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
from scipy import special, stats
from scipy.integrate import solve_ivp

import compartc

SIR = """time 0 to 10
compartments S = 28, I = 2, R
param beta = 1.5, gamma = 0.5
S -> I : beta * S * I / 30 as infection
I -> R @ gamma
output cases = incidence(infection)
"""
# Each event counts how often it has fired.
EVENTS = """time 0 to 20
index r = a, b
compartments S[r] = 280, I[r] = 20, R[r]
param beta = 0.9, gamma = 0.5, timed = 0, later = 0, high = 0
S[i] -> I[i] @ beta * sum(I) / 600 as infection
I[i] -> R[i] @ gamma
at 3 every 3: R[i] -> S[i] : 0.5 * R[i]; timed = timed + 1
when t > 7: later = later + 1
when sum(I) > 80: high = high + 1; gamma = 0.6
output cases[i in r] = incidence(infection[i])
output fired = timed + 100 * later + 10000 * high
"""
WITHOUT_STRATA = re.sub(r"index .*|\[.*?\]|sum", "", EVENTS)
SCHEDULE = {"t": [0, 5, 7.1], "beta": [0.9, 0.4, 1.2]}
# Pauses at events, at rows of the schedule, between the steps of 0.25, and twice at one time.
PAUSES = [0, 0.1, 1, 3, 3, 4.9, 5, 5.1, 6, 7, 7.05, 7.1, 7.2, 9, 12]
DELAYED = """time 0 to 20
compartments S = 0.99, E, I = 0.01, R
param beta = 0.9, tau = 2
let infection = beta * S * I
S -> E : infection
E -> I : delay(infection, tau, 0) as onset
I -> R @ 0.2
at 3 every 3: R -> S : 0.5 * R
output reported = delay(incidence(onset), 1.5)
output known = delay(I, 1)
"""
DECAY = "time 0 to 10\ncompartments X = 100\nparam period = 10, k = 1 / period\nX -> @ k\n"
STOCHASTIC = [{"method": "ssa"}, {"method": "tau"}, {"method": "binomial", "dt": 0.25}]


def stepped(batch, times, names):
    """Return each name's values at the times, with the members first, as an ensemble has them."""
    rows = []
    for time in times:
        batch.advance(time)
        rows.append([batch[name] for name in names])
    return {
        name: np.stack(column, axis=1) for name, column in zip(names, zip(*rows, strict=True), strict=True)
    }


def refusal(function, *arguments, **named):
    with pytest.raises(compartc.CompartcError) as failure:
        function(*arguments, **named)
    fault = failure.value.diagnostics[0]
    assert fault.hint
    return f"{fault.code}: {fault.message}"


def codes(batch):
    return [warning.code for warning in batch.warnings]


@pytest.mark.parametrize("method", ["auto", pytest.param("stiff", marks=pytest.mark.slow)])
def test_equations_in_pieces_are_one_run(method, backend):
    model, values = compartc.loads(EVENTS), {"gamma": [0.3, 0.5]}
    options = {"schedule": SCHEDULE, "method": method, "backend": backend, "rtol": 1e-8}
    whole = model.ensemble(values, times=PAUSES, **options)
    pieces = stepped(model.start(values, **options), PAUSES, whole.columns)
    for name in whole.columns:
        np.testing.assert_allclose(pieces[name], whole[name], rtol=1e-6, atol=1e-6)
    assert (pieces["fired"][:, -1] % 10_000 == 104).all()


def test_delays_in_pieces_are_one_run(backend):
    model, values = compartc.loads(DELAYED), {"tau": [2, 0.7, 3]}
    whole = model.ensemble(values, times=PAUSES, rtol=1e-8, backend=backend)
    batch = model.start(values, rtol=1e-8, backend=backend, threads=2)
    stepped(batch, PAUSES[:8], ["I"])
    order = [2, 2, 0]
    batch.reorder(order)
    pieces = stepped(batch, PAUSES[8:], whole.columns)
    for name in whole.columns:
        np.testing.assert_allclose(pieces[name], whole[name][order, 8:], rtol=1e-5, atol=1e-8)


def test_discrete_time_in_pieces_is_one_run():
    model = compartc.loads(DELAYED.replace("to 20", "to 20 step 0.5 discrete"))
    times = [0, 0.5, 3, 3, 6.5, 20]
    whole, batch = model.simulate(times=times), model.start(backend="numpy")
    for name, column in stepped(batch, times, whole.columns[1:]).items():
        np.testing.assert_allclose(column[0], whole[name], rtol=1e-13)
    assert "falls between the steps" in refusal(batch.advance, 20.2)


@pytest.mark.parametrize(
    ("text", "options"), [(WITHOUT_STRATA, STOCHASTIC[0]), (EVENTS, STOCHASTIC[2])], ids=["direct", "steps"]
)
def test_direct_jumps_and_steps_in_pieces_repeat_one_run(text, options, backend):
    model = compartc.loads(text)
    options = options | {"schedule": SCHEDULE, "seed": 3, "backend": backend}
    whole = model.ensemble(runs=4, times=PAUSES, **options)
    pieces = stepped(model.start(members=4, **options), PAUSES, whole.columns)
    for name in whole.columns:
        np.testing.assert_array_equal(pieces[name], whole[name])


@pytest.mark.slow
@pytest.mark.parametrize(("method", "scale"), [("ssa", 1), ("tau", 100)])
def test_thinning_and_leaps_in_pieces_have_the_law_of_one_run(method, scale):
    model = compartc.loads(EVENTS.replace("600", f"{600 * scale}").replace("> 80", f"> {80 * scale}"))
    values = {"S": 280 * scale, "I": 20 * scale}
    options = {"schedule": SCHEDULE, "method": method, "backend": "numba"}
    whole = model.ensemble(values, runs=1500, times=PAUSES, seed=1, **options)
    pieces = stepped(
        model.start(values, members=1500, seed=2, **options), PAUSES, ["S[a]", "cases[b]", "fired"]
    )
    for name, column in pieces.items():
        assert stats.ks_2samp(column, whole[name], method="asymp").pvalue.min() > 1e-3
    assert (pieces["fired"] % 10_000 == whole["fired"] % 10_000).all()


def test_rounding_in_the_time_loses_no_step():
    model = compartc.loads("time 0 to 200 step 0.1 \ncompartments X\n-> X : 1000")
    options = {"method": "binomial", "seed": 1, "backend": "numpy"}
    batch = model.start(**options)
    batch.advance(100 - 2e-12)
    assert batch["X"] == model.simulate(times=[100], **options)["X"]


@pytest.mark.parametrize(("method", "size"), [("ssa", 40), ("tau", 100_000)])
def test_rates_that_change_with_time_in_pieces(method, size):
    """Each survives to t = 6 with the chance exp(-∫ rate). An event at a pause adds as many again."""
    model = compartc.loads(
        f"time 0 to 6\ncompartments X = {size}\nparam k = 0.1\nX -> @ k * (1 + sin(t))\nat 3: -> X : {size}"
    )
    batch = model.start(schedule={"t": [0, 2], "k": [0.1, 0.2]}, members=4000, method=method, seed=1)
    left = stepped(batch, [0.01, 0.7, 2, 3, 3.3, 6], ["X"])["X"][:, -1]

    def integral(a, b):
        return b - a + np.cos(a) - np.cos(b)

    chances = np.exp([-0.1 * integral(0, 2) - 0.2 * integral(2, 6), -0.2 * integral(3, 6)])
    sd = np.sqrt(size * (chances * (1 - chances)).sum())
    assert left.mean() == pytest.approx(size * chances.sum(), abs=4 * sd / np.sqrt(4000), rel=3e-4)
    assert left.std() == pytest.approx(sd, rel=0.05)


@pytest.mark.parametrize("options", STOCHASTIC, ids=lambda x: x["method"])
def test_copies_go_separate_ways(options):
    """One individual is copied. Shared random numbers would have all copies die together."""

    def survivors(threads):
        batch = compartc.loads(DECAY).start({"X": 1}, members=4000, seed=2, threads=threads, **options)
        batch.advance(1)
        batch.reorder(np.full(4000, batch["X"].argmax()))
        batch.advance(8)
        return batch["X"]

    left = survivors(1)
    assert left.mean() == pytest.approx(np.exp(-0.7), abs=0.03)
    np.testing.assert_array_equal(survivors(3), left)


def filtered(batch, name, likelihoods):
    """Run a bootstrap filter. Return its log-likelihood, and the filtered mean of I at each time.

    `likelihoods` has a row for each time from 1, with the chance of the observation given each count.
    """
    generator, size = np.random.default_rng(batch.seed), len(batch)
    total, means = 0.0, []
    for time, by_count in enumerate(likelihoods, 1):
        batch.advance(time)
        weights = by_count[batch[name].astype(int)]
        total += np.log(weights.mean())
        means.append(np.average(batch["I"], weights=weights))
        levels = (generator.random() + np.arange(size)) / size
        batch.reorder(np.searchsorted(np.cumsum(weights) / weights.sum(), levels))
    return total, means


def negative_binomial(observed, means, k):
    return stats.nbinom.pmf(np.array(observed)[:, None], k, k / (k + means))


PREVALENCE = negative_binomial([2, 5, 7, 9, 6, 5, 3, 2, 0, 1], 0.8 * np.arange(31), 5)
INCIDENCE = stats.binom.pmf(np.array([2, 3, 5, 4, 2, 1, 1, 0, 0, 0])[:, None], np.arange(31), 0.7)


@pytest.mark.parametrize(
    ("options", "name", "likelihoods", "exact", "mean"),
    [
        (STOCHASTIC[0], "I", PREVALENCE, -21.097553, 9.87540),
        (STOCHASTIC[2], "I", PREVALENCE, -20.905140, 10.35338),
        (STOCHASTIC[0], "cases", INCIDENCE, -11.706083, None),
        (STOCHASTIC[2], "cases", INCIDENCE, -11.217708, None),
    ],
    ids=["jumps", "steps", "new cases by jumps", "new cases by steps"],
)
def test_a_particle_filter_finds_the_exact_likelihood(options, name, likelihoods, exact, mean):
    """The exact values are from the forward algorithm."""
    model = compartc.loads(SIR)
    batches = (model.start(members=10_000, seed=seed, **options) for seed in range(12))
    totals, means = zip(*(filtered(batch, name, likelihoods) for batch in batches), strict=True)
    assert special.logsumexp(totals) - np.log(len(totals)) == pytest.approx(exact, abs=0.03)
    if mean:
        assert np.mean(means, axis=0)[3] == pytest.approx(mean, abs=0.04)


def test_coupling_to_a_controller(backend):
    batch = compartc.loads(SIR).start(rtol=1e-9, backend=backend)
    y = np.array([28.0, 2, 0])
    for day in range(1, 9):
        beta = 0.3 if y[1] > 6 else 1.5
        batch.set({"beta": np.where(batch["I"] > 6, 0.3, 1.5), "S": batch["S"] + 1})
        batch.advance(day)
        susceptible = y[0] + 1

        def rates(t, y, beta=beta):
            return [-beta * y[0] * y[1] / 30, beta * y[0] * y[1] / 30 - 0.5 * y[1], 0.5 * y[1]]

        y = solve_ivp(rates, (0, 1), [susceptible, *y[1:]], rtol=1e-11, atol=1e-11).y[:, -1]
        assert [batch[x][0] for x in "SIR"] == pytest.approx(y, rel=1e-7)
        assert batch["cases"][0] == pytest.approx(susceptible - y[0], rel=1e-7)


def test_setting_is_an_event(backend):
    """With a delay, of whose history the jump becomes a part."""
    text = DELAYED.replace("output known = delay(I, 1)", "output known = delay(beta * I, 1)")
    whole = compartc.loads(text + "at 4: I = 0.2; beta = 0.5").simulate(times=[4, 4.5, 5.5, 12], rtol=1e-9)
    batch = compartc.loads(text).start(rtol=1e-9, backend=backend)
    batch.advance(4)
    batch.set({"I": 0.2, "beta": 0.5})
    for name, column in stepped(batch, whole.t, ["S", "E", "I", "known"]).items():
        np.testing.assert_allclose(column[0], whole[name], rtol=1e-6)


@pytest.mark.parametrize("options", [{}, *STOCHASTIC], ids=lambda x: x.get("method"))
def test_setting_moves_switches_and_fires_conditions(options):
    model = compartc.loads(
        "time 0 to 9\ncompartments X = 1, Y\nparam n = 0, passed = 0\n-> Y : if X > 5 then 1000 else 0\n"
        "when X > 5: n = n + 1\nwhen X == 3: passed = 1"
    )
    batch = model.start(members=2, backend="numpy", **options)
    batch.advance(1)
    batch.set({"X": [9, 2]})
    assert list(batch["n"]) == [1, 0] and not batch["passed"].any()
    batch.set({"X": [8, 2]})
    batch.advance(2)
    assert list(batch["n"]) == [1, 0]
    assert batch["Y"] == pytest.approx([1000, 0], rel=0.2)
    batch.set({"X": 0})
    batch.set({"X": 6})
    assert list(batch["n"]) == [2, 1]


def test_what_is_set_comes_before_a_later_instant():
    model = compartc.loads(
        "time 0 to 9\ncompartments X = 1\n-> X : 0\nat 5: X = X + 1\nwhen t > 5: X = 10 * X"
    )
    batch = model.start(backend="numpy")
    batch.advance(5)
    batch.set({"X": batch["X"] + 1})
    assert batch["X"] == 3
    batch.advance(6)
    assert batch["X"] == 30


def test_defaults_follow_what_is_set():
    batch = compartc.loads(DECAY).start(members=2, backend="numpy")
    batch.advance(1)
    batch.set({"period": [2, 4]})
    batch.advance(3)
    assert batch["X"] == pytest.approx(100 * np.exp([-1.1, -0.6]), rel=1e-5)
    batch.set({"k": 1})
    batch.set({"period": 7})
    assert list(batch["k"]) == [1, 1]
    given = compartc.loads(DECAY).start({"k": 0.1}, backend="numpy")
    given.set({"period": 2})
    assert given["k"] == 0.1


def test_defaults_that_events_change_too():
    batch = compartc.loads(DECAY + "at 2: period = 5\nat 4: period = 20").start(backend="numpy")
    batch.advance(2)
    batch.set({"period": 2})
    assert batch["k"] == 0.5
    batch.set({"k": 0.3})
    batch.advance(5)
    assert (batch["period"], batch["k"]) == (20, 0.3)
    batch = compartc.loads(DECAY + "at 2: k = 1\nat 9: period = 5").start(backend="numpy")
    batch.advance(3)
    batch.set({"period": 2})
    assert batch["k"] == 1
    batch = compartc.loads(DECAY + "at 2: k = 1").start(backend="numpy")
    assert "an event sets `k` too" in refusal(batch.set, {"period": 2})


def test_strata():
    model = compartc.loads(
        "index r = a, b\ncompartments X[r] = 1\nparam c = 1, k[r] = 2 * c\n"
        "X[i] -> @ k[i]\noutput total = sum(X)"
    )
    batch = model.start({"k[a]": 1}, members=3, backend="numpy")
    batch.set({"X[b]": [1, 2, 3], "c": 2})
    batch.advance(1)
    assert batch["k"].tolist() == [[1, 4]] * 3 and list(batch["k[b]"]) == [4] * 3
    assert batch["X[b]"] == pytest.approx(np.exp(-4) * np.array([1, 2, 3]), rel=1e-4)
    batch.set({"X": [5, 6]})
    assert list(batch["total"]) == [11] * 3
    assert "X[a]" in batch and "Y" not in batch


def test_reproduction_numbers():
    model = compartc.loads(SIR + "output basic = R0\noutput effective = Rt")
    batch = model.start({"gamma": [0.5, 0.25]}, backend="numpy")
    batch.advance(2)
    batch.reorder([1, 0])
    batch.set({"beta": 1.0})
    assert batch["basic"] == pytest.approx([4, 2])
    assert batch["effective"] == pytest.approx(batch["S"] / 30 * [4, 2])


def test_dates_and_scenarios():
    model = compartc.loads(DECAY.replace("to 10", "to 10 from 2024-01-01") + "scenario fast: k = 2 * k")
    batch = model.start(scenario="fast", backend="numpy")
    batch.advance("2024-01-03")
    batch.advance(datetime.date(2024, 1, 21))
    assert batch.time == 20 and batch["X"] == pytest.approx(100 * np.exp(-4), rel=1e-5)
    assert repr(batch).endswith("1 members at t = 20>") and batch.seed is None


@pytest.mark.parametrize("options", [{}, {"method": "ssa", "seed": 1}], ids=["equations", "jumps"])
def test_failed_members_are_reported(options):
    model = compartc.loads("time 0 to 9\ncompartments X = 9\nparam a = 1\nX -> @ 0.01\nat 2: X = X / a")
    batch = model.start({"a": [1, 0, 1]}, backend="numpy", **options)
    with pytest.warns(compartc.CompartcWarning, match="1 of 3 members failed; in member 1, the event"):
        batch.advance(3)
    batch.set({"X": batch["X"] + 1})
    batch.advance(4)
    assert list(batch.status) == ["ok", "failed", "ok"]
    assert list(np.isnan(batch["X"])) == list(np.isnan(batch["a"])) == [False, True, False]
    hopeless = copy.copy(batch)
    hopeless.reorder([1, 1, 1])
    assert "every member" in refusal(hopeless.advance, 5)
    batch.reorder([0, 0, 1])
    batch.advance(5)
    assert list(batch.status) == ["ok", "ok", "failed"] and (batch["X"][:2] > 5).all()


def test_an_error_leaves_the_batch_as_it_was():
    model = compartc.loads("time 0 to 9\ncompartments X = 9\nparam a = 0\nX -> @ 0.1\nat 2: X = X / a")
    batch = model.start(backend="numpy")
    batch.advance(1)
    assert refusal(batch.advance, 3).startswith("E401: the event")
    batch.set({"a": 1})
    assert batch.time == 1
    batch.advance(3)
    assert batch["X"] == pytest.approx(9 * np.exp(-0.3), rel=1e-5)


@pytest.mark.parametrize(
    ("text", "options", "code", "status"),
    [
        ("compartments X = 2\nX -> : 1", {}, "W401", "negative"),
        ("compartments X = 2\nX -> : 9", {"method": "ssa"}, "W404", "limited"),
        ("compartments X = 999\nX -> @ 0.5", {"method": "binomial"}, "W407", "ok"),
        # Only the rise of the rate from one step to the next shows this, and each step is one advance.
        ("compartments X = 100\n-> X : 0.6 * X", {"method": "binomial"}, "W407", "ok"),
        ("compartments X\n-> X : if X < 10 then 5 else 0\nX -> @ 0.1\noutput y = X < 10", {}, "W408", "ok"),
        ("compartments X = 2\nX -> @ 1\noutput y = sqrt(X - 1)", {}, "W402", "ok"),
    ],
)
def test_warnings_are_issued_once(text, options, code, status):
    seed = {"seed": 1} if options else {}
    batch = compartc.loads("time 0 to 9\n" + text).start(members=2, backend="numpy", **options, **seed)
    with warnings.catch_warnings(record=True) as issued:
        warnings.simplefilter("always")
        stepped(batch, range(1, 7), [name for name in "Xy" if name in batch])
    assert codes(batch) == [code] and len(issued) == 1 and issued[0].filename == __file__
    assert list(batch.status) == [status] * 2


def test_a_switch_at_a_pause_is_no_long_step():
    model = compartc.loads("time 0 to 9\ncompartments X\n-> X : if t < 2 then 1 else 1000")
    batch = model.start(method="binomial", seed=1, backend="numpy")
    stepped(batch, [1, 2, 3], ["X"])
    assert not batch.warnings


def test_warnings_about_what_is_set():
    batch = compartc.loads(DECAY).start(members=2, backend="numpy")
    batch.set({"X": [1, -1]})
    assert codes(batch) == ["W401"] and list(batch.status) == ["ok", "negative"]
    assert codes(compartc.loads(DECAY).start({"X": -1}, backend="numpy")) == ["W401"]
    stays = DELAYED.replace("tau = 2", "tau = 2, d = 0.1").replace(": delay", ": exp(-d * tau) * delay")
    batch = compartc.loads(stays + "E -> @ d").start(backend="numpy")
    batch.set({"I": 0.1, "beta": 1})
    assert not batch.warnings
    batch.set({"E": 0.1, "d": 0.2})
    assert codes(batch) == ["W312", "W313"]


def test_bad_arguments():
    model = compartc.loads(SIR.replace("I = 2", "I = I0") + "param I0 = 2")
    start = model.start
    assert "`members` is 0" in refusal(start, members=0, backend="numpy")
    assert "is the most" in refusal(start, members=10**12, backend="numpy")
    assert "2 for `beta`, 3 for `members`" in refusal(start, {"beta": [1, 2]}, members=3, backend="numpy")
    assert "no members" in refusal(start, {"beta": []}, backend="numpy")
    assert "has no `seed`" in refusal(start, seed=1)
    assert "`threads` is 0" in refusal(start, threads=0)
    assert refusal(start, {"I0": 0.5}, method="ssa", backend="numpy").startswith("E407")
    assert refusal(compartc.loads(DELAYED).start, method="ssa").startswith("E408")
    batch = start(members=2, method="ssa", schedule={"t": [0, 3], "gamma": [1, 2]}, backend="numpy")
    batch.advance(1)
    before = batch["I"]
    for method, argument, words in [
        (batch.advance, 0.5, "cannot go back"),
        (batch.advance, np.nan, "one finite number"),
        (batch.advance, [2, 3], "one finite number"),
        (batch.advance, "2024-01-01", "cannot read"),
        (batch.set, [1, 2], "must map names"),
        (batch.set, {"J": 1}, "no parameter or compartment `J`"),
        (batch.set, {"cases": 1}, "no parameter or compartment `cases`"),
        (batch.set, {"I": [1, 2, 3]}, "3 for `I`, 2 for the batch"),
        (batch.set, {"I": np.array([1, np.nan])}, "`I` is nan"),
        (batch.set, {"I": [1, 2.5]}, "E407: `I` is given 2.5 in member 1"),
        (batch.set, {"I": -1}, "E407: `I` is given -1,"),
        (batch.set, {"I": 0, "I0": 3}, "only sets initial values"),
        (batch.set, {"gamma": 3}, "follows a schedule"),
        (batch.reorder, [0], "the shape (1,)"),
        (batch.reorder, [0, [1]], "differ in length"),
        (batch.reorder, [0.0, 1.0], "the type float64"),
        (batch.reorder, [True, False], "the type bool"),
        (batch.reorder, [0, 2], "holds 2"),
        (batch.reorder, [-1, 0], "holds -1"),
    ]:
        assert words in refusal(method, argument)
    assert batch.time == 1 and (batch["I"] == before).all()
    with pytest.raises(KeyError, match="no column `J`"):
        batch["J"]
    assert refusal(compartc.loads(DELAYED).start(backend="numpy").set, {"tau": 1}).startswith("E408")


def susceptible_at_five(batch):
    batch.advance(5)
    return batch["S"]


def test_copies_of_a_batch_go_on_alike():
    batch = compartc.loads(SIR).start(members=5, method="ssa", seed=1)
    batch.advance(1)
    batch["S"][:] = 0
    assert batch["S"].all()
    copies = copy.copy(batch), pickle.loads(pickle.dumps(batch))
    expected = susceptible_at_five(batch)
    for other in copies:
        np.testing.assert_array_equal(susceptible_at_five(other), expected)


@pytest.mark.slow
def test_a_batch_goes_on_in_another_process():
    batch = compartc.loads(SIR).start(members=5, method="ssa", seed=1)
    batch.advance(1)
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        there = pool.submit(susceptible_at_five, batch).result()
    np.testing.assert_array_equal(there, susceptible_at_five(batch))


def test_members_share_one_copy_of_a_schedule():
    schedule = {"t": np.arange(1000) / 100, "k": np.linspace(0, 1, 1000)}
    batch = compartc.loads(DECAY).start({"X": np.arange(200)}, schedule=schedule, backend="numpy")
    assert len(pickle.dumps(batch)) < 200 * 1000 * 8 / 4


@pytest.mark.slow
def test_memory_does_not_grow_with_time():
    batch = compartc.loads(DELAYED).start(members=2)
    stepped(batch, np.arange(1, 60) / 3, ["I"])
    early = len(pickle.dumps(batch))
    stepped(batch, np.arange(60, 600) / 3, ["I"])
    assert len(pickle.dumps(batch)) < 1.5 * early
