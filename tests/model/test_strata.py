import json

import handwritten
import numpy as np
import pytest
import sympy
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.stats import gamma
from support import diagnostics, failure_of, module_of, outside

import compartc

AGES = """
time 0 to 400 step 20
index age = child, adult, senior
param C[age, age] = [[9, 1, 0.2], [4, 3, 0.5], [2, 0.1, 1]]
param pop[age] = [3000, 5000, 2000]
param beta = 0.05, gamma = 0.2
compartments S[a in age] = 0.999 * pop[a], I[a in age] = 0.001 * pop[a], R[age]
S[a] -> I[a] @ beta * sum(C[a, b] * I[b] / pop[b] for b in age)  as infection
I[a] -> R[a] @ gamma
output total = cumulative(infection)
output each[a in age] = cumulative(infection[a])
"""
PATCHES = """
time 0 to 50 step 10
index patch = 1..{count}
param beta[r in patch] = 0.3 + 0.1 * sin(r), gamma = 0.1, hop = 0.5
compartments S[patch] = 0.99, I[patch] = 0.01, R[patch]
S[r] -> I[r] @ beta[r] * (0.9 * I[r] + 0.1 * sum(I) / {count})
I[r] -> R[r] @ gamma
I[r] -> I[r + 1] @ hop
I[r] -> I[r - 1] @ hop
"""


def radius(matrix):
    return np.abs(np.linalg.eigvals(matrix)).max()


def hopping(count):
    links = np.eye(count, k=1) + np.eye(count, k=-1)
    return links - np.diag(links.sum(axis=0))


def test_identical_groups_sum_to_the_unstratified_model(backend):
    run = compartc.loads(AGES).simulate({"C": 2, "pop": 1000}, backend=backend)
    whole = compartc.load("sir").simulate({"N": 3000, "I0": 3, "beta": 0.3, "gamma": 0.2}, times=run.t)
    for name in "SIR":
        assert_allclose(run[name].sum(axis=1), whole[name], rtol=1e-6)


def test_attack_rates_with_asymmetric_contacts(backend):
    model, generator = compartc.loads(AGES), np.random.default_rng(3)
    for contacts in (model.parameters["C"], *generator.uniform(0, 6, (3, 3, 3))):
        run, attack = model.simulate({"C": contacts}, until=4000, backend=backend), np.ones(3)
        for _ in range(5000):
            attack = 1 - 0.999 * np.exp(-0.25 * contacts @ attack)
        assert_allclose(run["R"][-1] / [3000, 5000, 2000], attack, rtol=1e-6)
        assert_allclose(run["each"], run["S"][0] - run["S"], rtol=1e-7)
        assert_allclose(run["total"], run["each"].sum(axis=1))


def test_an_empty_group_gives_no_nan(backend):
    model = compartc.loads(AGES)
    run = model.simulate({"pop[adult]": 0}, backend=backend)
    assert np.isfinite(run["I"]).all()
    assert not run["I[adult]"].any()
    assert run["R[child]"][-1] > 1000
    assert model.analyze({"pop[adult]": 0}).r0.value == pytest.approx(0.25 * radius([[9, 0.2], [2, 1]]))


def test_an_index_that_a_trigger_first_names_inside_a_sum():
    model = compartc.loads(
        "index age = 1..2\nindex r = 1..3\nparam open[r] = 1, speed[r] = [1, 2, 4]\ncompartments X[age, r]\n"
        "-> X[a, q] : open[q] * speed[q]\nwhen sum(X[a, q] for a in age) > 8: open[q] = 0"
    )
    assert_allclose(model.simulate(backend="numpy")["X"][-1], 4)


def test_r0_on_a_published_contact_matrix():
    contacts = outside("data/United-Kingdom_country_level_M_overall_contact_matrix_18.csv")
    model = compartc.loads(
        f"""
        index age = 0..17
        param C[age, age] = read("{contacts.name}")
        param pop[age] = read("United-Kingdom_country_level_age_distribution_18.csv")
        param beta = 0.02, gamma = 0.25
        compartments S[a in age] = pop[a], I[age], R[age]
        S[a] -> I[a] @ beta * sum(C[a, b] * I[b] / pop[b] for b in age)
        I[a] -> R[a] @ gamma
        """,
        folder=contacts.parent,
    )
    assert model.analyze().r0.value == pytest.approx(14.404904 * 0.02 / 0.25, rel=1e-7)


def test_a_chain_of_stages_is_an_erlang_period():
    text = "index k = 1..5\ncompartments E[k], I\nE[j] -> E[j + 1] @ 0.5\nE[last] -> I @ 0.5"
    run = compartc.loads(text).simulate({"E[1]": 1}, until=30)
    assert_allclose(run["I"], gamma.cdf(run.t, 5, scale=2), atol=1e-8)


def test_movement_and_events_on_two_axes():
    model = compartc.loads("""
        time 0 to 6 step 3
        index kind = x, y
        index town = north, south, east
        param move[town, town] = [[0, 0.3, 0], [0.1, 0, 0.2], [0.05, 0, 0]], opening[kind] = [1, 4]
        compartments N[kind, town]
        N[k, r] -> N[k, q] @ move[r, q]
        at opening[k]: N[k, north] = 10
    """)
    move = model.parameters["move"]
    run = model.simulate()
    assert run.columns[:3] == ("t", "N[x,north]", "N[x,south]")
    expected = [10 * expm((move - np.diag(move.sum(axis=1))) * days)[0] for days in (5, 2)]
    assert_allclose(run["N"][-1], expected, rtol=1e-7)


def test_a_large_stiff_model(backend):
    count, hop = 150, 3e4
    beta, spread = 0.3 + 0.1 * np.sin(np.arange(1, count + 1)), hop * hopping(count)

    def rhs(_, y):
        s, i = y.reshape(2, -1)
        new = beta * s * (0.9 * i + 0.1 * i.mean())
        return np.concatenate([-new, new - 0.1 * i + spread @ i])

    run = compartc.loads(PATCHES.format(count=count)).simulate({"hop": hop}, rtol=1e-7, backend=backend)
    expected = solve_ivp(rhs, (0, 50), np.repeat([0.99, 0.01], count), "LSODA", run.t, rtol=1e-9, atol=1e-12)
    assert_allclose(np.hstack([run["S"], run["I"]]), expected.y.T, rtol=1e-5)


def test_code_does_not_grow_with_the_strata(backend):
    small, large = (compartc.loads(PATCHES.format(count=n)).compile(backend=backend) for n in (200, 20_000))
    assert len(large) < 1.02 * len(small)


@pytest.mark.parametrize("count", [3, 40, 300])
def test_r0_with_formulas_with_dense_numbers_and_with_sparse_ones(count):
    model, beta = compartc.loads(PATCHES.format(count=count)), 0.3 + 0.1 * np.sin(np.arange(1, count + 1))
    new = beta[:, None] * (0.9 * np.eye(count) + 0.1 / count)

    def r0(hop=0.5):
        return radius(new @ np.linalg.inv(0.1 * np.eye(count) - hop * hopping(count)))

    analysis = model.analyze()
    assert analysis.r0.value == pytest.approx(r0(), rel=1e-9)
    assert analysis.elasticities["beta"] == pytest.approx(1, abs=1e-5)
    assert analysis.elasticities["hop"] == pytest.approx((r0(0.5001) - r0(0.4999)) / 4e-4 / r0(), abs=1e-5)
    assert analysis.dfe.totals["S"] == pytest.approx(count)
    assert not analysis.dfe.stable
    assert model.analyze({"beta": 0.05}).dfe.stable


def test_a_small_model_has_formulas_and_endemic_states():
    model = compartc.loads("""
        index g = u, v
        param b[g] = [0.6, 0.2], gamma = 0.1
        compartments S[g] = 1, I[g]
        S[a] -> I[a] @ b[a] * sum(I) / 2
        I[a] -> S[a] @ gamma
        claim R0 = sum(b) / 2 / gamma
        erratum R0 = 2 * b[v] / gamma
        claim dfe(S) = 2 * dfe(S[u]) within 1e-9
        claim elasticity(b) = 1 within 1e-6
    """)
    analysis, values = model.analyze(), {sympy.Symbol("b[u]"): 0.9, sympy.Symbol("b[v]"): 0.3, "gamma": 0.2}
    assert float(analysis.r0.formula.subs(values)) == pytest.approx(3)
    (endemic,) = analysis.endemic
    assert endemic.totals["I"] == pytest.approx(
        model.simulate({"I": 0.1, "S": 0.9}, until=2000)["I"][-1].sum()
    )
    assert all(verdict.passed for verdict in model.verify())


@pytest.mark.parametrize("count", [2, 50])
def test_the_analysis_applies_timed_events_to_their_strata(count):
    model = compartc.loads(
        f"""
        index g = 1..{count}
        param b[a in g] = 1 / a
        compartments S[g] = 1, I[g]
        S[a] -> I[a] @ b[a] * I[a]
        I[a] -> @ 0.1
        at 10 * a: b[a] = 0.01
    """.replace("at 10 * a:", "param day[a in g] = 10 * a\nat day[a]:")
    )
    assert [model.analyze(at=t).r0.value for t in (5, 15)] == pytest.approx([10, 5])


def test_r0_of_the_shipped_examples():
    assert compartc.load("age_seir").analyze().r0.value == pytest.approx(0.15 * radius(handwritten.CONTACTS))
    module = module_of(compartc.load("regions"))
    expected = radius(
        np.diag(handwritten.REGION_BETA) @ np.linalg.inv(np.eye(5) / 7 - handwritten.MOVEMENT.T)
    )
    assert module.r0(module.parameters()) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("line", "code", "marked"),
    [
        ("param p[age] = [1, 2, 3]", "E213", "[1, 2, 3]"),
        ("param p[age, age] = [[1, 2], [3]]", "E213", "[3]"),
        ("S[a] -> @ S[b]", "E214", "b]"),
        ("S[a] -> @ X[a]", "E214", "a]\0"),
        ("S[a] -> @ sum(S[r] for r in town)", "E214", "r] for"),
        ("S -> @ 1", "E214", "S ->"),
        ("S[a, b] -> @ 1", "E214", "S[a, b]"),
    ],
)
def test_errors_stand_at_their_cause(line, code, marked):
    found = diagnostics(f"index age = young, old\nindex town = n, s\ncompartments S[age], X[town]\n{line}")[0]
    assert (found.code, found.place.line, found.place.column) == (code, 4, f"{line}\0".index(marked) + 1)


@pytest.mark.parametrize(
    "text",
    [
        "1,2\n3,4",
        ",young,old\nyoung,1,2\nold,3,4",
        "age,old,young\nold,4,3\nyoung,2,1",
        '"","V1","V2"\n"1",1,2\n"2",3,4',
    ],
)
def test_grids(tmp_path, text):
    (tmp_path / "c.csv").write_text(text)
    spec = 'index age = young, old\nparam C[age, age] = read("c.csv")\ncompartments S[age]'
    assert compartc.loads(spec, folder=tmp_path).parameters["C"].tolist() == [[1, 2], [3, 4]]


def test_a_label_that_is_not_in_the_index_is_marked_in_the_file(tmp_path):
    (tmp_path / "p.csv").write_text("age,n\nyoung,1\nolde,2\n")
    (found,) = diagnostics(
        'index age = young, old\ncompartments S[age] = read("p.csv", "n")', folder=tmp_path
    )
    assert (found.place.file.endswith("p.csv"), found.place.line) == (True, 3)
    assert "`old`" in found.hint


@pytest.mark.parametrize(
    "values",
    [
        {"pop": [1, 2]},
        {"pop[baby]": 1},
        {"C[child]": 1},
        {"beta[child]": 1},
        {"pop": [1, np.nan, 2]},
        {"C": [[1], [1, 2]]},
    ],
)
def test_bad_values_for_arrays(values):
    assert failure_of(compartc.loads(AGES).simulate, values).code == "E504"


def test_setting_strata_from_the_command_line(cli):
    sets = ["--set", "pop=[100, 200, 300]", "--set", "pop[senior]=7", "--set", "H[child]=2"]
    document = json.loads(cli("run", "age_seir", *sets, "--until", "1", "--json")[1])
    assert document["parameters"]["pop"] == [100, 200, 7]
    assert [document["columns"][x][0] for x in ("S[senior]", "H[child]", "H[adult]")] == [7, 2, 0]


def test_plots_total_over_strata_unless_asked():
    run = compartc.loads(AGES).simulate()
    (line,) = run.plot("I").lines
    assert_allclose(line.get_ydata(), run["I"].sum(axis=1))
    assert [line.get_label() for line in run.plot("I", strata=True).lines] == [
        "I[child]",
        "I[adult]",
        "I[senior]",
    ]


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"town,n\n", "no rows"),
        (b"town,n\na,1\nb,2\nTotal,3\n", "twice"),
        (b"town;n\na;900.000\n", "could mean 900000"),
        ("town,n\nКиїв,1\n".encode("cp1251"), "encoding"),
    ],
)
def test_files_that_would_be_misread_are_refused(tmp_path, data, cause):
    (tmp_path / "t.csv").write_bytes(data)
    spec = 'index town = read("t.csv", "town")\ncompartments S[town] = read("t.csv", "n")'
    assert cause in diagnostics(spec, folder=tmp_path)[0].message


@pytest.mark.parametrize("clock", ["time 0 to 2", "time 0 to 2 discrete"])
def test_an_event_reads_the_arrays_as_they_were_before_it(clock):
    run = compartc.loads(f"""
        {clock}
        index g = x, y
        compartments S[g] = 100, V[g], X[g] = [1, 2], Z[g] = [3, 4]
        at 1: S[a] -> V[a] : S[a]
        at 1: X[a] = Z[a]; Z[a] = X[a]
    """).simulate(backend="numpy")
    assert [run[name][-1].tolist() for name in "SVXZ"] == [[0, 0], [100, 100], [3, 4], [1, 2]]


@pytest.mark.parametrize("count", [12, 120, 210])
def test_r0_where_infection_moves_mostly_one_way(count):
    model = compartc.loads(f"""
        index s = 1..{count}
        param own = 1, up = 1, down = 1
        compartments S[s] = 1, I[s]
        infected I
        let force[k in s] = own * I[k] + up * I[k - 1] + down * I[k + 1]
        S[k] -> I[k] @ force[k]
        I[k] -> @ 0.1
    """)
    module = module_of(model)
    for own, up, down in [(0.05, 0.05, 0.01), (0.3, 0.15, 0), (0, 0.3, 0), (0.1, 0.2, 0.2)]:
        expected = 10 * (own + 2 * np.sqrt(up * down) * np.cos(np.pi / (count + 1)))
        assert module.r0(module.parameters(own=own, up=up, down=down)) == pytest.approx(expected, rel=1e-8)


def test_an_equation_that_mixes_infection_and_progression_gets_its_r0():
    model = compartc.loads("""
        index s = 1..3
        compartments S = 1, I[s]
        infected I
        dS/dt = -0.3 * S * sum(I)
        dI[k]/dt = (if k == first then 0.3 * S * sum(I) else 0.3 * I[k - 1]) - 0.3 * I[k]
    """)
    assert model.analyze().r0.value == pytest.approx(3)


def test_a_variable_and_a_parameter_of_one_name_are_not_confused():
    assert diagnostics("index s = 1..3\nparam k = 3\ncompartments W[k in s] = k")[0].code == "E214"


def test_a_wrong_label_among_numbers_is_noticed(tmp_path):
    (tmp_path / "f.csv").write_text("stage,v\n4,30\n1,10\n2,20\n")
    (found,) = diagnostics('index s = 1..3\ncompartments W[s] = read("f.csv", "v")', folder=tmp_path)
    assert found.place.line == 2
