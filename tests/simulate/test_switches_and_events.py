import numpy as np
import pytest
import scipy.special
from numpy.testing import assert_allclose
from support import failure_of, states_of

import compartc

# One compartment for each way of writing a short pulse, with the area under it.
PULSES = {
    "if t >= 200 and t < 200.5 then 2 else 0": 1,
    "if 200 < t <= 200 + width then 2 else 0": 1,
    "if abs(t - 100) < width / 2 then 2 else 0": 1,
    "max(0, 1 - abs(t - 50) / width)": 0.5,
    "if mod(t - 3, 100) < width then 1 else 0": 2,
    "if floor(2 * t) == 301 then 2 else 0": 1,
    "if ceil(-t / width) == -20 then 2 else 0": 1,
    "2 * (since > 0) * (since < width)": 1,
    "switched": 1,
}
CURVED_PULSES = {
    "if (t - 300)^2 < 1 / 16 then 2 else 0": 1,
    "if cos(2 * pi * (t - 180) / 365) > cos(2 * pi * 0.25 / 365) then 2 else 0": 1,
    "exp(-((t - 222.2) / 0.1)^2)": 0.1 * np.sqrt(np.pi),
}


def pulse_model(pulses):
    return compartc.loads(
        "time 0 to 365\nparam width = 0.5, switched = 0\nlet since = t - 123\n"
        "at 77: switched = 2\nat 77 + width: switched = 0\n"
        + "".join(f"compartments X{i}\n-> X{i} : {rate}\n" for i, rate in enumerate(pulses))
    )


@pytest.mark.parametrize("pulses", [PULSES, CURVED_PULSES], ids=["straight", "curved"])
def test_a_short_pulse_in_a_year_at_rest_is_not_missed(backend, pulses):
    model = pulse_model(pulses)
    assert_allclose(
        states_of(model, model.simulate(step=365, backend=backend))[-1], list(pulses.values()), rtol=1e-7
    )


@pytest.mark.parametrize("rate", [*PULSES, *CURVED_PULSES])
def test_each_pulse_is_found_with_no_others_to_help(rate):
    run = pulse_model([rate]).simulate(step=365, backend="numpy")
    assert run["X0"][-1] == pytest.approx((PULSES | CURVED_PULSES)[rate], rel=1e-7)


EVENTS = """
time 0 to 20
compartments S = 5, V, X, Tank = 1, Root = 4, Wave, Crest, A = 1, B = 2, Pile = 100, Taken, Count
param rate = 1, double = 2 * rate, fill = 1, crossed = 0, began = 0, release = 1e9, late = 0
let speed = 3 * rate

S -> V : if S > 0 then 1 else 0
Root -> : if Root > 0 then sqrt(Root) else 0
-> X : speed
at 10: rate = 2

-> Tank : fill
when Tank >= 4: fill = -1; Count = Count + 1
when Tank <= 1 and t > 0: fill = 1

-> Wave : 10 - t
-> Crest : if Wave > 49.9999 then 1 else 0

at 5: A = B; B = A
at 5: A = 10 * A
at 2.5 every 5: Pile -> Taken : Pile / 2
when X == 4.5: crossed = t; release = t + 2
at release: late = t
when A > 0: began = began + 1

output twice = double, at_crossing = crossed, at_release = late, starts = began
"""


@pytest.fixture
def run(backend):
    return compartc.loads(EVENTS).simulate(step=0.5, backend=backend)


def test_a_flow_stops_when_its_source_is_empty(run):
    assert_allclose(run["S"], np.maximum(5 - run.t, 0), atol=1e-12)
    assert_allclose(run["Root"], np.maximum(2 - run.t / 2, 0) ** 2, atol=1e-8)
    assert [found.code for found in run.warnings] == ["W406"]  # of the tank


def test_lets_and_defaults_follow_a_parameter_that_an_event_changes(run):
    assert_allclose(run["X"], 3 * run.t + 3 * np.maximum(run.t - 10, 0), atol=1e-10)
    assert_allclose(run["twice"], np.where(run.t < 10, 2, 4))


def test_a_parameter_that_was_set_does_not_follow(backend):
    assert set(compartc.loads(EVENTS).simulate({"double": 2}, backend=backend)["twice"]) == {2}


def test_when_fires_each_time_its_condition_turns_true(run):
    assert_allclose(run["Tank"], 4 - np.abs(run.t % 6 - 3), atol=1e-9)
    assert run["Count"][-1] == 3
    assert set(run["starts"]) == {1}


def test_a_brief_crossing_inside_one_step_is_found(run):
    assert run["Crest"][-1] == pytest.approx(2 * np.sqrt(2e-4), rel=1e-6)


def test_actions_use_the_values_before_and_events_keep_file_order(run):
    assert (run["A"][9], run["B"][9], run["A"][10], run["B"][10]) == (1, 2, 20, 1)


def test_repeated_moves_show_in_the_row_at_their_time(run):
    assert_allclose(run["Pile"], 100 / 2 ** np.floor((run.t + 2.5) / 5))
    assert_allclose(run["Pile"] + run["Taken"], 100)


def test_equality_fires_at_a_crossing_and_events_can_schedule_others(run):
    assert (run["at_crossing"][-1], run["at_release"][-1]) == pytest.approx((1.5, 3.5))


def test_results_do_not_depend_on_the_output_grid(backend):
    model = compartc.loads(EVENTS)
    fine = states_of(model, model.simulate(step=0.1, backend=backend))
    assert (states_of(model, model.simulate(step=2, backend=backend)) == fine[::20]).all()
    assert (states_of(model, model.simulate(times=[7.3, 20], backend=backend)) == fine[[73, 200]]).all()


def test_event_times_that_differ_from_rows_only_by_rounding():
    run = compartc.loads("time 0 to 3 step 0.1\ncompartments X\nat 0.1 every 0.1: X = X + 1").simulate()
    assert run["X"].tolist() == list(range(31))
    assert run.t[3] == 0.3


def test_an_output_reads_a_condition_as_written():
    run = compartc.loads("time 0 to 2\ncompartments X\noutput a = t > 1, b = t >= 1\n-> X : a + b").simulate()
    assert (run["a"].tolist(), run["b"].tolist()) == ([0, 0, 1], [0, 1, 1])
    assert run["X"][-1] == pytest.approx(2)


def test_a_rate_can_read_a_running_total():
    run = compartc.loads("""
        compartments S = 100, V
        S -> V @ if cumulative(doses) < 30 then 0.1 else 0  as doses
        output daily = incidence(doses)
    """).simulate()
    assert_allclose(run["V"], np.minimum(100 - 100 * np.exp(-0.1 * run.t), 30), atol=1e-6)
    assert_allclose(run["daily"], np.diff(run["V"], prepend=0), atol=1e-9)


@pytest.mark.parametrize(
    ("lines", "params", "code", "words"),
    [
        ("when X > 0: X = -1\nwhen X < 0: X = 1", {}, "E403", "fires without end at t = 0"),
        ("-> X : 1\nwhen X > 2: X = 2", {}, "E403", "at t = 1"),
        ("at 3: X = 1 / (a - 1)", {}, "E401", "`at 3` gives a value that is not finite"),
        ("at 3 every a: X = 0", {"a": 0}, "E405", "has no valid time"),
        ("time 0 to 9 discrete\nat a: X = 0", {"a": 2.5}, "E405", "falls between two steps at t = 2.5"),
        ("compartments Y = 1 / a", {"a": 0}, "E401", "initial value of `Y`"),
        ("compartments U\ndX/dt = U\ndU/dt = -1\nwhen X < 0: U = -U / 2", {}, "E403", "`X < 0`"),
    ],
)
def test_events_that_cannot_go_on(lines, params, code, words):
    found = failure_of(compartc.loads(f"compartments X = 1\nparam a = 1\n{lines}").simulate, params)
    assert found.code == code
    assert words in found.message


def test_an_event_that_overdraws_is_named():
    run = compartc.loads("compartments S = 1, V\nat 3: S -> V : 5").simulate()
    assert run.warnings[0].message == "`S` goes negative at t = 3, through the event `at 3`"


def test_discrete_time(backend, tmp_path):
    (tmp_path / "rain.csv").write_text("t,rain\n0,0\n0.5,3\n")
    model = compartc.loads(
        """
        time 0 to 1 step 0.1 discrete
        compartments X = 1, Y
        param r = 1
        input rain = read("rain.csv", "rain")
        -> X : r * X as growth
        -> Y : (if t > 0.3 then 10 else 0) + rain
        at 0.7: r = 0
        when X > 1.25: X = 1
        output grown = incidence(growth)
        """,
        folder=tmp_path,
    )
    run = model.simulate(backend=backend)
    assert_allclose(run["X"], [1, 1.1, 1.21] * 2 + [1] + [1.1] * 4)
    assert_allclose(run["Y"], [0, 0, 0, 0, 0, 1, 2.3, 3.6, 4.9, 6.2, 7.5])
    thinned = model.simulate(step=0.5, backend=backend)
    assert (thinned["X"] == run["X"][::5]).all()
    assert_allclose(thinned["grown"], [0, run["grown"][1:6].sum(), run["grown"][6:].sum()])
    for options in ({"step": 0.25}, {"until": 0.55}, {"times": [0.05]}, {"rtol": 1e-3}, {"method": "stiff"}):
        assert failure_of(model.simulate, **options).code == "E505"


def test_inputs_and_dates(backend, tmp_path):
    (tmp_path / "beds.csv").write_text("date,beds\n2020-03-06,4\n2020-03-03,1\n2020-03-04,NA\n2020-03-07,0\n")
    run = compartc.loads(
        """
        time 0 to 2020-03-11 from 2020-03-01
        compartments A, B, C
        input stepped = read("beds.csv", "beds")
        input joined = read("beds.csv", "beds") linear
        -> A : stepped
        -> B : joined
        -> C : if joined > 3 and t < 2020-03-09 then 1 else 0
        output a = stepped, b = joined
        """,
        folder=tmp_path,
    ).simulate(backend=backend)
    assert run["a"].tolist() == [1, 1, 1, 1, 1, 4, 0, 0, 0, 0, 0]
    assert run["b"].tolist() == [1, 1, 1, 2, 3, 4, 0, 0, 0, 0, 0]
    assert_allclose([run[name][-1] for name in "ABC"], [9, 11.5, 1.25])
    assert str(run["date"][-1]) == "2020-03-11"


@pytest.mark.parametrize(
    ("lines", "expected"),
    [
        ("time 0 to 3650\nwhen sin(2 * pi * t / 7) > 0.99: X = X + 1", 522),
        ("time 0 to 500\n-> X : exp(50 * (cos(2 * π * (t - 0.5)) - 1))", 500 * scipy.special.i0e(50)),
        ("time 0 to 1000\ncompartments C\n-> C : 1\n-> X : max(0, 1 - abs(C - 500.3))", 1),
        ("time 0 to 10 step 0.1 discrete\nwhen mod(t, 0.2) == 0: X = X + 1", 51),
        ("time 0 to 10 step 0.1 discrete\nwhen mod(t, 1) == 0.3: X = X + 1", 10),
        ("time 0 to 10 step 0.1 discrete\n-> X : mod(t, 1) < 0.3", 3),
        ("time 0 to 1 step 0.1 discrete\n-> X : floor(t / 0.1)", 4.5),
        ("time 0 to 1 step 0.1 discrete\nparam a = 0.1, b = 0.2\n-> X : t < a + b", 0.3),
    ],
)
def test_waves_corners_and_decimal_times(lines, expected):
    run = compartc.loads(f"compartments X\n{lines}").simulate(backend="numpy")
    assert run["X"][-1] == pytest.approx(expected, rel=1e-6)


def test_the_start_and_the_row_before_a_strict_time():
    text = "time 0 to 6\ncompartments X = 5\nparam a = 0, b = 0, c = 0\n-> X : 1\noutput a, b, c\n"
    run = compartc.loads(
        text + "when X > 1: a = 1\nwhen X > 1 after start: b = 1\nwhen t > 5: c = 1"
    ).simulate(backend="numpy")
    assert (run["a"].min(), run["b"].max(), list(run["c"][-2:])) == (1, 0, [0, 1])
