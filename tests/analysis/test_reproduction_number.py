import random
import threading

import numpy as np
import pytest
import sympy
from classics import CLASSICS, dense_model
from numpy.testing import assert_allclose
from support import failure_of, module_of

import compartc

SIR = "compartments S = 990, I = 10, R\nparam beta = 0.3, gamma = 0.1\nlet N = S + I + R\nI -> R @ gamma\n"
INFECTION = "S -> I : beta * S * I / N\n"


def at(formula, values):
    return float(formula.xreplace({sympy.Symbol(name): value for name, value in values.items()}))


@pytest.mark.parametrize("name", CLASSICS)
def test_r0_is_the_published_formula(name):
    model, generator = compartc.loads(CLASSICS[name].spec), random.Random(0)
    published = sympy.sympify(CLASSICS[name].r0, {x: sympy.Symbol(x) for x in model.parameters})
    analysis, module = model.analyze(), module_of(model)
    assert analysis.r0.value == pytest.approx(at(published, model.parameters), rel=1e-10)
    for _ in range(4):
        values = {x: value * generator.uniform(0.6, 1.2) for x, value in model.parameters.items()}
        assert at(analysis.r0.formula, values) == pytest.approx(at(published, values), rel=1e-10)
        assert module.r0(module.parameters(**values)) == pytest.approx(at(published, values), rel=1e-10)
    for x, value in model.parameters.items():
        slope = at(published.diff(sympy.Symbol(x)), model.parameters)
        assert analysis.elasticities[x] == pytest.approx(slope * value / analysis.r0.value, abs=1e-8)
        if (critical := analysis.critical_values[x]) is not None:
            assert at(published, model.parameters | {x: critical}) == pytest.approx(1)
    assert not analysis.warnings


@pytest.mark.parametrize(
    ("name", "formula"),
    [
        (
            "staged progression",
            "(beta1 + beta2 * nu1 / (d + nu2) + beta3 * nu1 * nu2 / ((d + nu2) * (d + nu3))) / (d + nu1)",
        ),
        ("host and vector", "sqrt(beta_s * beta_m / (c * (b + g)))"),
        ("two strains", "max(beta1 / (b + g1), beta2 / (b + g2))"),
        ("water-borne", "N / (mu + g) * (bI + bW * alpha / xi)"),
    ],
)
def test_the_formula_reads_as_an_author_would_write_it(name, formula):
    assert compartc.loads(CLASSICS[name].spec).analyze().to_dict()["r0"]["formula"] == formula


def random_graph(seed):
    """A spec, and its F and V written down directly."""
    generator = random.Random(seed)
    count, groups = generator.randint(1, 5), generator.randint(1, 2)
    new, transfers, lines = np.zeros((count, count)), np.zeros((count, count)), []

    def rate(low=0.05, high=1.0):
        value = round(generator.uniform(low, high), 3)
        lines.append(f"param p{len(lines)} = {value}")
        return f"p{len(lines) - 1}", value

    for group in range(groups):
        (births, inflow), (deaths, outflow) = rate(), rate()
        lines += [f"compartments S{group} = 1", f"-> S{group} : {births}", f"S{group} -> @ {deaths}"]
        for _ in range(generator.randint(1, 3)):
            i, j, (name, value) = generator.randrange(count), generator.randrange(count), rate(0.1, 2)
            lines.append(f"S{group} -> I{i} @ {name} * I{j}")
            new[i, j] += value * inflow / outflow
    for j in range(count):
        name, value = rate()
        lines += [f"compartments I{j}", f"infected I{j}", f"I{j} -> @ {name}"]
        transfers[j, j] += value
        for i in range(count):
            if i != j and generator.random() < 0.35:
                name, value = rate()
                lines.append(f"I{j} -> I{i} @ {name}")
                transfers[[j, i], j] += value, -value
    return "\n".join(lines), new, transfers


def test_random_flow_graphs():
    with_formula, above = 0, 0
    for seed in range(40):
        text, new, transfers = random_graph(seed)
        model = compartc.loads(text)
        analysis, radius = model.analyze(), np.abs(np.linalg.eigvals(new @ np.linalg.inv(transfers))).max()
        formula = analysis.r0.formula  # read first, so that the number cannot withdraw it
        assert analysis.r0.value == pytest.approx(radius, abs=1e-9)
        assert_allclose([analysis.r0.F.values, analysis.r0.V.values], [new, transfers], atol=1e-12)
        assert (radius < 1) == (np.linalg.eigvals(new - transfers).real.max() < 0) == analysis.dfe.stable
        if formula is not None:
            assert at(formula, model.parameters) == pytest.approx(radius, abs=1e-9)
        with_formula, above = with_formula + (formula is not None), above + (radius > 1)
    assert with_formula >= 36
    assert 10 < above < 30


def test_rt_is_one_at_the_peak_of_an_sir(backend):
    model = compartc.loads(SIR + INFECTION + "I -> @ 0.05\noutput now = Rt, basic = R0\nat 80: beta = 0.15")
    run = model.simulate(step=0.05, backend=backend)
    assert run["now"][run["I"].argmax()] == pytest.approx(1, abs=2e-3)
    assert_allclose(run["basic"], np.where(run.t < 80, 2, 1))
    assert_allclose(run["now"], run["basic"] * run["S"] / (run["S"] + run["I"] + run["R"]))


def test_rt_with_a_total_written_inline_or_subtracted_from():
    inline = compartc.loads(SIR + "S -> I : beta * S * I / (S + I + R)\noutput now = Rt").simulate()
    subtracted = compartc.loads(
        SIR + "S -> I : beta * S * (N - S - R) / N\ninfected I\noutput now = Rt"
    ).simulate()
    for run in (inline, subtracted):
        assert_allclose(run["now"], 3 * run["S"] / 1000)


def test_r0_as_an_output_follows_a_campaign():
    text = (
        SIR
        + INFECTION
        + "-> S : 10\nS, I, R -> @ 0.01\nS -> R @ if t >= 50 then 0.03 else 0\noutput basic = R0"
    )
    run = compartc.loads(text).simulate()
    assert_allclose(run["basic"], np.where(run.t < 50, 1, 0.25) * 0.3 / 0.11)


@pytest.mark.parametrize(
    ("lines", "code", "words"),
    [
        (INFECTION + "infected I\nR -> I @ 0.01", "E302", "`infected I, R`"),
        (INFECTION + "infected I\nR -> I @ 0.01\nR -> S @ 0.1\nS -> R @ 0.1", "E302", "`infected I, R`"),
        (INFECTION + "infected I\n-> I : 0.01 * R", "E302", "`infected I, R`"),
        ("compartments E\ninfected I\nS -> E @ beta * I\nE -> I @ 1", "E302", "`infected I, E`"),
        (
            "compartments A\ninfected I\nS -> I @ beta * (I + A)\nI -> A @ 1\nA -> @ 1",
            "E302",
            "`infected I, A`",
        ),
        ("S -> I : beta * S * I^0.97", "E305", "power of `I`"),
        (INFECTION + "I -> @ -0.2", "E305", "outflow"),
        ("S -> I : (1 - 2) * S * I", "E305", "negative rate"),
        (INFECTION + "-> S : 2", "E304", "dfe S"),
        (INFECTION + "new R -> S @ 1", "E303", "remove `new`"),
        ("S -> R @ 1", "E301", "infected"),
    ],
)
def test_what_cannot_be_counted_is_refused(lines, code, words):
    found = failure_of(compartc.loads(SIR + lines).analyze)
    assert found.code == code
    assert words in found.hint


def test_a_module_refuses_too():
    module = module_of(compartc.loads(SIR + INFECTION + "infected I\nR -> I @ 0.01"))
    with pytest.raises(module.SimulationError, match="without contact"):
        module.r0(module.parameters())


@pytest.mark.parametrize(
    ("lines", "r0"),
    [
        (INFECTION + "infected I, R\nR -> I @ 0.1\nR -> @ 0.1", 6),
        (INFECTION + "infected I\nR -> I @ 0.5 * I / N", 3),
        ("S -> I : if I > 0 then beta * S * I / N else 0", 3),
        ("S -> I : min(beta * S * I / N, 5)", 3),
        ("S -> I : beta * S * I^2 / N", 0),
        ("S -> I : beta * S * I^1.03 / N", 0),
        (INFECTION + "S -> R @ 0.01\ndfe S = 600, R = 400", 1.8),
        (INFECTION + "-> S : 0.02 * N\nS, I, R -> @ 0.01\ndfe S = 1", 0.3 / 0.11),
        (INFECTION + "param b = 0.01, d = 0.01\n-> S : b * N\nS, I, R -> @ d", 0.3 / 0.11),
        (INFECTION + "param v = 0\nS -> R @ v", 3),
        (INFECTION + "time 0 to 9 discrete", 3),
        (INFECTION + "at 0: beta = 0.2", 2),
    ],
)
def test_edge_cases(lines, r0):
    model = compartc.loads(SIR + lines)
    analysis = model.analyze()
    assert at(analysis.r0.formula, analysis._analysis.frozen.parameters) == pytest.approx(r0)
    assert analysis.r0.value == pytest.approx(r0)


def test_marking_progression_as_new_gives_the_square_root():
    text = (compartc.resources.SPECS / "seir.comp").read_text()
    marked = compartc.loads(text.replace("E -> I @", "new E -> I @")).analyze().r0
    assert marked.value**2 == pytest.approx(compartc.load("seir").analyze().r0.value)
    assert marked.new_infections == ["S -> E", "E -> I"]


def test_time_is_frozen_where_asked():
    model = compartc.loads(SIR + INFECTION + "at 10 every 10: beta = beta / 2\nat 50: beta = I")
    assert [model.analyze(at=t).r0.value for t in (9, 10, 35)] == pytest.approx([3, 1.5, 0.375])
    assert failure_of(model.analyze, at=50).code == "E306"
    assert compartc.load("jakarta_seirdv").analyze(at="2021-06-01").dfe.values["S"] == pytest.approx(
        0.00625 / 0.01625
    )


def test_the_critical_vaccination_coverage():
    text = SIR + INFECTION + "param p = 0.5, e = 0.9\n-> S : 1 - p * e\n-> R : p * e\nS, I, R -> @ 0.001"
    critical = compartc.loads(text).analyze().critical_values
    assert critical["p"] == pytest.approx((1 - 0.101 / 0.3) / 0.9)


def test_a_default_follows_in_elasticities():
    text = SIR.replace("beta = 0.3", "ratio = 3, beta = ratio * gamma") + INFECTION
    assert compartc.loads(text).analyze().elasticities == pytest.approx({"ratio": 1, "beta": 1, "gamma": 0})


@pytest.mark.slow
def test_a_dense_model_gives_numbers_in_a_thread_and_names_what_it_gave_up():
    model, documents = compartc.loads(dense_model(6)), []
    thread = threading.Thread(target=lambda: documents.append(model.analyze().to_dict()))
    thread.start()
    thread.join()
    (document,), p = documents, model.parameters
    matrix = [[p[f"b{i}_{j}"] * (1 + i) / 21 / (p[f"g{j}"] + 0.01) for j in range(6)] for i in range(6)]
    assert document["r0"]["value"] == pytest.approx(np.abs(np.linalg.eigvals(matrix)).max())
    assert document["r0"]["formula"] is None
    assert "R0" in document["warnings"][-1]["message"]
    (point,) = document["endemic"]
    run = model.simulate(until=5000, step=5000)
    assert point["values"] == pytest.approx({name: run[name][-1] for name in model.compartments}, rel=1e-6)
    assert not document["endemic_complete"]


VALUES = "param b = 0.5, g = 0.1, mu = 0.01, p = 0.4, u = 0.2\n"
CLOSED = "compartments S = 0.99, I = 0.01\n"
# With an eliminated compartment or a difference among the rates, and R0 at VALUES.
AS_WRITTEN = {
    "compartments I = 0.01, R\ndI/dt = b*(1 - I - R)*I - (g + mu)*I\ndR/dt = p*mu + g*I - mu*R": 0.3 / 0.11,
    "compartments I = 0.01, R\ndI/dt = b*I - b*I*I - b*R*I - (g + mu)*I\ndR/dt = p*mu + g*I - mu*R": 0.3
    / 0.11,
    "compartments I = 0.01, V\nlet S = 1 - I - V\ndI/dt = b*S*I + u*b*V*I - g*I\n"
    "dV/dt = p*S - u*b*V*I - g*V": 1.8,
    "compartments E, I = 0.01, R\ndE/dt = b*(1 - E - I - R)*I - u*E\n"
    "dI/dt = u*E - g*I\ndR/dt = g*I - mu*R": 5,
    "compartments I = 0.01\ndI/dt = (b*(1 - I) - g)*I": 5,
    "compartments I = 0.01\ndI/dt = (b - g - b*I)*I": 5,
    "compartments I = 0.01\nlet S = 1 - I\n-> I : b*S*I\nI -> @ g": 5,
    CLOSED + "dS/dt = -(b - u)*S*I\ndI/dt = (b - u)*S*I - g*I": 3,
    CLOSED + "dS/dt = -(b - u*I/(p + I))*S*I\ndI/dt = (b - u*I/(p + I))*S*I - g*I": 5,
    CLOSED + "dS/dt = -(1 - p*u)*b*S*I\ndI/dt = b*S*I - p*u*b*S*I - g*I": 4.6,
    CLOSED + "dS/dt = -S*(1 - exp(-b*I)) + g*I\ndI/dt = S*(1 - exp(-b*I)) - g*I": 5,
    CLOSED
    + "compartments B\ninfected I, B\ndS/dt = -b*S*B\ndI/dt = b*S*B - g*I\ndB/dt = B*(u - p) + mu*I": 0.25,
    CLOSED + "time 0 to 9 discrete\ninfected I\ndS/dt = 1 + p*exp(-b*I)*S + p*u*I - S\n"
    "dI/dt = p*(1 - exp(-b*I))*S + p*(1 - u)*I - I": 0.2 / 0.6 / 0.68,
}


@pytest.mark.parametrize("text", AS_WRITTEN)
def test_an_authors_brackets_stay_whole(text):
    analysis = compartc.loads(VALUES + text).analyze()
    assert analysis.r0.value == pytest.approx(AS_WRITTEN[text])
    assert not analysis.warnings


@pytest.mark.parametrize(
    "text",
    [
        "compartments I = 0.01\ndI/dt = b*(1 - I)*I - g*I",
        "compartments I = 0.01\nlet S = 1 - I\n-> I : b*S*I\nI -> @ g",
        "compartments x = 0.01, y\ndx/dt = b*(1 - x)*y - g*x\ndy/dt = p*(1 - y)*x - u*y",
    ],
)
def test_rt_is_one_at_an_endemic_equilibrium(text):
    assert compartc.loads(f"{VALUES}{text}\noutput now = Rt").simulate(until=500)["now"][-1] == pytest.approx(
        1
    )


def test_a_predator_is_not_taken_for_a_strain():
    text = """
        compartments S = 1, I = 0.1, P = 0.1
        dS/dt = S*(1 - S - I) - b*S*I - u*S*P
        dI/dt = b*S*I - g*I
        dP/dt = p*u*S*P - mu*P
    """
    for said in ("", "infected I"):
        assert compartc.loads(VALUES + text + said).analyze().r0.value == pytest.approx(0.5 * 0.125 / 0.1)


def test_a_division_by_zero_is_not_an_r0_of_zero():
    model = compartc.loads("compartments S = 990, I = 1\nparam N = 990\nS -> I : 2 * S * I / N\nI -> S @ 1")
    assert failure_of(model.analyze, {"N": 0}).code == "E305"
    assert np.isnan(model.sweep("R0", {"N": [0, 990]})["R0"]).tolist() == [True, False]
