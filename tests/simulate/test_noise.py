"""Runs with noise, against closed forms. Each tolerance is about four standard errors."""

import functools

import numpy as np
import pytest
from scipy import integrate, stats
from support import module_of

import compartc
from compartc.runtime.noise.draws import gamma_noise, standard_normal

loads = functools.cache(compartc.loads)

SIS = """
time 0 to 10
compartments I = 10
dI = I * (5 - 0.5 * I) * dt + 0.01 * I * (100 - I) * dW
"""
# Independent processes side by side, so that one module serves many tests.
PROCESSES = """
time 0 to 4
param sd = 0.5, memory = 2, growth = 0.5, death = 0.7
compartments Growing = 1, Alive = 1e9, Twin = 1e9, Area = 0
noise u ~ ou(sd, memory)
noise v ~ walk(sd)
noise w ~ white(sd)
noise z ~ gamma(sd)
-> Growing : (growth + w) * Growing
Alive -> @ death * z
Twin -> @ death * z
-> Area : 1e6 * exp(u)
output level = u
output wander = v
"""
EPIDEMIC = """
time 0 to 100 step 5
param beta = 0.6, sd = 0.1, N = 1e6
compartments S = N - 10, E = 10, I = 0, R = 0
noise u ~ ou(sd, 5)
noise w ~ white(sd)
noise w2 ~ white(sd)
noise z ~ gamma(sd)
S -> E @ beta * exp(u) * z * I / N as infection
E -> I @ 0.5 * z + w * I / N
I -> R @ 0.2 + w2 * R / N
when I > N / 2: beta = 0.1
output cases = incidence(infection)
output level = u
output Rt
"""


def many(text, params=None, runs=40_000, **options):
    return loads(text).ensemble(params, runs=runs, seed=1, backend="numba", **options)


def codes_of(call):
    """Return the result of a call, and the codes of the warnings that it must give."""
    with pytest.warns(compartc.CompartcWarning):
        result = call()
    return result, [warning.code for warning in result.warnings]


class Stream:
    def __init__(self):
        self.random = np.random.SeedSequence(1).generate_state(4, np.uint64)


@np.errstate(over="ignore")
def test_normal_and_gamma_draws_have_their_laws():
    stream = Stream()
    assert stats.kstest([standard_normal(stream) for _ in range(20_000)], "norm").pvalue > 0.01
    for shape in (0.02, 0.7, 3, 1e9):
        draws = [gamma_noise(stream, 2.0, 4 * shape) for _ in range(4000)]
        assert stats.kstest(draws, stats.gamma(shape, scale=1 / shape).cdf).pvalue > 0.01


def test_the_tails_of_the_normal_draws():
    text = "time 0 to 20000\ncompartments X = 0\nnoise v ~ walk(1)\n-> X : 1\noutput wander = v"
    draws = np.diff(many(text, runs=100, dt=1)["wander"]).ravel()
    edges = [-np.inf, -4.2, -3.65, -3, -2, -1, -0.2, 0, 0.2, 1, 2, 3, 3.65, 4.2, np.inf]
    expected = len(draws) * np.diff(stats.norm.cdf(edges))
    assert stats.chisquare(np.histogram(draws, edges)[0], expected).pvalue > 0.01


def test_the_sis_equation_has_the_stationary_law_of_ito():
    """The values are those of Gray et al. (2011). Stratonovich's reading would give a mean of 9.92."""
    values = many(SIS, runs=400, times=np.arange(5, 505, 0.5))["I"]
    assert values.mean() == pytest.approx(9.174312, rel=0.002)
    assert values.var() == pytest.approx(7.575120, rel=0.01)


@pytest.mark.filterwarnings("ignore::compartc.CompartcWarning")
def test_the_weak_order_is_two():
    """Halving the step quarters the error in the SIS equation's stationary variance."""
    times = np.arange(5, 1005, 1.0)
    coarse, fine = (many(SIS, runs=4000, times=times, dt=dt)["I"].var() - 7.575120 for dt in (1 / 8, 1 / 16))
    assert 3.4 < coarse / fine < 6


@pytest.mark.parametrize("options", [{}, {"method": "binomial", "dt": 0.02}], ids=["sde", "binomial"])
def test_each_noise_has_its_moments(options):
    runs = many(PROCESSES, {"Growing": 1e6}, runs=20_000, times=[0, 1, 2], **options)
    level, wander = runs["level"], runs["wander"]
    assert level.var(axis=0) == pytest.approx(0.25, rel=0.04)
    assert np.corrcoef(level.T)[0] == pytest.approx(np.exp([0, -0.5, -1]), abs=0.025)
    assert np.cov(wander.T) == pytest.approx(0.25 * np.minimum.outer([0, 1, 2], [0, 1, 2]), abs=0.02)
    assert runs["Area"][:, 2].mean() == pytest.approx(2e6 * np.exp(0.125), rel=0.013)

    # Geometric Brownian motion. Stratonovich's reading would give a mean logarithm of 1.
    logarithm = np.log(runs["Growing"][:, 2] / 1e6)
    assert logarithm.mean() == pytest.approx(0.75, abs=0.025)
    assert logarithm.var() == pytest.approx(0.5, rel=0.05)

    # The survivors are exp(-death * Γ), so their moments are the Laplace transform of a gamma law.
    alive = runs["Alive"][:, 2] / 1e9
    first, second = ((1 + k * 0.7 * 0.25) ** (-2 / 0.25) for k in (1, 2))
    assert alive.mean() == pytest.approx(first, rel=0.013)
    assert alive.var() == pytest.approx(second - first**2, rel=0.04)
    assert runs["Twin"][:, 2] / 1e9 == pytest.approx(alive, abs=2e-4)

    correlations = np.corrcoef([level[:, 2], wander[:, 2], logarithm, alive])
    assert correlations == pytest.approx(np.eye(4), abs=0.03)


@pytest.mark.filterwarnings("ignore::compartc.CompartcWarning")
@pytest.mark.parametrize("options", [{}, {"method": "binomial", "dt": 0.02}], ids=["sde", "binomial"])
def test_huge_increments_of_gamma_noise_overdraw_nothing(options):
    alive = many(PROCESSES, {"sd": 3, "Growing": 0}, runs=8000, times=[2], **options)["Alive"][:, 0] / 1e9
    assert alive.min() >= 0 and (alive < 1e-3).any()
    assert alive.mean() == pytest.approx((1 + 0.7 * 9) ** (-2 / 9), abs=0.017)


def test_ou_and_walk_are_exact_at_any_step():
    runs, _ = codes_of(lambda: many(PROCESSES, times=[0, 4], dt=4))
    assert runs["level"].var(axis=0) == pytest.approx(0.25, rel=0.03)
    assert np.corrcoef(runs["level"].T)[0, 1] == pytest.approx(np.exp(-2), abs=0.02)
    assert runs["wander"][:, 1].var() == pytest.approx(1, rel=0.03)


@pytest.mark.parametrize("options", [{}, {"method": "binomial", "dt": 0.01}], ids=["sde", "binomial"])
def test_strata_have_noises_of_their_own(options):
    """Under `binomial`, most amounts here are below 1, so rounding them must keep their variance."""
    text = """
    time 0 to 1
    index place = a, b, c
    param sd[place] = [1, 2, 4]
    compartments X[place] = 1000, Y[place] = 1000
    noise w[p in place] ~ white(sd[p])
    noise u[p in place] ~ ou(sd[p], 1)
    X[p] -> Y[p] : w[p]
    output level[p in place] = u[p]
    """
    runs = many(text, runs=10_000, **options)
    values = np.hstack([runs["X"][:, 1], runs["level"][:, 1]])
    assert values.var(axis=0) == pytest.approx([1, 4, 16] * 2, rel=0.07)
    assert np.corrcoef(values.T) == pytest.approx(np.eye(6), abs=0.04)
    assert runs["X"] + runs["Y"] == pytest.approx(2000, rel=1e-13)


def test_noises_that_act_on_each_other_give_the_right_covariance():
    """The mean of x xᵀ in a linear system follows a linear equation of its own."""
    text = "time 0 to 1\ncompartments X = 1, Y = 0.5\ndX = -X * dt + Y * dW1\ndY = X * dt + 0.8 * X * dW2"
    runs, codes = codes_of(lambda: many(text, runs=200_000, dt=0.1))
    assert codes == ["W401"]

    def moments(_, m):
        xx, xy, yy = m
        return [-2 * xx + yy, xx - xy, 2 * xy + 0.64 * xx]

    expected = integrate.solve_ivp(moments, (0, 1), [1, 0.5, 0.25], rtol=1e-9).y[:, -1]
    x, y = runs["X"][:, 1], runs["Y"][:, 1]
    assert np.mean([x * x, x * y, y * y], axis=1) == pytest.approx(expected, abs=0.025)


def test_without_noise_the_default_step_gives_three_digits():
    def rates(_, y):
        s, e, i, _ = y
        return [-0.6e-6 * s * i, 0.6e-6 * s * i - 0.5 * e, 0.5 * e - 0.2 * i, 0.2 * i]

    run = loads(EPIDEMIC).simulate({"sd": 0}, seed=1, backend="numba")
    exact = integrate.solve_ivp(rates, (0, 100), [1e6 - 10, 10, 0, 0], t_eval=run.t, rtol=1e-10, atol=1e-9).y
    assert np.array([run[x] for x in "SEIR"]) == pytest.approx(exact, rel=1e-3)
    assert run["cases"][1:] == pytest.approx(-np.diff(exact[0]), rel=1e-3)


@pytest.mark.parametrize(
    ("equations", "solution"),
    [
        ("dX = V * dt + 0 * dW\ndV = -400 * X * dt", lambda t: np.cos(20 * t)),
        ("dX = 3000 * (2 - X) * dt + 0 * dW\ndV = X * dt", lambda t: 2 - np.exp(-3000 * t)),
        ("dX = cos(90 * t) * dt + 0 * dW\ndV = X * dt", lambda t: 1 + np.sin(90 * t) / 90),
    ],
    ids=["oscillator", "stiff", "wave"],
)
@pytest.mark.filterwarnings("ignore::compartc.CompartcWarning")
def test_the_default_step_follows_the_rates_and_not_the_rows(equations, solution):
    model = loads(f"time 0 to 100\ncompartments X = 1, V = 0\n{equations}")
    run = model.simulate(seed=1, times=[0.001, 0.03], backend="numpy")
    assert run["X"] == pytest.approx(solution(run.t), rel=2e-4)


@pytest.mark.filterwarnings("ignore::compartc.CompartcWarning")
@pytest.mark.parametrize("options", [{"dt": 1}, {"method": "binomial", "dt": 0.5}], ids=["sde", "binomial"])
def test_violent_noise_keeps_the_total_and_the_signs(options):
    runs = many(EPIDEMIC, {"sd": 2}, runs=300, **options)
    states = np.array([runs[x] for x in "SEIR"])
    assert states.min() >= 0
    assert states.sum(axis=0) == pytest.approx(1e6, rel=1e-12)
    assert runs["cases"].sum(axis=1) == pytest.approx(1e6 - 10 - runs["S"][:, -1], abs=1e-6)


def test_a_condition_fires_on_time_without_noise():
    text = "time 0 to 400\ncompartments X = 1\nparam r = 0.3\ndX = r * X * dt + 0 * dW\nwhen X > 2: r = -0.3"
    run = loads(text).simulate(seed=1, until=4, backend="numpy")
    assert run["X"][-1] == pytest.approx(4 * np.exp(-1.2), rel=1e-3)


def test_rt_reads_the_present_noise():
    run = loads(EPIDEMIC).simulate(seed=1, backend="numba")
    assert run["level"].std() > 0.03
    assert run["Rt"] == pytest.approx(3 * np.exp(run["level"]) * run["S"] / 1e6, rel=1e-4)


# At 0


def test_an_equation_may_cross_zero_and_says_so():
    text = "time 0 to 4\ncompartments X = 0, Y = 0\ndX = -X * dt + dW\ndY = X * dt"
    runs, codes = codes_of(lambda: many(text, runs=10_000))
    assert codes == ["W401"]
    assert stats.kstest(runs["X"][:, -1], "norm", (0, np.sqrt(0.5))).pvalue > 0.01
    assert runs["Y"][:, -1].mean() == pytest.approx(0, abs=0.07)


@pytest.mark.parametrize("method", ["sde", "binomial"])
def test_a_flow_takes_at_most_what_there_is_and_says_so(method):
    model = loads("time 0 to 4 step 0.1\ncompartments X = 1, Y = 1\nnoise w ~ white(3)\nX -> Y : w")
    run, codes = codes_of(lambda: model.simulate(seed=1, method=method, dt=0.1, backend="numpy"))
    assert codes == ["W404"] and min(run["X"].min(), run["Y"].min()) == 0
    assert run["X"] + run["Y"] == pytest.approx(2, rel=1e-14)


def test_noise_that_vanishes_at_zero_is_absorbed_there():
    """Feller's diffusion dX = √X dW has died out by the time t with the chance exp(-2 X(0) / t)."""
    runs = many("time 0 to 2\ncompartments X = 1\ndX = sqrt(X) * dW", runs=10_000)
    assert (runs["X"][:, -1] == 0).mean() == pytest.approx(np.exp(-1), abs=0.02)
    assert runs["X"][:, -1].mean() == pytest.approx(1, abs=0.06)


def test_many_overshoots_are_warned_of():
    """This process of Cox, Ingersoll and Ross has the mean 0.1, and keeps returning to 0."""
    runs, codes = codes_of(
        lambda: many("time 0 to 20\ncompartments X = 0.1\ndX = (0.1 - X) * dt + sqrt(X) * dW", runs=50)
    )
    assert codes == ["W409"] and runs["X"].min() >= 0


def test_a_rate_that_noise_makes_negative_is_warned_of():
    model = loads("time 0 to 3\ncompartments A = 900, B = 900\nnoise u ~ ou(5, 1)\nA -> B : 1 + u")
    _, codes = codes_of(lambda: model.simulate(seed=1, backend="numpy"))
    assert codes == ["W406"]


# Seeds, pieces and modules


@pytest.mark.parametrize("options", [{}, {"dt": 0.2}, {"method": "binomial", "dt": 0.1}], ids=str)
def test_pieces_threads_and_back_ends_give_one_run(options):
    model, times = loads(EPIDEMIC), [0, 1, 2.5, 4]
    options = options | {"seed": 5, "backend": "numba"}
    whole = model.ensemble(runs=40, times=times, threads=1, **options)
    assert np.array_equal(model.ensemble(runs=40, times=times, threads=3, **options)["I"], whole["I"])
    plain = model.ensemble(runs=2, times=times, **options | {"backend": "numpy"})
    assert plain["I"] == pytest.approx(whole["I"][:2], rel=1e-9)
    batch = model.start(members=40, **options)
    for k, time in enumerate(times):
        batch.advance(time)
        assert np.array_equal(batch["I"], whole["I"][:, k])
        assert np.array_equal(batch["u"], whole["level"][:, k])


def test_copies_take_their_noise_along_and_read_new_parameters():
    batch = loads(PROCESSES).start(members=3, seed=1)
    batch.advance(1)
    level = batch["u"][2]
    batch.reorder([2, 2, 2])
    batch.set({"sd": [0, 1, 1], "Growing": 0.5})
    batch.advance(3)
    assert batch["u"][0] == pytest.approx(level * np.exp(-1)) and batch["u"][1] != batch["u"][2]
    assert batch["Growing"][0] == pytest.approx(0.5 * np.e, rel=1e-4)
    assert "w" not in batch


@pytest.mark.parametrize("backend", ["numpy", pytest.param("numba", marks=pytest.mark.slow)])
@pytest.mark.parametrize("method", [None, "binomial"])
def test_a_module_repeats_the_models_run(method, backend):
    model = loads(PROCESSES)
    module = module_of(model, backend, method=method)
    rows = module.simulate([0, 1], seed=2, dt=0.1, outputs=True)
    run = model.simulate(method=method or "auto", seed=2, dt=0.1, times=[0, 1], backend="numpy")
    assert rows == pytest.approx(np.transpose([run[x] for x in (*module.STATES, *module.OUTPUTS)]), rel=1e-9)
    assert module.rhs(0, [1, 1, 1, 0], module.parameters()) == pytest.approx([0.5, -0.7, -0.7, 1e6])
    with pytest.warns(RuntimeWarning, match="a state does not tell the noise"):
        assert np.isnan(module.outputs(0, [1, 1, 1, 0], module.parameters())).all()


def test_a_module_goes_on_from_a_later_time():
    module = module_of(loads("time 0 to 9\ncompartments X = 1\nparam s = 0\ndX = -X * dt + s * X * dW"))
    assert module.simulate([4], y0=[5], t0=3, seed=1)[0] == pytest.approx([5 / np.e], rel=1e-3)
    p = module.parameters(s=0.3)
    first, later = (module.simulate([t + 1], p, [1], t0=t, seed=1) for t in (2, 3))
    assert first != pytest.approx(later, rel=1e-3)


def test_the_command_runs_a_spec_with_noise_by_sde(cli, tmp_path):
    (tmp_path / "sis.comp").write_text(SIS)
    code, out, err = cli("run", tmp_path / "sis.comp", "--until", "1", "--runs", "2")
    seed = int(err.removeprefix("Seed "))  # and not a word of extinction
    runs = loads(SIS).ensemble(runs=2, until=1, seed=seed)
    assert code == 0
    assert np.loadtxt(out.splitlines()[1:], delimiter=",")[:, 2] == pytest.approx(runs["I"].ravel())


@pytest.mark.parametrize("idle", [{"method": "sde"}, {"dt": 1}, {"seed": 1}, {"runs": 3}])
def test_a_sweep_that_makes_no_run_refuses_the_options_of_runs(idle):
    with pytest.raises(compartc.CompartcError, match=f"E505(?s:.*){next(iter(idle))}"):
        loads(EPIDEMIC).sweep("R0", {"beta": [0.2, 0.4]}, **idle)


def test_a_sweep_may_measure_only_the_analysis():
    sweep, codes = codes_of(lambda: loads(EPIDEMIC).sweep("R0", {"beta": [0.2, 0.4]}))
    assert sweep["R0"] == pytest.approx([1, 2]) and "W318" in codes


# Faults


def test_a_long_step_is_warned_of():
    _, codes = codes_of(lambda: loads(SIS).simulate(seed=1, dt=0.1))
    assert codes == ["W407"]


def test_gamma_noise_does_not_make_binomial_steps_seem_long():
    assert not many(PROCESSES, {"sd": 1, "Growing": 0}, runs=200, method="binomial", dt=0.02).warnings
    _, codes = codes_of(lambda: many(PROCESSES, {"Growing": 0}, runs=200, method="binomial", dt=1))
    assert codes == ["W407"]


@pytest.mark.parametrize(
    ("text", "options", "code", "words"),
    [
        ("compartments X = 1\nX -> @ 1", {"method": "sde"}, "E505", "this one has none"),
        (SIS, {"method": "ssa"}, "E505", "use the method `sde`"),
        (SIS, {"rtol": 1e-3}, "E505", "has no `rtol`"),
        (SIS, {"dt": 0}, "E505", "the length of a step"),
        (SIS, {"dt": 1e-9}, "E404", "would need"),
        (SIS + "when I == 12: I = 3", {}, "E405", "write `>=`"),
        (PROCESSES, {"params": {"sd": -1}}, "E410", "the `sd` of the noise `u` is -1"),
        (PROCESSES + "at 1: memory = 0", {"method": "binomial"}, "E410", "`u` is 0 at t = 1"),
        ("compartments X = 1\ndX = X^2 * dt + 0.01 * X * dW", {}, "E402", "blows up"),
        ("compartments X = 0.1, Y = 0\ndX = -dt + 0.1 * dW\ndY = sqrt(X) * dt", {}, "E401", "X = -"),
    ],
)
def test_what_cannot_be_run_is_refused(text, options, code, words):
    with pytest.raises(compartc.CompartcError) as caught:
        loads(text).simulate(seed=1, backend="numpy", **options)
    assert f"[{code}]" in str(caught.value) and words in str(caught.value)
