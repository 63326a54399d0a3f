"""Counts after a delay with a distribution, against quadrature and chains of stages."""

import functools

import numpy as np
import pytest
from scipy import integrate, stats
from support import codes, diagnostics, failure_of, module_of

import compartc

SIR = """
time 0 to 80
compartments S = 99_990, I = 10, R
param beta = 0.5, m = 5, s = 2, share = 1
S -> I : beta * S * I / 1e5 as infection
I -> R @ 0.2
"""
CASES = "output cases = delay(incidence(infection), gamma(mean=m, sd=s))\n"
GAMMA = stats.gamma(6.25, scale=0.8)
DISTRIBUTIONS = {
    "gamma(mean=m, sd=s)": GAMMA,
    "gamma(0.5, 0.1)": stats.gamma(0.5, scale=10),
    "lognormal(meanlog=1.5, sdlog=0.5)": stats.lognorm(0.5, scale=np.exp(1.5)),
    "exponential(mean=0.1)": stats.expon(scale=0.1),
    "uniform(1.3, 4.1)": stats.uniform(1.3, 2.8),
    "weibull(shape=1.7, scale=3)": stats.weibull_min(1.7, scale=3),
}


@functools.cache
def solution():
    def rhs(_, y):
        return [-0.5 * y[0] * y[1] / 1e5, 0.5 * y[0] * y[1] / 1e5 - 0.2 * y[1]]

    options = {"rtol": 1e-12, "atol": 1e-12, "dense_output": True}
    return integrate.solve_ivp(rhs, (0, 80), [99_990, 10], "DOP853", **options).sol


def by_quadrature(delay, times, factor=lambda _: 1.0, jumps=()):
    """The counts between these times: each infection, times the chance that it has been reported."""

    def arrived(s, t):
        return (
            factor(s) * 0.5 * np.prod(solution()(s.ravel()), axis=0).reshape(s.shape) / 1e5 * delay.cdf(t - s)
        )

    totals = []
    for t in times:
        edges = np.unique(np.clip([0, t, *jumps, *(t - np.array(delay.support())), t - 1], 0, t))
        totals.append(integrate.tanhsinh(arrived, edges[:-1], edges[1:], args=(t,), rtol=1e-9).integral.sum())
    return np.diff(totals, prepend=0)


def run_of(more, **options):
    return compartc.loads(SIR + more).simulate(backend="numpy", **options)


def test_each_distribution_gives_the_convolution_whatever_the_rows():
    outputs = (f"output o{k} = delay(incidence(infection), {x})\n" for k, x in enumerate(DISTRIBUTIONS))
    model = compartc.loads(SIR + "".join(outputs))
    times = np.array([10, 11, 18, 30.1, 31.3, 60])
    run = model.simulate(times=times, backend="numpy")
    assert not run.warnings
    for k, delay in enumerate(DISTRIBUTIONS.values()):
        assert run[f"o{k}"] == pytest.approx(by_quadrature(delay, times), rel=3e-5)
    daily, weekly = (model.simulate(step=step, until=77, backend="numpy")["o0"] for step in (1, 7))
    assert weekly[1:] == pytest.approx(daily[1:].reshape(-1, 7).sum(axis=1), rel=1e-9)
    assert daily[0] == 0


def test_an_erlang_delay_is_a_chain_of_stages_and_two_delays_add_up():
    chain = """
    index stage = 1..3
    compartments X[stage]
    -> X[first] : beta * S * I / 1e5
    X[k] -> X[k + 1] @ 0.6
    X[last] -> @ 0.6 as reports
    output chain = incidence(reports), total = cumulative(reports)
    output erlang = delay(incidence(infection), gamma(3, 0.6))
    output nested = delay(delay(incidence(infection), exponential(0.6)), gamma(shape=2, scale=1 / 0.6))
    output running = delay(0.5 * cumulative(infection), gamma(mean=5, shape=3))
    output later = delay(delay(incidence(infection), 2), gamma(3, 0.6))
    """
    run = run_of(chain, rtol=1e-10)
    for name in ("erlang", "nested"):
        assert run[name] == pytest.approx(run["chain"], rel=1e-5, abs=1e-3)
    assert run["running"] == pytest.approx(run["total"] / 2, rel=1e-5, abs=1e-3)
    assert run["later"][2:] == pytest.approx(run["chain"][:-2], rel=1e-5, abs=1e-3)


def test_a_factor_inside_acts_at_infection_and_one_outside_at_the_report():
    outputs = """
    at 30: share = 0.25
    output inside = delay(share * incidence(infection), gamma(mean=5, sd=2))
    output outside = share * delay(incidence(infection), gamma(mean=5, sd=2))
    output wave = delay((2 + sin(t / 5)) * incidence(infection), gamma(mean=5, sd=2))
    """
    times = np.array([28, 29, 31, 32.4, 36, 50])
    run = run_of(outputs, times=times)
    inside = by_quadrature(GAMMA, times, lambda s: np.where(s < 30, 1, 0.25), jumps=[30])
    assert run["inside"] == pytest.approx(inside, rel=1e-5)
    assert run["outside"] == pytest.approx(
        by_quadrature(GAMMA, times) * np.where(times < 30, 1, 0.25), rel=1e-5
    )
    assert run["wave"] == pytest.approx(by_quadrature(GAMMA, times, lambda s: 2 + np.sin(s / 5)), rel=1e-3)


def test_each_stratum_and_member_has_its_own_delay():
    model = compartc.loads("""
    time 0 to 30
    index age = young, old
    compartments A[age] = 1000
    param mean[age] = [2, 6], rate = 0.1
    A[a] -> @ rate as exit
    output late[a in age] = delay(incidence(exit[a]), exponential(mean=mean[a]))
    output shared[a in age] = delay(incidence(exit[a]), exponential(mean=6))
    output all = sum(delay(incidence(exit[a]), exponential(mean=mean[a])) for a in age)
    """)
    runs = model.ensemble({"mean[young]": [2, 3, 0.5]}, backend="numpy")

    def expected(mean):
        t = runs.t
        return np.diff(-1000 * (10 * np.exp(-t / 10) - mean * np.exp(-t / mean)) / (10 - mean), prepend=-1000)

    for k, young in enumerate([2, 3, 0.5]):
        assert runs["late"][k] == pytest.approx(np.column_stack([expected(young), expected(6)]), abs=2e-3)
        assert runs["shared"][k, :, 0] == pytest.approx(expected(6), abs=2e-3)
    assert runs["all"] == pytest.approx(runs["late"].sum(axis=2))


def test_the_counts_are_smooth_in_the_arguments():
    means = 5 + 1e-4 * np.arange(-3, 4)
    counts = compartc.loads(SIR + CASES).ensemble({"m": means}, backend="numpy")["cases"][:, 30]
    slopes = np.diff(counts) / 1e-4
    expected = [by_quadrature(stats.gamma(m**2 / 4, scale=4 / m), [29, 30])[1] for m in (4.999, 5.001)]
    assert slopes == pytest.approx(np.diff(expected)[0] / 0.002, rel=1e-3)
    assert np.ptp(np.diff(slopes)) < 1e-6 * abs(slopes[0])


def test_summaries_batches_and_modules_have_the_counts_of_a_run():
    model = compartc.loads(SIR + CASES + "output known = delay(cumulative(infection), gamma(mean=m, sd=s))")
    run = model.simulate(backend="numpy")
    measures = ["peak(cases)", "integral(cases)", "final(known)", "value(known, 30)"]
    sweep = model.sweep(measures, {"m": [5]}, backend="numpy")
    expected = [run["cases"].max(), run["cases"].sum(), run["cases"].sum(), run["cases"][:31].sum()]
    assert [sweep[x][0] for x in measures] == pytest.approx(expected, rel=1e-6)

    batch = model.start({"m": [1, 5]}, backend="numpy")
    for time in (0.1, 7.3, 29):
        batch.advance(time)
    batch.reorder([1, 1])
    batch.advance(30)
    assert batch["cases"] == pytest.approx(run["cases"][30], rel=1e-6)
    assert failure_of(batch.set, {"m": 4}).code == "E408"

    assert module_of(model).simulate(run.t, outputs=True)[:, 3] == pytest.approx(run["cases"], rel=1e-9)


@pytest.mark.parametrize("options", [{"method": "ssa"}, {"method": "binomial", "dt": 0.1}])
def test_a_stochastic_run_delays_its_own_counts(options):
    model = compartc.loads("""
    time 0 to 40
    compartments A = 200, B
    A -> B @ 0.1 as exit
    at 0: A -> B : 7
    output now = incidence(exit), fixed = delay(incidence(exit), 3), level = delay(B, 2)
    output spread = delay(incidence(exit), uniform(2, 4))
    """)
    fine = 0.25 if options["method"] == "ssa" else 0.2
    run = model.simulate(seed=1, step=fine, backend="numpy", **options)
    lag = round(1 / fine)
    assert list(run["fixed"]) == [0] * 3 * lag + list(run["now"][: -3 * lag])
    assert list(run["level"]) == [0] * 2 * lag + list(run["B"][: -2 * lag])
    arrived = np.clip((run.t[:, None] - (run.t - fine / 2) - 2) / 2, 0, 1) @ run["now"]
    assert run["spread"].cumsum() == pytest.approx(arrived, abs=1e-9)


def test_a_flow_that_is_too_fast_for_the_grid_is_warned_of():
    fast = SIR.replace("beta = 0.5", "beta = 6") + CASES
    (warning,) = compartc.loads(fast).simulate(backend="numpy").warnings
    assert warning.code == "W619" and "a step of 0.25 or less" in warning.hint
    assert not compartc.loads(fast.replace("to 80", "to 80 step 0.1")).simulate(backend="numpy").warnings


def test_impossible_values_fail_only_their_own_member():
    model = compartc.loads(SIR + CASES)
    assert failure_of(model.simulate, {"m": 0}, backend="numpy").code == "E218"
    runs = model.ensemble({"m": [5, -1]}, backend="numpy")
    assert list(runs.status) == ["ok", "failed"] and np.isfinite(runs["cases"][0]).all()


@pytest.mark.parametrize(
    ("line", "code", "words"),
    [
        ("R -> S : delay(I, gamma(mean=5, sd=2))", "E218", "chain of n stages"),
        ("output x = delay(I, gamma(2, 1))", "E218", "delay the flow that fills it"),
        ("output x = delay(incidence(infection) + 1, gamma(2, 1))", "E218", "outside the delay"),
        ("output x = delay(t * cumulative(infection), gamma(2, 1))", "E218", "constant ones"),
        ("output x = delay(incidence(infection), gamma(2, 1), 0)", "E218", "no value before the start"),
        ("output x = delay(incidence(infection), normal(2, 1))", "E218", "`lognormal`"),
        ("output x = delay(delay(incidence(infection), gamma(2, 1)), 2)", "E218", "fixed one inside"),
        ("output x = delay(incidence(infection), gamma(mean=2))", "E217", "`gamma(mean=…, sd=…)`"),
        ("output x = delay(incidence(infection), gamma(mean=2, sd=s - 3))", "E208", "above 0"),
        ("output x = delay(incidence(infection), uniform(-1, 2))", "E208", "lower end"),
        ("output x = delay(incidence(infection), gamma(I, 2))", "E206", "changes during a run"),
        (CASES + "at 3: m = 2", "E408", "would change"),
    ],
)
def test_a_delay_that_does_not_fit_is_refused_with_the_fix(line, code, words):
    (fault,) = [x for x in diagnostics(SIR + line) if x.severity == "error"]
    assert fault.code == code and words in f"{fault.message} {fault.hint}"


def test_a_parameter_may_be_named_like_a_distribution():
    assert not codes(
        "compartments I = 1\nparam gamma = 2\nI -> @ 1 as x\noutput y = delay(incidence(x), gamma)"
    )


def test_weekday_is_that_of_the_date_of_a_count():
    run = compartc.loads("""
    time 3 to 20 from 2024-02-27
    compartments A
    -> A : if weekday(t) == 7 then 10 else 0 as sundays
    output day = weekday(t), before = weekday(t - 1), fixed = weekday(2024-03-03), count = incidence(sundays)
    """).simulate(backend="numpy")
    days = np.array([date.isoweekday() for date in run["date"].tolist()])
    assert list(run["day"]) == list(days) and list(run["before"][1:]) == list(days[:-1])
    assert set(run["fixed"]) == {7}
    assert run["count"] == pytest.approx(10.0 * (days == 7), abs=1e-9)
    assert codes("compartments A\noutput day = weekday(t)")[0] == "E219"
