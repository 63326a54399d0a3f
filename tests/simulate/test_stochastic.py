import io
import tarfile

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, stats
from support import failure_of, module_of, outside, states_of

import compartc

# All the shapes of the DSMTS cases, so that they share one compiled module.
REACTIONS = """
time 0 to 50
compartments X, Sink, P, P2
param birth = 0, death = 0, one = 0, five = 0, hundred = 0, join = 0, split = 0, reset = 99, limit = 1e9
X -> 2 X @ birth
X -> Sink @ death
-> X : one
-> 5 X : five
-> 100 X : hundred
2 P -> P2 : join * P * (P - 1) / 2
P2 -> 2 P @ split
at reset: X = 20
when P2 > limit: P = 100; P2 = 0
output y = 2 * X
output Source = 0
"""
_BIRTHS, _ARRIVALS = {"X": 100, "birth": 0.1, "death": 0.11}, {"one": 10, "death": 0.1}
_DIMERS = {"P": 100, "join": 0.001, "split": 0.01}
DSMTS = dict.fromkeys((1, 7, 9, 13, 15, 17, 19), _BIRTHS) | {
    3: {"X": 100, "birth": 1, "death": 1.1},
    5: _BIRTHS | {"X": 10_000},
    11: {"X": 100, "birth": 0.05, "death": 0.055},
    21: _ARRIVALS,
    23: _ARRIVALS | {"one": 1000},
    25: _ARRIVALS,
    27: _ARRIVALS | {"one": 1},
    29: _ARRIVALS | {"one": 1, "reset": 22.5},
    31: {"P": 1000, "join": 0.0002, "split": 0.004},
    33: _DIMERS | {"limit": 30},
    35: _DIMERS,
    37: {"five": 1, "death": 0.2},
    39: {"hundred": 1, "death": 4},
}

# Linear, so its mean solves its equations. It has a running sum, an enclosed one, an input, a wave and
# events.
LINEAR = """
time 0 to 6
index age = 1..3
index place = 1..8
param C[a in age, b in age] = 0.1 * (a + 2 * b) / 3
param spread = 0.3, size = 1
input effort = read("effort.csv", "effort") linear
compartments X[a in age, r in place] = if r == 1 then 20 * a * size else 0, Y[age]
let mean[a in age] = sum(X[a, r] for r in place) / 8
let met[a in age, r in place] = (1 - spread) * X[a, r] + spread * mean[a]
-> X[a, r] : (1 + sin(2 * t)) * sum(C[a, b] * met[b, r] for b in age)
X[a, r] -> X[a, r + 1] @ 0.4
X[a, r] -> Y[a] @ effort
Y[a] -> Y[b] @ 0.2
at 2.5 every 2: Y[a] -> X[a, last] : 0.35 * Y[a]
at 3: spread = 0.9
"""


@pytest.fixture
def linear(tmp_path):
    (tmp_path / "effort.csv").write_text("t,effort\n0,0.2\n2,1.5\n5,0.4\n")
    return compartc.loads(LINEAR, folder=tmp_path)


def scores(samples, mean):
    return (samples.mean(axis=0) - mean) / np.maximum(stats.sem(samples, axis=0), 1e-9)


def assert_distributed(counts, law):
    edges = np.unique(law.ppf(np.linspace(0.04, 0.96, 12)))
    seen = np.bincount(np.searchsorted(edges, counts), minlength=len(edges) + 1)
    assert stats.chisquare(seen, len(counts) * np.diff([0, *law.cdf(edges), 1])).pvalue > 1e-3


@pytest.mark.parametrize("case", DSMTS)
@pytest.mark.slow(every=4)
def test_the_dsmts_cases(case):
    with tarfile.open(outside("sbml-test-suite.tar.gz")) as suite:
        text = suite.extractfile(f"stochastic/{case:05}/{case:05}-results.csv").read().decode()
    expected = np.genfromtxt(io.StringIO(text), delimiter=",", names=True, deletechars="")
    n, values = 1000 if case in (5, 23, 39) else 10_000, DSMTS[case]
    runs = compartc.loads(REACTIONS).ensemble(values, method="ssa", runs=n, seed=100 + case, backend="numba")
    for name in (title.removesuffix("-mean") for title in expected.dtype.names if title.endswith("-mean")):
        mean, sd, found = expected[f"{name}-mean"], expected[f"{name}-sd"], runs[name]
        assert (found[:, sd == 0] == mean[sd == 0]).all()
        found, mean, sd = found[:, sd > 0], mean[sd > 0], sd[sd > 0]
        z = np.sqrt(n) * (found.mean(axis=0) - mean) / sd
        y = np.sqrt(n / 2) * (((found - mean) ** 2).mean(axis=0) / sd**2 - 1)
        assert np.count_nonzero(np.abs(z) > 3) <= 2
        # The rule's limits for the variance suppose light tails, which case 3 is far from.
        assert np.count_nonzero(np.abs(y) > 5) <= (12 if case == 3 else 2)


def test_dimers_against_the_master_equation():
    pairs = np.arange(11)
    joins, splits = 0.05 * (20 - 2 * pairs) * (19 - 2 * pairs) / 2, 0.8 * pairs
    generator = np.diag(joins[:-1], 1) + np.diag(splits[1:], -1) - np.diag(joins + splits)
    law = stats.rv_discrete(values=(pairs, np.clip(linalg.expm(0.5 * generator)[0], 0, 1)))
    values, model = {"P": 20, "join": 0.05, "split": 0.8}, compartc.loads(REACTIONS)
    runs = model.ensemble(values, method="ssa", runs=50_000, seed=1, times=[0.5], backend="numba")
    assert_distributed(runs["P2"][:, 0], law)
    assert (runs["P"] + 2 * runs["P2"] == 20).all()


def test_a_seed_gives_the_same_runs_however_they_are_made():
    model, options = compartc.loads(REACTIONS), {"method": "ssa", "seed": 7, "until": 30}
    values = _BIRTHS | _DIMERS | {"limit": 20, "reset": 12.5}
    one, three = (model.ensemble(values, runs=300, threads=k, backend="numba", **options) for k in (1, 3))
    assert_array_equal(one["X"], three["X"])
    assert len(np.unique(one["X"], axis=0)) == 300
    assert_array_equal(model.ensemble(values, runs=3, backend="numpy", **options)["P"], one["P"][:3])
    assert_array_equal(model.simulate(values, step=5, **options)["X"], one["X"][0, ::5])
    fresh = model.simulate(values, method="ssa")
    assert_array_equal(model.simulate(values, method="ssa", seed=fresh.seed)["X"], fresh["X"])
    assert fresh.seed != model.simulate(values, method="ssa").seed


@pytest.mark.parametrize("method", ["ssa", "tau"])
def test_arrivals_at_a_rising_rate(method):
    model = compartc.loads("time 0 to 3\nparam k = 2\ncompartments X\n-> X : k * t")
    k, runs = (2, 1000) if method == "ssa" else (20_000, 60)
    counts = model.ensemble({"k": k}, method=method, runs=runs, seed=2, backend="numpy")["X"]
    for t in (1, 3):
        assert_distributed(counts[:, t], stats.poisson(k * t**2 / 2))


@pytest.mark.parametrize(
    ("rate", "mean"),
    [
        ("1e5 * exp(-((t - 37.3) / 1e-4)^2)", 10 * np.sqrt(np.pi)),
        ("if t > 20 and t < 20.001 then 5000 else 0", 5),
        ("if t^2 > 400 and t^2 < 400.04 then 5000 else 0", 5000 * (np.sqrt(400.04) - 20)),
        ("0.2 * max(0, sin(pi * t / 5))", 20 / np.pi),
        ("(1 - exp(-t)) / t", np.log(100) + np.euler_gamma),
    ],
)
def test_no_pulse_is_missed(rate, mean):
    model = compartc.loads(f"compartments X\n-> X : {rate}")
    counts = model.ensemble(method="ssa", runs=40, seed=3, times=[100], backend="numpy")["X"]
    assert abs(counts.mean() - mean) < 3.5 * np.sqrt(mean / 40)


def test_bounds_enclose_every_rate():
    rates = [
        "X * (Y - 3) / (t + 1) - X^2 + (Y - 5)^3 + (Y - 4)^-2",
        "exp(-X / 4) + log(Y + t) + log10(X + 1) + sqrt(t) + tanh(X - Y)",
        "sin(X * t) * cos(Y - t^2) + tan(X / 9)",
        "abs(X - Y) - min(X, t^2) + max(Y, 4) + X^(t / 5) + floor(X / 3) + mod(Y, 4) + ceil(t^2)",
        "if X > Y and not t^2 >= 9 or X == 4 then X else (X != Y) + (X <= 2) + k * Y / n",
    ]
    flows = "".join(f"-> X : {rate}\n" for rate in rates)
    module = module_of(compartc.loads(f"param k = 2, n = 3\ncompartments X, Y\n{flows}"), method="ssa")
    env, generator, finite = np.zeros(module._ENV_SIZE), np.random.default_rng(0), 0
    env[:2] = 2, 3
    module._refresh(module.AFTER, 0.0, np.zeros(2), env, None)
    with np.errstate(all="ignore"):
        for _ in range(1500):
            point = np.array([*generator.integers(0, 10, 2), generator.uniform(0, 5)])
            reach = generator.integers(0, 3, (3, 2)) * [[1], [1], [0.1]]
            box = np.maximum(point[:, None] + reach * [-1, 1], 0)
            for flow in range(len(rates)):
                module._rate_bounds(flow, None, box.ravel(), env, bounds := np.empty(2))
                (low, high), rate = bounds, module._rate(flow, point[2], point, env, None)
                assert low - 1e-9 <= rate <= high + 1e-9 or not np.isfinite(low + high)
                finite += np.isfinite(low + high)
    assert finite > 6000


@pytest.mark.slow
def test_the_mean_of_a_stratified_model(linear):
    runs, equations = linear.ensemble(method="ssa", runs=4000, seed=4, backend="numba"), linear.simulate()
    for name in ("X", "Y"):
        assert np.abs(scores(runs[name], equations[name])).max() < 4
    assert_array_equal(linear.ensemble(method="ssa", runs=2, seed=4, backend="numpy")["X"], runs["X"][:2])


def test_leaps_follow_a_large_stratified_model(linear):
    run = linear.simulate({"size": 1e8}, method="tau", rtol=0.2, until=3, seed=5, backend="numpy")
    equations = linear.simulate({"size": 1e8}, until=3)
    assert_allclose(states_of(linear, run), states_of(linear, equations), rtol=0.01)


@pytest.mark.parametrize("method", ["ssa", "tau"])
def test_minor_outbreaks(method):
    values = {"N": 20_000 if method == "ssa" else 1e7, "beta": 0.25}
    runs = compartc.load("sir").ensemble(
        values, method=method, runs=2500, seed=6, times=[70, 1e9], backend="numba"
    )
    is_minor = runs["R"][:, -1] < 500
    assert is_minor.mean() == pytest.approx(1 / 2.5, abs=0.03)
    assert runs.extinction == pytest.approx([is_minor.mean(), 1], abs=0.002)
    assert runs["R"][~is_minor, -1].mean() / values["N"] == pytest.approx(0.892645, abs=5e-4)
    assert (runs["S"] + runs["I"] + runs["R"] == values["N"]).all()
    assert min(runs[name].min() for name in "SIR") == 0


def test_leaps_have_the_right_spread():
    values, sir = {"N": 1e7, "I0": 1e6, "beta": 0}, compartc.load("sir")
    left = sir.ensemble(values, method="tau", runs=4000, seed=7, times=[10], backend="numba")["I"][:, 0]
    law = stats.binom(10**6, np.exp(-1))
    assert left.mean() == pytest.approx(law.mean(), rel=3e-4)
    assert left.std() == pytest.approx(law.std(), rel=0.04)


def test_the_samplers():
    module = module_of(compartc.load("sir"), method="tau")
    (run,), reference = module._solver().new_lanes(), np.random.SFC64()
    run.random[:] = 3, 5, 7, 1
    reference.state = reference.state | {"state": {"state": run.random.copy()}}
    with np.errstate(all="ignore"):
        assert [module.random_bits(run) for _ in range(9)] == reference.random_raw(9).tolist()
        assert stats.kstest([module.exponential(run) for _ in range(40_000)], "expon").pvalue > 1e-3
        for mean in (0.7, 9.9, 10, 300, 1e9):
            assert_distributed([module.poisson(run, mean) for _ in range(5000)], stats.poisson(mean))
        for n, p in ((6, 0.5), (40, 0.26), (90, 0.95), (10**9, 0.03), (10**9, 3e-9)):
            assert_distributed([module.binomial(run, n, p) for _ in range(5000)], stats.binom(n, p))


@pytest.mark.parametrize("method", ["ssa", "tau"])
def test_summaries_of_runs(method):
    names = ["final(R)", "peak(I)", "integral(I)", "integral(t * (S + I + R))", "first_time(R >= 0.07 * N)"]
    options = {"method": method, "runs": 4, "seed": 8, "until": 60, "backend": "numpy"}
    sir, values = compartc.load("sir"), {"N": 200, "I0": 10}
    found, runs = (
        sir.ensemble(values, summaries=names, **options),
        sir.ensemble(values, step=0.002, **options),
    )
    assert_array_equal(found["final(R)"], runs["R"][:, -1])
    assert_array_equal(found["peak(I)"], runs["I"].max(axis=1))
    assert_allclose(found["integral(I)"], np.trapezoid(runs["I"], runs.t), rtol=1e-3)
    assert_allclose(found[names[3]], 200 * 60**2 / 2)
    assert_allclose(found[names[4]], runs.t[(runs["R"] >= 14).argmax(axis=1)], atol=0.002)


def test_leaps_stop_at_thresholds():
    model = compartc.loads(
        "time 0 to 100 step 50\nparam k = 2e-4, seen = 0\ncompartments S = 1e7, V, W\nS -> V @ k\n"
        "-> W : if cumulative(doses) < 1e5 then 5000 else 0  as doses\n"
        "when V >= 10000: k = 0\nwhen 50_000 < W < 50_010: seen = t"
    )
    names = ["final(V)", "final(W)", "final(seen)", "first_time(V >= 4000)", "peak(W * (8e4 - W))"]
    found = model.ensemble(summaries=names, method="tau", runs=2, seed=1, backend="numpy")
    assert (found["final(V)"].tolist(), found["final(W)"].tolist()) == ([1e4] * 2, [1e5] * 2)
    assert_allclose([found[name][0] for name in names[2:]], [10, 2, 16e8], rtol=0.05)


def test_events_move_whole_people():
    model = compartc.loads(
        "time 0 to 3\ncompartments S = 5, A, B, C = 7, D\nparam fired = 0\n-> D : 0\n"
        "at 1: S -> A : S / 2; S -> B : S / 2\nat 2: C = 0.3 * C; D = 0.7 * C\n"
        "when t^2 > C: fired = t\noutput time = fired"
    )
    runs = model.ensemble(method="ssa", runs=400, seed=9, backend="numpy")
    assert set(runs["A"][:, -1]) == {2, 3}
    assert (runs["A"] + runs["B"] == 5)[:, 1:].all()
    assert (runs["C"] + runs["D"] == 7).all()
    assert abs(scores(runs["C"][:, -1], 2.1)) < 3.5
    assert not runs.warnings
    assert (runs["time"][:, -1] == 2).all()
    assert model.simulate({"C": 2}, method="ssa", until=1.5)["time"][-1] == pytest.approx(np.sqrt(2))


def test_local_lockdowns_fire_in_their_own_stratum():
    model = compartc.loads(
        "time 0 to 30\nindex r = 1..6\nparam open[r] = 1, most[a in r] = 3 * a\ncompartments X[r, r]\n"
        "-> X[a, b] : open[a]\nwhen sum(X[a, b] for b in r) >= most[a]: open[a] = 0"
    )
    assert_array_equal(
        model.simulate(method="ssa", backend="numpy")["X"][-1].sum(axis=1), 3 * np.arange(1, 7)
    )


@pytest.mark.parametrize("method", ["ssa", "tau"])
@pytest.mark.parametrize("taking", ["S -> V : 4000\nV -> S : 0", "S -> V : 4000 * t", "at 1: S -> V : 4000"])
def test_nothing_is_taken_that_is_not_there(method, taking):
    model = compartc.loads(f"time 0 to 1\ncompartments S = 1500, V\n{taking}")
    run = model.simulate(method=method, seed=1, backend="numpy")
    assert (run["S"][-1], run["V"][-1]) == (0, 1500)
    assert [(found.code, found.place.line) for found in run.warnings] == [("W404", 3)]


@pytest.mark.parametrize(
    ("text", "options", "code", "words"),
    [
        ("compartments S = 0.99, I = 0.01\nS -> I @ I", {}, "E407", "shares"),
        ("compartments S = -4\n-> S : 1", {}, "E407", "starts at -4"),
        ("compartments S = 4, I\nS -> 1.5 I @ 1", {}, "E407", "whole coefficients"),
        ("compartments S = 4\n-> S : 1\nat 2: S = -1", {}, "E407", "makes `S` -1"),
        ("compartments S = 4\n-> S : 7.5 - S", {}, "E406", "S = 8"),
        ("compartments S = 4\n-> S : 7.5 - S", {"method": "tau"}, "E406", "-0.5"),
        ("compartments S\n-> S : 0.001 * cos(t)", {}, "E406", "t = 1.57"),
        ("index a = 1..2\ncompartments S[a] = 90\n-> S[i] : 10 * (100.5 - S[i])", {}, "E406", "= 101"),
        ("compartments S = 4\n-> S : 1 / (6 - S)", {}, "E401", "S = 6"),
        ("compartments S = 1e15\nS -> 2 S @ 1", {"method": "tau"}, "E402", "grows beyond"),
        ("compartments S\n-> S : 1\nwhen S == t: S = 0", {}, "E405", ">="),
        ("time 0 to 5 discrete\ncompartments S\n-> S : 1", {}, "E505", "discrete"),
        ("compartments S\n-> S : 1", {"rtol": 0.1}, "E505", "no `rtol`"),
        ("compartments S\n-> S : 1", {"seed": -1}, "E505", "whole number"),
        ("compartments S\n-> S : 1", {"method": "auto", "seed": 1}, "E505", "deterministic"),
    ],
)
def test_refusals(text, options, code, words):
    found = failure_of(compartc.loads(text).simulate, **{"method": "ssa", "backend": "numpy"} | options)
    assert found.code == code
    assert words in found.message + found.hint


CLOCK = "compartments X, tau\ndtau/dt = 1\n-> X : 10 * (1 + cos(2 * pi * tau))"


@pytest.mark.parametrize(
    "text",
    [
        CLOCK,
        "compartments X, tau\n-> tau : 1\nlet wave = sin(tau)\n-> X : 1 + wave",
        "compartments X, tau\ndtau/dt = 1\n-> X : tau",
        "compartments X, tau\ndtau/dt = 1\n-> X : 1\nwhen tau > 7: tau = 0; X = 0",
        "compartments X, tau = 9\ndtau/dt = -1 / (1 + t)\n-> X : max(tau, 0)",
        "compartments X, tau\ndtau/dt = 2 + X\n-> X : 1 + cos(tau)",
        "compartments X, tau = 50, y\ndtau/dt = -y\ndy/dt = tau\n-> X : tau^2",
        "compartments X, tau = 1\ndtau/dt = -0.1 * tau\n-> X : 10 * tau",
        "compartments X, tau\ndtau/dt = 0.1 * (1 - tau)\n-> X : 10 * tau",
        "compartments X, tau = 20\ndtau/dt = 0.1 * (25 - tau)\n-> X : exp(tau / 9)",
        "index a = 1..2\ndtau[i]/dt = 2 * i\ncompartments X, tau[a]\n-> X : sum(tau[j] for j in a)",
        "index a = 1..2\ndtau[i]/dt = i * (1 - tau[i])\ncompartments X, tau[a]\n-> X : tau[1]",
    ],
)
def test_what_counts_nobody_does_not_jump(text):
    found = failure_of(compartc.loads(text).simulate, method="ssa", backend="numpy")
    assert (found.code, found.place.line, "`tau`" in found.message) == ("E407", 2, True)
    assert "use `t`" in found.hint


@pytest.mark.parametrize("method", ["ssa", "tau"])
def test_no_command_lets_a_clock_jump(method, cli, tmp_path):
    (tmp_path / "m.comp").write_text(CLOCK)
    for command in (["run", "--runs", 9], ["sweep", "--vary", "X=0,1", "--measure", "final(X)"], ["compile"]):
        status, _, err = cli(command[0], "m.comp", "--method", method, *command[1:])
        assert (status, "E407" in err) == (1, True)
    assert failure_of(compartc.loads(CLOCK).ensemble, method=method, runs=9).code == "E407"


@pytest.mark.parametrize(
    ("text", "mean"),
    [
        ("let tau = t\n-> X : 10 * (1 + cos(2 * pi * tau))", 20),
        ("dX/dt = 10", 20),
        ("dX/dt = 10 - X", 10 * (1 - np.exp(-2))),
        ("compartments M\ndM/dt = 1 - M\ndX/dt = 10 * M", 10 * (1 + np.exp(-2))),
        ("compartments M = 9\ndM/dt = -M\ndX/dt = 2 * M", 18 * (1 - np.exp(-2))),
        ("compartments M\n-> M : 3\n-> X : M", 6),
    ],
)
def test_populations_may_be_equations(text, mean):
    model = compartc.loads(f"compartments X\n{text}")
    counts = model.ensemble(method="ssa", runs=100, seed=1, times=[2], backend="numpy")["X"]
    assert abs(scores(counts[:, 0], mean)) < 3.5


def test_a_failed_run_is_not_dropped_from_a_sample():
    model = compartc.loads("time 0 to 1\nparam top = 2.5\ncompartments S\n-> S : top - S")
    assert "(run " in failure_of(model.ensemble, method="ssa", runs=50, seed=1).message
    runs = model.ensemble({"top": [3, -1]}, method="ssa", runs=2)
    assert runs.status.tolist() == ["ok", "ok", "failed", "failed"]


def test_a_stochastic_module_stands_alone():
    module, times = module_of(sir := compartc.load("sir"), method="ssa"), np.arange(30)
    rows = module.ensemble(times, np.tile(module.parameters(I0=5), (20, 1)), seed=3, threads=2)
    assert_array_equal(
        rows[:, :, 1], sir.ensemble({"I0": 5}, method="ssa", runs=20, seed=3, times=times)["I"]
    )
    assert_array_equal(module.simulate(times, module.parameters(I0=5), seed=3), rows[0])
