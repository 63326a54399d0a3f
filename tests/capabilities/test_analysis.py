"""The analysis of each allowed cell, against the model written by hand in `reference.py`."""

import numpy as np
import pytest
from scipy import integrate, linalg, optimize

import compartc
from capabilities.cells import covers
from capabilities.models import build
from capabilities.reference import CUMULATIVE, END, STEP, E, I, R, S
from compartc.analysis.numeric.limit_cycles import LimitCycleBranch
from compartc.model.capabilities import TABLE, Cell, Feature, Operation


def measured(case, folder, *measures, **options):
    """Return the value of each summary."""
    sweep = case.model(folder).sweep(measures, {"u": [0]}, **case.arguments, **options)
    return [sweep[measure][0] for measure in measures]


# Values at which the endemic equilibrium lies above the threshold, so that it feels the treatment.
TREATED = {"cap": 0.005, "treatment": 0.1}


def slopes_at(reference, state):
    """Return the Jacobian of the rows S, I and R at the start, by central differences."""

    def rhs(flat):
        y = np.zeros_like(state)
        y[[S, I, R]] = flat.reshape(3, -1)
        return reference.rhs(0, y)[[S, I, R]].ravel()

    flat = state[[S, I, R]].ravel()
    return np.transpose([(rhs(flat + h) - rhs(flat - h)) / 2e-4 for h in 1e-4 * np.eye(len(flat))])


def endemic_state(reference):
    """Return the endemic equilibrium of the rates at the start, by solving for S and I."""

    def state_of(logs):
        y = np.zeros_like(reference.initial_state)
        y[[S, I]] = np.exp(logs).reshape(2, -1)
        y[R] = reference.rhs(0, y)[R] / reference.p.mu
        y[E] = reference.size - y.sum(axis=0)
        return y

    def residuals(logs):
        y = state_of(logs)
        return (reference.rhs(0, y)[[S, I]] / y[[S, I]]).ravel()

    solution = optimize.root(residuals, np.log(np.outer([0.45, 0.05], reference.size)).ravel(), tol=1e-12)
    assert np.abs(solution.fun).max() < 1e-10
    return state_of(solution.x)


@covers(Operation.R0, every=3)
def test_r0_is_that_of_the_start(features, tmp_path):
    case = build(features)
    expected = case.reference().r0()
    assert case.model(tmp_path).analyze(**case.arguments).r0.value == pytest.approx(expected, rel=1e-7)
    assert measured(case, tmp_path, "R0", "elasticity(gamma)") == pytest.approx([expected, -0.2 / 0.22])


@covers(Operation.R0_AT, every=3)
def test_r0_at_a_later_time(features, tmp_path):
    case = build(features)
    for time in (13, 21):
        expected = case.reference().r0(time)
        analysis = case.model(tmp_path).analyze(at=time, **case.arguments)
        assert analysis.r0.value == pytest.approx(expected, rel=1e-7)
        assert measured(case, tmp_path, "R0", at=time) == pytest.approx([expected], rel=1e-7)
    if case.has(Feature.TIME, Feature.PULSE):
        assert "W305" in [warning.code for warning in analysis.warnings]


@covers(Operation.EQUILIBRIA, every=5)
def test_the_endemic_equilibrium(features, tmp_path):
    case = build(features, values=TREATED)
    expected = endemic_state(case.reference()).sum(axis=1)
    computed = measured(case, tmp_path, "endemic(S)", "endemic(I)", "endemic(R)", "growth_rate(1)")
    assert computed[:3] == pytest.approx(expected[[S, I, R]], rel=1e-6)
    assert computed[3] < 0


@covers(Operation.EQUILIBRIA, every=5)
def test_a_warning_stands_beside_an_equilibrium_just_where_the_table_says_frozen(features, tmp_path):
    case = build(features)
    sweep = case.model(tmp_path).sweep("endemic(I)", {"u": [0]}, **case.arguments)
    is_frozen = any(TABLE[Operation.EQUILIBRIA, feature] is Cell.FROZEN for feature in features)
    assert any(warning.code == "W305" for warning in sweep.warnings) == is_frozen
    is_at_mean = any(TABLE[Operation.EQUILIBRIA, feature] is Cell.MEAN for feature in features)
    assert [warning.code for warning in sweep.warnings].count("W318") == is_at_mean


def test_a_list_of_equilibria_that_lacks_one_on_a_threshold_is_not_called_complete(tmp_path):
    model = build([Feature.THRESHOLD], values={"cap": 0.03}).model(tmp_path)
    assert model.simulate(until=1000, backend="numpy")["I"][-1] == pytest.approx(30)
    analysis = model.analyze()
    assert not analysis.endemic and not analysis.endemic_complete


@covers(Operation.EQUILIBRIA, every=5)
def test_the_growth_rate_solves_the_characteristic_equation(features, tmp_path):
    case = build(features)
    reference = case.reference()
    removal, lag = reference.p.gamma + reference.p.mu, reference.p.lag + reference.p.stay

    def excess(rate):
        change = np.expm1(rate * STEP) / STEP if reference.discrete else rate
        return change + removal - reference.r0() * removal * np.exp(-rate * lag)

    assert measured(case, tmp_path, "growth_rate()") == pytest.approx([optimize.brentq(excess, 0, 1)])


@covers(Operation.JACOBIAN, every=6)
def test_the_jacobian_at_the_endemic_equilibrium(features, tmp_path):
    case = build(features, values=TREATED)
    (endemic,) = case.model(tmp_path).analyze(**case.arguments).endemic
    expected = slopes_at(case.reference(), endemic_state(case.reference()))
    if case.has(Feature.DISCRETE):
        expected = np.eye(len(expected)) + STEP * expected
    # R appears in no rate but its own, so the analysis may leave it out.
    size = len(endemic.jacobian.names)
    assert np.array(endemic.jacobian.values) == pytest.approx(expected[:size, :size], abs=1e-6)


@covers(Operation.BIFURCATION, every=6)
def test_the_bifurcation_is_forward_where_r0_is_1(features, tmp_path):
    case = build(features)
    critical = case.defaults["beta"] / case.reference().r0()
    bifurcation = case.model(tmp_path).analyze(parameter="beta", **case.arguments).bifurcation
    assert bifurcation.critical_value == pytest.approx(critical, rel=1e-6)
    assert bifurcation.direction == "forward"


# The predator and prey of Rosenzweig and MacArthur (1963), with a Hopf point at K = 3, and each feature
# written so that it leaves the rates at the start as they are.
PREDATION = """
compartments S = 1, I = 1
infected I
param K = 2 in [0.5, 4], b = 1
let contact = b{factors}
{dynamics}
"""
FLOWS = "-> S : S * (1 - S / K)\nS -> I : contact * S * I / (1 + S) as infection\nI -> @ 0.5"
EQUATIONS = """dS/dt = S * (1 - S / K) - contact * S * I / (1 + S)
dI/dt = (contact * S * I / (1 + S) as infection) - 0.5 * I"""
IN_PREDATION = {
    Feature.OUTPUT_DELAY: ("", "output known = delay(I, 3)"),
    Feature.REPORTING_DELAY: ("", "output cases = delay(incidence(infection), gamma(mean=3, sd=1))"),
    Feature.THRESHOLD: (" * (if I > 1000 then 0.5 else 1)", ""),
    Feature.CUMULATIVE: (" / (1 + alarm * cumulative(infection))", "param alarm = 0"),
    Feature.STRATA: (" * sum(share)", "index age = young, old\nparam share[age] = 0.5"),
    Feature.EQUATIONS: ("", ""),
    Feature.TIME: (" * (1 + t / 100)", ""),
    Feature.INPUT: (" * mobility", 'input mobility = read("mobility.csv", "mobility")'),
    Feature.SCHEDULE: (" * policy", "param policy = 2"),
    Feature.TIMED_CHANGE: ("", "at 12: b = 0.5"),
    Feature.PULSE: ("", "at 5: S -> : S / 2"),
    Feature.WHEN: ("", "when I > 1.2: b = 0.5"),
    Feature.NOISE: (" * exp(drift)", "noise drift ~ ou(0.2, 5)"),
    Feature.WHITE_NOISE: ("", "noise shock ~ white(0.1)\ncompartments X\n-> X : shock * I"),
    Feature.GAMMA_NOISE: (" * burst", "noise burst ~ gamma(0.3)"),
}


@covers(Operation.CYCLES, every=0)
def test_the_cycles_from_a_hopf_point_are_those_that_runs_settle_on(features, tmp_path):
    (tmp_path / "mobility.csv").write_text("t,mobility\n0,1\n9,0.5\n")
    factors = "".join(IN_PREDATION[x][0] for x in features)
    dynamics = [
        EQUATIONS if Feature.EQUATIONS in features else FLOWS,
        *(IN_PREDATION[x][1] for x in features),
    ]
    model = compartc.loads(PREDATION.format(factors=factors, dynamics="\n".join(dynamics)), folder=tmp_path)
    schedule = {"t": [0, 9], "policy": [1, 0.5]} if Feature.SCHEDULE in features else None
    analysis = model.analyze(parameter="K", schedule=schedule)
    (hopf,) = analysis._analysis.special_points("Hopf")
    assert hopf.parameter == pytest.approx(3, rel=1e-5)
    *_, cycle = LimitCycleBranch(analysis._analysis.numerics, "K", hopf).within((0.5, 4))

    def rhs(_, y):
        eaten = y[0] * y[1] / (1 + y[0])
        return [y[0] * (1 - y[0] / cycle.parameter) - eaten, eaten - 0.5 * y[1]]

    times = np.linspace(500, 540, 4001)
    predators = integrate.solve_ivp(rhs, (0, 540), [1, 1], "DOP853", times, rtol=1e-9, atol=1e-12).y[1]
    assert cycle.is_stable and cycle.extent == pytest.approx((predators.min(), predators.max()), rel=2e-3)


@covers(Operation.PROOFS, every=8)
def test_proofs_agree_with_the_theory(features, tmp_path):
    """Below R0 = 1 all solutions die out, but only a model that does not change in time can show that."""
    case = build(features, values={"beta": 0.1})
    non_negative, bounded, stable = measured(
        case, tmp_path, "non_negative()", "bounded()", "globally_stable()"
    )
    if case.has(Feature.TIMED_CHANGE, Feature.WHEN, Feature.SCHEDULE):
        assert non_negative != 0 and bounded != 0
    else:
        assert (non_negative, bounded) == (1, 1)
    if case.features <= {Feature.EQUATIONS, Feature.OUTPUT_DELAY, Feature.REPORTING_DELAY}:
        assert stable == 1
    if case.has(Feature.TIME, Feature.PULSE, Feature.WHEN):
        assert np.isnan(stable)
    assert stable != 0
    # Above R0 = 1 it is false, and no feature may let it be proved.
    assert measured(build(features), tmp_path, "globally_stable()") != [1]


@covers(Operation.PERIODIC_R0, every=0)
def test_the_periodic_r0_makes_the_monodromy_neutral(features, tmp_path):
    """The seasons have the period 20. With pulses, S recovers towards its size between them."""
    case = build({*features, Feature.TIME})
    reference = case.reference()
    p = reference.p
    step = STEP if reference.discrete else 1 / 32
    recovery = (1 - p.mu * step) if reference.discrete else np.exp(-p.mu * step)
    kept = recovery ** (10 / step)
    deficit = p.coverage / (1 - (1 - p.coverage) * kept)  # of S just after a pulse, as a share of its size
    # What does not repeat is frozen at the start, but for an input: one period of that is used.
    seasonal = type(reference)(reference.features & {"TIME", "INPUT"}, reference.values)
    level = reference.contact(0) / seasonal.contact(0)

    def log_growth(divisor):
        monodromy = np.eye(len(reference.size))
        for t in np.arange(0, 20, step) + (0 if reference.discrete else step / 2):
            susceptible = reference.size * (1 - deficit * recovery ** ((t - 5) % 10 / step))
            new = level * seasonal.contact(t) * susceptible[:, None] * reference.mixing / reference.size
            rates = step * (new / divisor - (p.gamma + p.mu) * np.eye(len(new)))
            monodromy = (np.eye(len(new)) + rates if reference.discrete else linalg.expm(rates)) @ monodromy
        return np.log(np.abs(np.linalg.eigvals(monodromy)).max())

    expected = optimize.brentq(log_growth, 1, 5, xtol=1e-8)
    # The whole schedule rises and falls, and so would be refused as seasonal.
    schedule = {"t": [0, 7], "policy": [0.95, 1.2]} if case.has(Feature.SCHEDULE) else None
    sweep = case.model(tmp_path).sweep("periodic_R0(20)", {"u": [0]}, schedule=schedule)
    assert sweep["periodic_R0(20)"][0] == pytest.approx(expected, rel=1e-5)


@covers(Operation.FINAL_SIZE, every=4)
def test_the_final_size_is_that_of_the_rates_at_the_start(features, tmp_path):
    case = build(features, births=False, values={"treatment": 0.01})  # Too little to slide.
    final_size, herd_immunity = measured(case, tmp_path, "final_size()", "herd_immunity()")
    if case.has(Feature.TIME, Feature.PULSE):  # These repeat, so there is no one outbreak.
        assert np.isnan(final_size) and np.isnan(herd_immunity)
        return
    reference = case.reference()
    steady = reference.features & {"DISCRETE", "THRESHOLD", "STRATA"}
    frozen = type(reference)(steady, reference.values | {"beta": reference.contact(0)})
    end = type(frozen.run)(frozen, end=6 * END).state(6 * END)
    assert final_size == pytest.approx(end[CUMULATIVE].sum() / reference.initial_state[S].sum(), rel=1e-5)
    assert herd_immunity == pytest.approx(1 - 1 / reference.r0(), rel=1e-6)
    warnings = case.model(tmp_path).sweep("final_size()", {"u": [0]}, **case.arguments).warnings
    is_frozen = any(TABLE[Operation.FINAL_SIZE, feature] is Cell.FROZEN for feature in features)
    assert any(warning.code == "W305" for warning in warnings) == is_frozen


@pytest.mark.slow
def test_an_outbreak_that_slides_has_no_final_size_and_says_why(tmp_path):
    sweep = build([Feature.THRESHOLD], births=False).model(tmp_path).sweep("final_size()", {"u": [0]})
    assert np.isnan(sweep["final_size()"][0])
    assert "slides along `I > cap * N`" in sweep.warnings[0].message


def test_the_analysis_says_that_it_holds_a_running_total(tmp_path):
    """The alarm grows without end and the infection dies away, so the endemic state attracts nothing."""
    model = build([Feature.CUMULATIVE], more="output Rt").model(tmp_path)
    run = model.simulate(until=3000, backend="numpy")
    assert run["I"][-1] < 1e-3 and not run.warnings
    sweep = model.sweep(["endemic(I)", "globally_stable(1)"], {"u": [0]})
    assert np.isnan(sweep["globally_stable(1)"][0])
    assert any(x.code == "W305" and "`cumulative(infection)`" in x.message for x in sweep.warnings)


@covers(Operation.MINOR_OUTBREAK, every=4)
def test_the_chance_of_a_minor_outbreak_is_that_of_a_branching_process(features, tmp_path):
    case = build(features, values={"N": 250})
    (chance,) = measured(case, tmp_path, "minor_outbreak()")
    if case.has(Feature.TIME, Feature.PULSE):
        assert np.isnan(chance)
        return
    reference = case.reference()
    # The cases in each group (a row) that one case in each group (a column) causes.
    offspring = reference.contact(0) * reference.size[:, None] * reference.mixing / reference.size / 0.22
    extinction = np.zeros(len(offspring))
    for _ in range(500):
        extinction = 1 / (1 + (1 - extinction) @ offspring)
    assert chance == pytest.approx(np.prod(extinction ** reference.initial_state[I]), rel=1e-6)


@covers(Operation.VERIFY, every=6)
def test_verify_tells_true_claims_from_false(features, tmp_path):
    reference = build(features).reference()
    known, r0 = reference.run.known([17])[0], reference.r0()
    claims = [
        f"claim {measure} = {factor * value:.10f} within 0.01%"
        for factor in (1, 1.001)
        for measure, value in [("value(known, 17)", known), ("R0", r0)]
    ]
    verdicts = build(features, more="\n".join(claims)).model(tmp_path).verify()
    assert [verdict.outcome for verdict in verdicts] == ["holds", "holds", "refuted", "refuted"]
