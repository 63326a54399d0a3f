"""Deterministic methods, advanced in random pieces: against one run, and against hand-written equations."""

import bisect
import functools
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from random_models import random_model
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import compartc
from compartc.analysis.summaries.evaluator import measuring
from compartc.language import expressions as ex

END = 40.0
# What a random model may have. The event `at kick` does what the tests do with `set`.
FEATURES = {
    "pulses": "at 6 every 7.5: R{i} -> S{i} : 0.3 * R{i}",
    "switch": "S{i} -> R{i} @ 0.05 * (t > 12)",
    "later": "when t > 18: beta = 0.8 * beta",
    "condition": "when {total} > 40: w = w + 0.01",
    "wave": "R{i} -> S{i} @ 0.02 * (1 + cos(t))",
    "bell": "S{i} -> I0{i} @ 0.1 * exp(-(t - 22)^2 * 4)",
    "delay": "S{i} -> R{i} @ 2e-4 * delay(I0{i}, 3)",
    "short delay": "S{i} -> R{i} @ 1e-4 * delay(I0{i}, 0.05) + 1e-4 * delay(R{i}, 0)",
    "stay": "compartments Q{each}\nI0{i} -> Q{i} @ 0.02\nQ{i} -> R{i} : delay(0.02 * I0{i}, 4.5, 0)",
    "sliding": "compartments H{each}\nI0{i} -> H{i} : 0.05 * I0{i} * (H{i} < 6)\nH{i} -> R{i} @ 0.2",
    "stiff": "compartments F{each}\nR{i} -> F{i} @ 1\nF{i} -> R{i} @ 1e3",
}
# Plain Python takes too long over the last two, and discrete time has no use for most.
PLAIN_FEATURES = [name for name in FEATURES if name not in ("short delay", "stiff")]
DISCRETE_FEATURES = ["pulses", "switch", "later", "condition", "wave", "delay"]
# The times of those events and of the schedule's rows, and some of their echoes.
STOPS = [0, 3, 4.5, 6, 9, 10.5, 12, 13.5, 15, 18, 21, 25]
SCHEDULE = {"t": [0, 9, 25], "g": [0.1, 0.14, 0.07]}


def random_cuts(random, stops):
    """Return ascending times up to END: anywhere, twice over, at stops, and within rounding of stops."""
    anywhere = random.uniform(0, END, random.integers(1, 12))
    chosen = random.choice(stops, 8)
    near = chosen * (1 + random.choice([0, 0, 0, 2e-16, -2e-16, 3e-14, -3e-14, 1e-11, -1e-11], 8))
    return np.sort([*anywhere, anywhere[0], *near, END])


def loaded(text):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return compartc.loads(text)


def random_case(seed, features, is_discrete=False):
    """Return a random model with a few of the features."""
    random = np.random.default_rng(seed)
    has_strata = random.random() < 0.3
    names = random.choice(features, 4, replace=False)
    words = (
        {"i": "[a]", "each": "[age]", "total": "sum(I0)"}
        if has_strata
        else {"i": "", "each": "", "total": "I0"}
    )
    if "sliding" in names:  # it takes explicit steps, of which a stiff model would need too many
        names = names[names != "stiff"]
    lines = [
        *(FEATURES[name] for name in names),
        "param kick = 1e6\nat kick: I0{i} = 0.5 * I0{i} + 30; mu = 0.01",
    ]
    extra = "\n".join(lines).format(**words)
    if is_discrete:
        extra = extra.replace("7.5", "7")
    return loaded(random_model(seed, discrete=is_discrete, strata=has_strata, extra=extra).text)


def check_random_pieces(model, seed, backend, is_discrete=False):
    """Advance in pieces, with one `reorder` and one `set`. An ensemble with an event must give the same."""
    random = np.random.default_rng(seed)
    members = 19 if backend == "numba" else 2
    betas = model.parameters["beta"] * random.uniform(0.7, 1.5, members)
    options = {"backend": backend, "schedule": SCHEDULE}
    cuts = random_cuts(random, STOPS)
    if is_discrete:
        cuts = np.rint(cuts)
    else:
        options |= {"rtol": 1e-8, "method": "stiff" if backend == "numba" and seed % 3 == 2 else "auto"}
    # Away from the spec's own stops, since `set` comes after whatever fires there.
    kick = float(random.choice([1, 8, 16, 23])) if is_discrete else random.uniform(0, END)
    cuts = np.sort([*cuts, kick])
    order, shuffled_at = random.integers(0, members, members), random.integers(len(cuts))
    whole = model.ensemble({"beta": betas, "kick": kick}, times=cuts, **options)
    assert "failed" not in whole.status
    batch, origin = model.start({"beta": betas}, threads=1 + seed % 2, **options), np.arange(members)
    for k, time in enumerate(cuts):
        batch.advance(time)
        if k == np.searchsorted(cuts, kick):
            batch.set({"I0": 0.5 * batch["I0"] + 30, "mu": 0.01})
        if k == shuffled_at:
            batch.reorder(order)
            origin = order
        for name in model.compartments:
            tolerance = 1e-13 if is_discrete else 2e-6
            assert_allclose(batch[name], whole[name][origin, k], rtol=tolerance, atol=tolerance)


@pytest.mark.slow(every=10)
@pytest.mark.filterwarnings("ignore::compartc.CompartcWarning")
@pytest.mark.parametrize("seed", range(20))
def test_random_equations_in_plain_python(seed):
    check_random_pieces(random_case(seed, PLAIN_FEATURES), seed, "numpy")


@pytest.mark.slow(every=12)
@pytest.mark.filterwarnings("ignore::compartc.CompartcWarning")
@pytest.mark.parametrize("seed", range(100, 112))
def test_random_equations_compiled(seed):
    model = random_case(seed, list(FEATURES))
    for trial in range(6):
        check_random_pieces(model, 6 * seed + trial, "numba")


@pytest.mark.slow(every=5)
@pytest.mark.filterwarnings("ignore::compartc.CompartcWarning")
@pytest.mark.parametrize("seed", range(10))
def test_random_difference_equations(seed):
    model = random_case(seed, DISCRETE_FEATURES, is_discrete=True)
    check_random_pieces(model, seed, "numba" if seed % 5 == 4 else "numpy", is_discrete=True)


class MethodOfSteps:
    """A solution by SciPy from jump to jump. The rates may read it at times that are already solved."""

    def __init__(self, rates, y0, method="DOP853"):
        self.rates, self.method = rates, method
        self.t, self.y0, self.y = 0.0, np.array(y0, float), np.array(y0, float)
        self.starts, self.curves = [], []

    def advance(self, end):
        """Go on to `end`. The rates are given the middle of the interval, to tell them its side of a jump."""
        if end > self.t:
            middle = 0.5 * (self.t + end)
            found = solve_ivp(
                lambda t, y: self.rates(t, y, middle),
                (self.t, end),
                self.y,
                self.method,
                rtol=1e-10,
                atol=1e-11,
                dense_output=True,
            )
            self.starts.append(self.t)
            self.curves.append(found.sol)
            self.t, self.y = end, found.y[:, -1].copy()

    def at(self, t, middle):
        """Return the state at `t`, on the curve that holds at `middle`."""
        return self.y0 if middle < 0 else self.curves[bisect.bisect(self.starts, middle) - 1](t)


PULSED = """time 0 to 40
compartments S = 990, E, I = 10, R, fired
param beta = 0.5, k = 0.5, gamma = 0.15
S -> E @ beta * (1 + 0.3 * cos(t)) * I / 1000
E -> I @ k
I -> R @ gamma
S -> R @ 0.02 * (t > 12)
at 6 every 6: R -> S : 0.5 * R; fired = fired + 1
when t > 18: fired = fired + 100
"""


@pytest.mark.parametrize(("method", "k"), [("auto", 0.5), ("explicit", 0.5), ("stiff", 0.5), ("auto", 1e4)])
def test_events_and_a_schedule_against_scipy(backend, method, k):
    random = np.random.default_rng(len(method) + int(k))
    cuts, kick = random_cuts(random, [0, 6, 9, 12, 18, 24]), random.uniform(0, END)
    schedule = {"t": [0, 9], "gamma": [0.15, 0.3]}
    batch = compartc.loads(PULSED).start(
        {"k": k}, method=method, schedule=schedule, rtol=1e-8, backend=backend
    )

    def rates(t, y, middle):
        s, e, i, _ = y
        infection = (0.5 if middle < kick else 0.7) * (1 + 0.3 * np.cos(t)) * s * i / 1000
        recovery, vaccination = (0.15 if middle < 9 else 0.3) * i, 0.02 * s * (middle > 12)
        return [-infection - vaccination, infection - k * e, k * e - recovery, recovery + vaccination]

    exact = MethodOfSteps(rates, [990, 0, 10, 0], "BDF" if k > 1 else "DOP853")
    stops = [6, 9, 12, 18, 24, 30, 36]
    for time in np.sort([*cuts, kick]):
        rounded = time * (1 + 8e-15)
        while stops and stops[0] <= rounded:
            exact.advance(stops[0])
            if stops.pop(0) % 6 == 0:
                exact.y += 0.5 * exact.y[3] * np.array([1, 0, 0, -1])
        exact.advance(time)
        batch.advance(time)
        if time == kick:
            exact.y[2] += 25
            batch.set({"I": batch["I"] + 25, "beta": 0.7})
        assert_allclose([batch[name][0] for name in "SEIR"], exact.y, rtol=2e-6, atol=1e-7)
        assert batch["fired"][0] == rounded // 6 + 100 * (time * (1 - 8e-15) > 18)


STAY = """time 0 to 40
compartments S = 990, E, I = 10, R
param beta = 0.5, tau = 4
let infection = beta * S * I / 1000
S -> E : infection
E -> I : delay(infection, tau, 0)
I -> R @ 0.2
"""


@pytest.mark.parametrize("seed", range(2))
def test_a_fixed_stay_with_jumps_against_scipy(backend, seed):
    """Each member has its own delay and its own jump, and all are shuffled after that."""
    random = np.random.default_rng(seed)
    taus, kick, added = random.uniform(2, 6, 3), random.uniform(5, 15), random.uniform(20, 200, 3)
    cuts = np.sort([*random_cuts(random, [*taus, *(kick + taus), *(kick + 2 * taus)]), kick])
    batch, order = compartc.loads(STAY).start({"tau": taus}, rtol=1e-8, backend=backend), [2, 0, 0]
    for time in cuts:
        batch.advance(time)
        if time == kick:
            batch.set({"I": batch["I"] + added})
            batch.reorder(order)

    def by_scipy(tau, jump):
        def rates(t, y, middle):
            then = exact.at(t - tau, middle - tau)
            infection, onset = 0.5 * y[0] * y[2] / 1000, 0.5 * then[0] * then[2] / 1000 * (middle > tau)
            return [-infection, infection - onset, onset - 0.2 * y[2]]

        exact = MethodOfSteps(rates, [990, 0, 10])
        for stop in np.sort([*np.arange(tau, END, tau), *np.arange(kick, END, tau), END]):
            exact.advance(stop)
            if stop == kick:
                exact.y[2] += jump
        return exact.y

    found = np.transpose([batch[name] for name in "SEI"])
    assert_allclose(found, [by_scipy(taus[k], added[k]) for k in order], rtol=2e-6, atol=1e-6)


def test_a_pause_is_no_kink_and_the_history_stays_bounded(backend):
    batch = compartc.loads(STAY + "R -> S @ 0.05").start(backend=backend, rtol=1e-6)
    widths, steps = [], []
    for time in np.arange(0.7, 200, 0.7):
        batch.advance(time)
        widths.append(batch._states.records.shape[1])
        steps.append(batch._compiled.solver._idle_lanes[-1][0].steps)
    assert widths[-1] == widths[len(widths) // 4]
    assert max(steps[-50:]) <= 2


BEDS = """time 0 to 40
compartments I = 100, C
param beds = 20
I -> @ 0.05
-> C : if C < beds then 0.1 * I else 0
C -> @ 0.1
"""


def occupied(t, start, c, beds):
    """Return C from its value `c` at `start`. It is held at `beds` while 0.1 I exceeds 0.1 C."""

    def admitting(t, start, c):
        return (c - 200 * np.exp(-0.05 * start)) * np.exp(-0.1 * (t - start)) + 200 * np.exp(-0.05 * t)

    if c > beds:
        full = start + 10 * np.log(c / beds)
        before = c * np.exp(-0.1 * (t - start))
    else:
        full = brentq(lambda t: admitting(t, start, c) - beds, start, start + 8)
        before = admitting(t, start, c)
    released = 20 * np.log(100 / beds)
    if t < full:
        return before
    return beds if t < released else admitting(t, released, beds)


@pytest.mark.parametrize("method", ["auto", "stiff"])
@pytest.mark.parametrize(
    ("values", "c", "beds"),
    [
        ({"C": 5}, 5, 20),
        ({"C": 30}, 30, 20),
        ({"beds": 25}, 20, 25),
        ({"beds": 15}, 20, 15),
        ({"C": 20}, 20, 20),
    ],
)
def test_setting_a_member_that_slides(backend, method, values, c, beds):
    """It leaves the threshold, returns to it, and in the end leaves it along its tangent."""
    batch = compartc.loads(BEDS).start(members=2, method=method, rtol=1e-8, backend=backend)
    cuts = random_cuts(np.random.default_rng(c + beds), [10, 20 * np.log(100 / beds)])
    for time in [*cuts[cuts < 10], 10]:
        batch.advance(time)
        assert_allclose(batch["C"], occupied(time, 0, 0, 20), rtol=1e-6, atol=1e-9)
    batch.set(values)
    for time in cuts[cuts >= 10]:
        batch.advance(time)
        assert_allclose(batch["C"], occupied(time, 10, c, beds), rtol=1e-6)


def test_leaving_a_threshold_along_its_tangent_is_no_chatter():
    text = """compartments S = 990, I = 10, R
    S -> I @ 0.4 * I / 1000 * (if I > 100 then 0.1 else 1)
    I -> R @ 0.1"""
    run = functools.partial(compartc.loads(text).simulate, backend="numpy")
    assert_allclose(run(method="stiff", rtol=1e-5)["I"], run()["I"], rtol=1e-4)


def test_peaks_outlast_pauses_and_follow_their_members(backend):
    model = compartc.loads("time 0 to 40\ncompartments X = 1, Y\nparam a = 1\nX -> Y @ a\nY -> @ 0.3")
    summaries = [ex.Summary(operands=(ex.Name("Y"),), kind=kind) for kind in ("peak", "peak_time")]
    module, solver, _ = measuring(model._runner, summaries).program.compiled(backend)
    a = np.geomspace(0.4, 5, 20 if backend == "numba" else 3)
    times = np.log(a / 0.3) / (a - 0.3)
    p = module.parameters(a=a)
    states, rows = solver.new_states(p, module.initial_state(p)), np.empty((len(a), 1, solver.columns))
    for time in random_cuts(np.random.default_rng(0), times):
        solver.advance(states, rows, np.array([time]), "auto", 1e-9, None)
        states.reorder(np.arange(len(a))[::-1])
        a, times = a[::-1], times[::-1]
    solver.advance(states, rows, np.array([END]), "auto", 1e-9, None)
    slot = solver.model.peaks[0]
    height, when = (rows[:, 0, 2 + solver.model.recorded_positions.index(slot + k)] for k in (0, 1))
    assert_allclose(height, (0.3 / a) ** (0.3 / (a - 0.3)), rtol=1e-8)
    assert_allclose(when, times, rtol=1e-4)


def test_stiffness_is_noticed_across_short_pieces(backend):
    """No piece alone is long enough for a change of method to pay."""
    batch = compartc.loads(PULSED).start({"k": 1e4}, backend=backend, rtol=1e-6)
    for time in np.arange(1, 200) / 100:
        batch.advance(time)
    assert batch._compiled.solver._idle_lanes[-1][0].steps < 5


def test_the_tolerance_follows_a_state_that_is_set_far_smaller(backend):
    batch = compartc.loads("compartments X = 1\ndX/dt = -X * (1 + 0.5 * cos(5 * X / 1e-30 * (t > 1)))").start(
        backend=backend
    )
    batch.advance(1)
    batch.set({"X": 1e-30})
    batch.advance(4)
    exact = solve_ivp(lambda t, x: -x * (1 + 0.5 * np.cos(5 * x)), (1, 4), [1.0], rtol=1e-11, atol=1e-14)
    assert_allclose(batch["X"], 1e-30 * exact.y[0, -1], rtol=1e-6)


def test_a_first_piece_of_next_to_nothing(backend):
    text = "time 2000 to 2010\ncompartments X\n-> X : exp(-(t - 2005)^2 * 100)"
    batch = compartc.loads(text).start(backend=backend)
    for time in (2000 + 1e-10, 2000 + 1e-9, 2010):
        batch.advance(time)
    assert_allclose(batch["X"], np.sqrt(np.pi) / 10, rtol=1e-6)
