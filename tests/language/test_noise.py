"""Noise statements, equations in differentials, and named arguments."""

import math

import pytest
from scipy import stats
from support import ROOT, codes, diagnostics, failure_of, graph_of

import compartc
from compartc.diagnostics import Source
from compartc.language.formatter import format_spec
from compartc.language.printer import show
from compartc.model.evaluate import Point
from compartc.model.flows.as_equations import in_differentials, written_equations
from compartc.model.noise import at_mean, split_white
from compartc.model.strata_expansion import without_strata

HEAD = "compartments S = 99, I = 1\nparam beta = 0.5, sigma = 0.1\n"
SIS = HEAD + "S -> I : beta * S * I as infection\nI -> S @ sigma\n"
PLACES = "index place = a, b\ncompartments S[place] = 99, I[place] = 1\nparam sd[place] = [0.1, 0.2]\n"


def flows_of(graph):
    return [f"{flow.label} : {show(flow.rate)}" for flow in graph.flows]


def errors(text):
    return [x for x in diagnostics(text) if x.severity == "error"]


@pytest.mark.parametrize(
    "statement",
    ["u[place] ~ ou(sd[place], 7)", "u[p in place] ~ ou(time=7, sd=sd[p])", "u[place] ~ ou(sd, time=7)"],
)
def test_each_stratum_has_a_noise_with_its_own_arguments(statement):
    graph = without_strata(graph_of(f"{PLACES}noise {statement}\nS[p] -> I[p] @ exp(u[p])"))
    laws = {name: [show(x) for x in noise.arguments] for name, noise in graph.noises.items()}
    assert laws == {"u[a]": ["sd[a]", "7"], "u[b]": ["sd[b]", "7"]}


@pytest.mark.parametrize(
    "text",
    [
        "compartments noise = 1, X\nnoise -> X @ 1",
        "compartments X = 1\nparam noise = 2\nclaim 2 * 1 =\n  noise within 1\nX -> @ noise",
        "compartments X = 1\nparam dt = 0.1,\n  dW = 2 * dt,\n  dI = dW * dt\ndX/dt = -dI * X",
        "compartments W = 1\nparam dW = 0.1\ndW = -dW * W * dt",
    ],
)
def test_the_new_words_are_still_ordinary_names(text):
    assert not diagnostics(text) and not graph_of(text).noises


@pytest.mark.parametrize("family", ["white", "gamma"])
@pytest.mark.parametrize(
    ("use", "cause"),
    [
        ("I -> @ exp(w)", "is inside `exp`"),
        ("I -> @ w^2", "is in a power"),
        ("I -> @ 1 / w", "is in a divisor"),
        ("I -> @ w * w", "multiplies the"),
        ("noise v ~ gamma(1)\nI -> @ v * w", "multiplies the gamma noise `v`"),
        ("I -> @ if w > 0 then 1 else 2", "is in a condition"),
        ("I -> @ delay(w, 1)", "is inside `delay`"),
        ("let x = 2 * w\nI -> @ max(x, 0)", "(through `x`)"),
        ("when w > 1: beta = 0", "an event cannot use"),
        ("at 1: I = w", "an event cannot use"),
        ("output w", "an output cannot use"),
        ("let x = w * I\noutput y = x", "an output cannot use"),
        ("observe cases ~ poisson(w * I)", "an observation cannot use"),
        ("claim peak(w) > 0", "a claim cannot use"),
    ],
)
def test_noise_without_a_value_at_an_instant_enters_only_rates_and_linearly(family, use, cause):
    text = f"{SIS}noise w ~ {family}(0.1)\n{use}"
    (fault,) = errors(text)
    assert fault.code == "E215" and cause in fault.message and fault.hint
    assert fault.place.line == len(text.splitlines())


@pytest.mark.parametrize("law", ["ou(0.1, 7)", "walk(0.1)"])
def test_noise_with_a_value_is_read_anywhere_in_a_run(law):
    uses = "I -> @ exp(u)\noutput u, v = u^2\nwhen u > 1: beta = u\nobserve cases ~ poisson(I * exp(u))"
    assert not diagnostics(f"{SIS}noise u ~ {law}\n{uses}")


@pytest.mark.parametrize(
    ("more", "code"),
    [
        ("param a = u", "E206"),
        ("compartments R = u", "E206"),
        ("at u: beta = 0", "E206"),
        ("scenario s: beta = u", "E206"),
        ("noise v ~ walk(I)", "E206"),
        ("noise v ~ walk(u)", "E206"),
        ("scenario s: u = 0", "E204"),
        ("at 1: u = 0", "E204"),
        ("prior u ~ normal(0, 1)", "E204"),
        ("noise v ~ walk(-sigma)", "E208"),
        ("noise v ~ ou(1, 0)", "E208"),
        ("noise v ~ ou(1)", "E205"),
        ("noise v ~ brown(1)", "E205"),
        ("noise v ~ ou(sd=1, tau=2)", "E217"),
        ("noise beta ~ walk(1)", "E202"),
    ],
)
def test_a_faulty_use_of_noise(more, code):
    assert [x.code for x in errors(f"{SIS}noise u ~ ou(0.1, 7)\nI -> @ exp(u)\n{more}")] == [code]


def test_a_noise_that_nothing_reads_and_a_parameter_that_only_a_noise_reads():
    assert list(codes(f"{SIS}param sd = 1\nnoise u ~ walk(sd)")) == ["W212"]


def test_a_noise_cannot_be_set():
    model = compartc.loads(f"{SIS}noise u ~ walk(1)\nI -> @ exp(u)")
    assert "is a noise" in failure_of(model.analyze, {"u": 0}).hint


def test_at_the_mean_the_formulas_are_those_of_the_plain_model():
    noises = "noise u ~ ou(1, 7)\nnoise w ~ white(1)\nnoise z ~ gamma(1)\nlet factor = exp(2 * u)\n"
    flows = "S -> I : (beta * factor + w) * S * I\nI -> S @ z * sigma\nI -> @ w\nwhen u > 1: beta = 0"
    mean = at_mean(graph_of(HEAD + noises + flows))
    assert flows_of(mean) == ["S -> I : beta * S * I", "I -> S : sigma * I"]
    assert not mean.noises and not mean.events and not mean.lets["factor"].needs


def test_a_rate_is_its_drift_and_its_white_noises_times_their_coefficients():
    lets = "noise w[place] ~ white(sd)\nnoise v ~ white(1)\nlet f[p in place] = (2 - w[p]) * I[p] / 3\n"
    rate = "S[p] * sum(f[q] + v * I[q] for q in place) - (if I[p] > 4 then w[p] else 1)"
    graph = graph_of(f"{PLACES}{lets}S[p] -> I[p] : {rate}")
    drift, coefficients = split_white(graph, graph.rates[0])
    state = {"S": [3.0, 5.0], "I": [2.0, 7.0]}
    point = Point(graph, 0, state | {"w": [0.3, -1.1], "v": 0.7})
    over = graph.flows[0].variables
    total = point.array(drift, over) + sum(
        point.array(noise, over) * point.array(x, over) for noise, x in coefficients.items()
    )
    force = (1.7 * 2 + 3.1 * 7) / 3 + 0.7 * 9
    assert total == pytest.approx([3 * force - 1, 5 * force + 1.1])
    assert graph.reads(drift, *coefficients.values()).isdisjoint(graph.noises)


@pytest.mark.parametrize("motion", ["dW", "dW1", "dW_1", "dB", "dB1", "dW(t)", "dW₁"])
def test_one_brownian_motion_in_two_equations_is_one_flow(motion):
    text = (
        f"{HEAD}dS = -beta * S * I * dt - sigma * S * I * {motion}\n"
        f"dI(t) = (beta * S(t) * I(t) - I) * dt + sigma * S * I * {motion}"
    )
    graph, name = graph_of(text), motion.removesuffix("(t)")
    assert not diagnostics(text) and list(graph.noises) == [name]
    assert sorted(flows_of(graph)) == [
        "I -> : I",
        "S -> I : beta * S * I",
        f"S -> I : sigma * S * I * {name}",
    ]


@pytest.mark.parametrize(
    "equation",
    [
        "dI = I * (5 - 0.5 * I) * dt + 0.01 * I * (100 - I) * dW",
        "d I = I * ((5 - 0.5 * I) * dt + (100 - I) * dB / 100)",
        "noise w ~ white(0.01)\ndI/dt = I * (5 - 0.5 * I) + I * (100 - I) * w",
        "noise w ~ white(0.01)\ndI = (I * (5 - 0.5 * I) + I * (100 - I) * w) * dt",
        "noise w ~ white(0.01)\n-> I : (0.5 + w) * (100 - I) * I\nI -> @ 45",
    ],
)
def test_the_sis_equation_in_each_form(equation):
    graph = graph_of(f"compartments I = 1\n{equation}")
    ((name, noise),) = graph.noises.items()

    def change(white):
        point = Point(graph, 0, {"I": 7.0, name: white})
        return sum(flow.changes["I"] * point(flow.rate) for flow in graph.flows)

    assert change(0) == pytest.approx(7 * 1.5)
    assert (change(1) - change(0)) * float(noise.arguments[0].value) == pytest.approx(0.07 * 93)


@pytest.mark.parametrize(("motion", "axes"), [("dW[p]", ("place",)), ("dW", ())])
def test_differentials_with_strata_and_a_named_term(motion, axes):
    graph = graph_of(
        f"{PLACES}dS[p] = -S[p] * I[p] * dt - sd[p] * I[p] * {motion}\n"
        f"dI[p] = ((S[p] * I[p] as infection) - I[p]) * dt + sd[p] * I[p] * {motion}\n"
        "output cases = incidence(infection)"
    )
    assert graph.noises["dW"].axes == axes
    assert f"S[p] -> I[p] : sd[p] * I[p] * {motion}" in flows_of(graph)
    assert [flow.label for flow in graph.flows if flow.name] == ["S[p] -> I[p]"]


@pytest.mark.parametrize(
    ("equation", "cause"),
    [
        ("dI = beta * I + sigma * dW", "neither `dt` nor"),
        ("dI = sigma * dW * dt", "two differentials"),
        ("dI = sigma * sqrt(dt)", "can only multiply"),
        ("dI = sigma / dt", "can only multiply"),
        ("param dt = 1\ndI = I * dt", "declares `dt`"),
        ("param dW = 1\ndI = I * dt + dW", "neither `dt` nor"),
        ("compartments B\ndI = I * dt + dB", "or the change in `B`"),
        ("dI = I * dW1 + sigma * dW_1", "would be independent"),
        ("dS = -I * dW₁\ndI = I * dW1", "would be independent"),
        ("dS = -I * dW\ndI = I * dW_t", "would be independent"),
        ("dI = I * dt + dW[k]", "axis of this index"),
    ],
)
def test_a_faulty_equation_in_differentials(equation, cause):
    (fault,) = errors(HEAD + equation)
    assert fault.code == "E216" and cause in fault.message and fault.hint and fault.place


@pytest.mark.parametrize(("term", "advice"), [("I ∘ dW", "Stratonovich"), ("I * dZ", "`dW_Z`")])
def test_other_notations_for_noise_are_explained(term, advice):
    assert advice in errors(f"{HEAD}dI = -I * dt + {term}")[0].hint


def test_equations_are_printed_in_differentials():
    graph = graph_of(f"{HEAD}noise w ~ white(sigma)\nS -> I : (beta + w) * S * I")
    printed = show(in_differentials(graph, written_equations(graph)["S"]))
    assert printed == "-beta * S * I * dt - sigma * S * I * dW_w"


def test_the_formatter_keeps_what_was_typed():
    text = (ROOT / "tests/released/noise.comp").read_text()
    assert format_spec(Source("", text)) == text
    untidy = "noise  u~ou( sd = 1,time = -2 )\ndI( t )=I*dt+dW( t )"
    assert format_spec(Source("", untidy)) == "noise u ~ ou(sd=1, time=-2)\ndI(t) = I * dt + dW(t)\n"


def lognormal(median, sd):
    return stats.lognorm(sd, scale=median)


LAWS = {
    "gamma": lambda shape, rate: stats.gamma(shape, scale=1 / rate),
    "lognormal": lognormal,
    "beta": stats.beta,
    "normal": stats.norm,
    "exponential": lambda rate: stats.expon(scale=1 / rate),
}


@pytest.mark.parametrize(
    ("written", "mean", "sd"),
    [
        ("gamma(mean=5, sd=2)", 5, 2),
        ("gamma(rate=2, shape=4)", 2, 1),
        ("gamma(4, scale=2)", 8, 4),
        ("gamma(mean=6, shape=4)", 6, 3),
        ("lognormal(mean=5, sd=2)", 5, 2),
        ("lognormal(meanlog=-0.5, sdlog=1)", 1, math.sqrt(math.e - 1)),
        ("lognormal(median=exp(-0.5), sdlog=1)", 1, math.sqrt(math.e - 1)),
        ("beta(mean=0.3, sd=0.1)", 0.3, 0.1),
        ("normal(mean=-1, variance=4)", -1, 2),
        ("normal(mean=0, precision=4)", 0, 0.5),
        ("exponential(mean=3)", 3, 3),
    ],
)
def test_named_arguments_give_the_distribution_that_they_name(written, mean, sd):
    text = f"{SIS}prior beta ~ {written}"
    prior = graph_of(text).priors["beta"].distribution
    law = LAWS[prior.family](*prior.arguments)
    assert (law.mean(), law.std()) == pytest.approx((mean, sd)) and not diagnostics(text)


def test_named_arguments_may_be_formulas_and_silence_the_warnings_of_convention():
    assert list(codes(f"{SIS}observe y ~ negbin(5, I)")) == ["W210"]
    text = f"{SIS}observe y ~ negbin(k=I, mean=5)\nobserve x ~ lognormal(meanlog=log(I), sdlog=sigma^2)"
    assert not diagnostics(text)
    arguments = [[show(x) for x in item.arguments] for item in graph_of(text).observations]
    assert arguments == [["5", "I"], ["exp(log(I))", "sigma^2"]]


@pytest.mark.parametrize(
    ("more", "code", "cause"),
    [
        ("prior beta ~ gamma(mean=5, rate=2)", "E217", "cannot be made from"),
        ("prior beta ~ gamma(mean=5, 2)", "E217", "needs a name"),
        ("prior beta ~ gamma(5, shape=2)", "E217", "given twice"),
        ("prior beta ~ gamma(mean=5, std=2)", "E217", "no argument `std`"),
        ("prior beta ~ gamma(mean=5, sd=-2)", "E208", "`sd` must be positive"),
        ("prior beta ~ beta(mean=0.5, sd=0.6)", "E208", "must be positive"),
        ("observe y ~ poisson(rate=I)", "E217", "no argument `rate`"),
        ("let x = exp(x=1)", "E217", "only a distribution"),
        ("let x = delay(I, by=1)", "E217", "only a distribution"),
    ],
)
def test_named_arguments_that_do_not_fit(more, code, cause):
    (fault,) = errors(SIS + more)
    assert fault.code == code and cause in fault.message
