"""Slopes, gradients and R0 where a compartment or a whole group is empty."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import compartc
from equations.comparison import short_module

# Each rate, and its slopes at S = 1000 and I = R = 0 as each of the three rises.
KINKS = {
    "b * S * max(I, 0) / 1000": [0, 0.3, 0],
    "b * S * max(0, I) / 1000": [0, 0.3, 0],
    "b * S * abs(I) / 1000": [0, 0.3, 0],
    "abs(-b * I)": [0, 0.3, 0],
    "min(I, 0) + min(0, R)": [0, 0, 0],
    "max(-b * I, 0) + min(0, -R)": [0, 0, -1],
    "min(S, cap) + max(cap - S, 0)": [0, 0, 0],
    "max(0, force)": [0, 0.3, 0],
    "min(max(I, 0), cap)": [0, 1, 0],
    "min(2 * I, b * S)": [0, 2, 0],
    "sum(max(0, k * I) for k in a)": [0, 1, 0],
}
# No one side serves all the columns of these.
CORNERS = {
    "min(2 * I, b * R)": [0, 0, 0],
    "max(2 * I, b * R, 0)": [0, 2, 0.3],
    "abs(I - 2 * R)": [0, 1, 2],
    "max(I - R, 0)": [0, 1, 0],
}


@pytest.fixture(params=["numpy", "jax"])
def backend(request):
    if request.param == "jax":
        request.getfixturevalue("jax")
    return request.param


def with_rates(rates, backend):
    """Return a module in which the states after S, I and R have these rates, with such a state and `p`."""
    lines = [
        "index a = 0..1\ncompartments S = 1000, I, R\nparam b = 0.3, cap = 1000",
        "let force = b * S * I / (S + I + R)\nlet crowding = b * (cap / I)",
        *(f"compartments X{k}\n-> X{k} : {rate}" for k, rate in enumerate(rates)),
    ]
    module = short_module(compartc.loads("\n".join(lines)), backend)
    p = module.parameters()
    return module, module.initial_state(p), p


def test_at_a_kink_each_column_has_the_slope_as_its_state_rises(backend):
    module, y, p = with_rates(KINKS | CORNERS, backend)
    assert_allclose(module.jacobian(0.0, y, p)[3:, :3], list((KINKS | CORNERS).values()), atol=1e-14)


def test_jax_takes_the_side_of_a_kink_that_a_rising_state_enters(jax):
    module, y, p = with_rates(KINKS, "jax")
    for mode in (jax.jacfwd, jax.jacrev):
        assert_allclose(jax.jit(mode(module.rhs, 1))(0.0, y, p)[3:, :3], list(KINKS.values()), atol=1e-14)


# Each rate, and its slope by b where I and R are 0.
THROUGH_INFINITY = {
    "b * min(1, cap / I)": 1,
    "b * min(1, crowding)": 1,
    "b + exp(-1 / I)": 1,
    "b + exp(-b * (1 / I))": 1,
    "b + 1 / (1 + (b / I)^2)": 1,
    "b + 1 / (1 + cap * (b / I)^4)": 1,
    "b + 1 / (1 + (cap / I)^b)": 1,
    "b + S / (1 / R + 1)": 1,
    "b + S / b / (1 + cap / R)": 1,
    "b + 1 / (1 + b * I^-2)": 1,
    "b + 2^(-b / I)": 1,
    "b + exp(b * log(I))": 1,
    "b * tanh(crowding / (1 + b))": 1,
    "b * atan(cap / I)": np.pi / 2,
}


def test_a_rate_that_divides_by_an_empty_compartment_has_a_gradient(jax):
    module, y, p = with_rates(THROUGH_INFINITY, "jax")
    expected = [[slope, 0] for slope in THROUGH_INFINITY.values()]
    for mode in (jax.jacfwd, jax.jacrev):
        slopes = jax.jit(mode(module.rhs, (1, 2)))
        by_state, by_parameters = slopes(0.0, y, p)
        assert np.isfinite(by_state).all()
        assert_allclose(by_parameters[3:], expected, atol=1e-14)
        # Here the quotients are finite, but their slopes overflow.
        assert all(np.isfinite(x).all() for x in slopes(0.0, y + 1e-200, p))


def test_a_gradient_passes_through_a_run_that_starts_with_empty_beds(jax):
    diffrax = pytest.importorskip("diffrax")
    text = "compartments I = 100, H\nparam a = 0.1, beds = 20\nI -> H @ a\nH -> @ 0.2 * min(1, beds / H)"
    module = short_module(compartc.loads(text), "jax")

    def traced(beds):
        p = module.parameters(beds=beds)
        term, steps = diffrax.ODETerm(module.rhs), diffrax.PIDController(rtol=1e-10, atol=1e-10)
        y0 = module.initial_state(p)
        return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 20, 0.1, y0, p, stepsize_controller=steps).ys[
            0, 1
        ]

    def by_hand(beds):
        def rhs(t, h):
            return 10 * np.exp(-0.1 * t) - 0.2 * np.minimum(h, beds)

        return solve_ivp(rhs, (0, 20), [0.0], rtol=1e-12, atol=1e-12).y[0, -1]

    # The solver controls the error of the state, and not that of its slope across the kink.
    assert jax.grad(traced)(20.0) == pytest.approx((by_hand(20.001) - by_hand(19.999)) / 0.002, rel=1e-3)


GROUPS = """
index a = 1..3
param C[a, a] = [[2, 1, 0], [1, 2, 1], [0, 1, 3]], q = 0.1, g = 0.1, n[a] = [100, 200, 300]
compartments S[i in a] = n[i], I[a]
S[i] -> I[i] @ q * sum(C[i, k] * I[k] / (S[k] + I[k]) for k in a)
I[i] -> @ g
"""


def test_r0_leaves_out_an_empty_group(backend):
    module = short_module(compartc.loads(GROUPS), backend)
    assert module.r0(module.parameters(n=[0, 200, 300])) == pytest.approx((5 + 5**0.5) / 2)
    # The contacts within the empty group would dominate.
    assert module.r0(module.parameters(n=[100, 200, 0], C=np.diag([1, 2, 9]))) == pytest.approx(2)


@pytest.mark.filterwarnings("ignore:.*encountered in:RuntimeWarning")
def test_a_formula_that_divides_by_zero_is_nan_with_a_warning(backend):
    module = short_module(compartc.loads(GROUPS), backend)
    with pytest.warns(RuntimeWarning, match="does not hold"):
        assert np.isnan(module.r0(module.parameters(g=0)))


def test_r0_has_a_gradient_with_an_empty_group(jax):
    module = short_module(compartc.loads(GROUPS), "jax")
    slope = jax.grad(lambda q: module.r0(module.parameters(q=q, n=[0, 200, 300])))(0.1)
    assert slope == pytest.approx(5 * (5 + 5**0.5))


def test_r0_has_a_gradient_where_two_groups_tie(jax):
    text = """
    index a = 1..2
    compartments S[a] = 999, I[a] = 1
    param q = 0.1, C[a, a] = [[3, 1], [1, 2]]
    S[i] -> I[i] @ q * sum(C[i, k] * I[k] for k in a) / 1000
    I[i] -> @ 0.1
    """
    module = short_module(compartc.loads(text), "jax")
    assert jax.grad(lambda q: module.r0(module.parameters(q=q, C=[[3, 0], [0, 3]])))(0.1) == pytest.approx(30)
