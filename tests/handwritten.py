"""The shipped models' equations, written out from their sources without compartc."""

import itertools

import numpy as np
from scipy.integrate import solve_ivp


def solve(rhs, y0, times, switches=(), method="DOP853"):
    """`rhs(y, piece)`, where `piece` counts the switches that have passed."""
    times, y, rows = np.asarray(times, float), np.array(y0, float), []
    for piece, (start, end) in enumerate(itertools.pairwise([times[0], *switches, times[-1]])):
        solution = solve_ivp(
            lambda t, y, piece=piece: rhs(y, piece),
            (start, end),
            y,
            method,
            dense_output=True,
            rtol=1e-13,
            atol=1e-40,
            first_step=1e-6,
            max_step=2.0,
        )
        y = solution.y[:, -1]
        rows.extend(solution.sol(times[(times >= start) & (times < end)]).T)
    return np.array([*rows, y])


def sir(times, beta=0.3, gamma=0.1, n=1000, y0=(999, 1, 0)):
    def rhs(y, _):
        s, i, _ = y
        return [-beta * s * i / n, beta * s * i / n - gamma * i, gamma * i]

    return solve(rhs, y0, times)


def school(times):
    return sir(times, beta=1.9, gamma=0.5, n=763, y0=(762, 1, 0))


def seir(times, beta=0.5):
    n, sigma, gamma, mu = 1e6, 1 / 5, 1 / 7, 1 / (70 * 365)

    def rhs(y, _):
        s, e, i, r = y
        return [
            mu * n - beta * s * i / n - mu * s,
            beta * s * i / n - (sigma + mu) * e,
            sigma * e - (gamma + mu) * i,
            gamma * i - mu * r,
        ]

    return solve(rhs, [n - 10, 0, 10, 0], times)


def jakarta_sir(times, s0=2997):
    return sir(times, 0.07913350836, 0.02265323939, 3000, (s0, 3, 0))


def jakarta_seirdv(times, rate=0.01):
    beta, gamma, delta, alpha, mu = 0.07913350836, 0.02265323939, 1 / 7, 0.01013392178, 0.00625

    def rhs(y, piece):
        s, e, i, r, _, _ = y
        v = rate * piece
        return [
            mu - s * (beta * i + mu + v),
            beta * s * i - e * (mu + delta),
            delta * e - i * (mu + gamma + alpha),
            gamma * i - mu * r - v * r,
            alpha * i,
            v * s + v * r,
        ]

    return solve(rhs, [0.99, 0, 0.01, 0, 0, 0], times, [337])


def jakarta_rt(times):
    n = 10_915_000

    def rhs(y, _):
        s, e, i, _ = y
        return [-0.5 * s * i / n, 0.5 * s * i / n - e / 3, e / 3 - i / 2.5, i / 2.5]

    return solve(rhs, [n - 20, 10, 10, 0], times)


def jakarta_wave(times):
    return jakarta_sir(times)


def jakarta_quarantine(times, strictness=0.7):
    beta, gamma, delta, alpha, mu = 0.07913350836, 0.02265323939, 1 / 7, 0.01013392178, 0.00625

    def rhs(_, y, closed, v):
        s, e, i, r, _, _ = y
        new = beta * (1 - strictness * closed) * s * i
        falls = [new - (mu + delta) * e, delta * e - (mu + gamma + alpha) * i, gamma * i - (mu + v) * r]
        return [mu - new - (mu + v) * s, *falls, alpha * i, v * (s + r)]

    def threshold(_, y, closed, v):
        return y[2] - (0.025 if closed else 0.05)

    threshold.terminal, t, y, closed, rows = True, 0, [0.99, 0, 0.01, 0, 0, 0], 0, {}
    while t < times[-1]:
        options = {"args": (closed, 0.01 * (t >= 337)), "events": threshold, "dense_output": True}
        part = solve_ivp(
            rhs, (t, 337 if t < 337 else times[-1]), y, "DOP853", rtol=1e-12, atol=1e-20, **options
        )
        rows |= {time: part.sol(time) for time in times if t <= time <= part.t[-1] and time not in rows}
        t, y, closed = part.t[-1], part.y[:, -1], closed ^ part.status
    return np.array(list(rows.values()))


def sveir(times, a2=0.07305, mu1=0.0002211):
    birth, mu, a1, w1, w2, nu = 0.01755, 0.006567, 0.0104, 0.00047, 0.00334, 0.0002
    beta, rho, g1, g2, delta, th1, th2 = 0.4, 0.0285, 0.075, 0.036, 0.9629, 0.09, 0.001

    def rhs(y, _):
        s, v, e, i1, i2, r = y
        return [
            birth + delta * r + th2 * i2 - a1 * s * i1 - a2 * s * i2 - nu * s - mu * s,
            nu * s - w1 * v * i1 - w2 * v * i2 - mu * v,
            a1 * s * i1 + a2 * s * i2 + w1 * v * i1 + w2 * v * i2 - (beta + rho + mu) * e,
            rho * e - (g1 + g2 + mu + mu1) * i1,
            beta * e + g2 * i1 - (th1 + th2 + mu + mu1) * i2,
            g1 * i1 + th1 * i2 - (delta + mu) * r,
        ]

    return solve(rhs, [0.993, 0.762, 0.052, 0.036, 0.125, 0], times)


def sv1v2eir(times, alpha=10):
    n, births, mu1, mu2, w1, w2 = 1e6, 40, 4e-5, 0.002, 0.006, 0.004
    beta, rho, q, delta, theta = 0.05, 0.2, 0.8, 0.2, 0.1

    def rhs(y, _):
        s, v1, v2, e, i, r = y
        force = alpha * beta * i / n
        return [
            births - (w1 + w2 + mu1) * s,
            w1 * s - (mu1 + rho * force) * v1,
            w2 * s - (mu1 + q * force) * v2,
            (rho * v1 + q * v2) * force - (mu1 + mu2 + delta) * e,
            delta * e - (mu1 + mu2 + theta) * i,
            ((1 - rho) * v1 + (1 - q) * v2) * force + theta * i - mu1 * r,
        ]

    return solve(rhs, [1e4, 590_000, 399_900, 0, 100, 0], times)


PPKM_START = (9_652_496, 12_799, 802_334)


def ppkm_rates(y, beta=0.03, alpha=0.1, rho=0.2):
    s, i, r = y
    entry, mu, extra, gamma = 607.6997968, 0.0000421496, 0.06, 0.35
    incidence, recovery = beta * s * i / (1 + gamma * s), alpha * i / (1 + rho * i)
    return np.array([entry - mu * s - incidence, incidence - (mu + extra) * i - recovery, recovery - mu * r])


def ppkm(times, beta=0.03):
    return solve(lambda y, _: ppkm_rates(y, beta), PPKM_START, times, method="LSODA")


def ppkm_daily(times, beta=0.03):
    rows = [np.array(PPKM_START, float)]
    for _ in times[1:]:
        rows.append(rows[-1] + ppkm_rates(rows[-1], beta))
    return np.array(rows)


def psbb(times, later=0.6, beta=1.4e-6, mu=3.78e-5, s0=71_000, sr0=8_706_600):
    entry, alpha, c, sigma, eta, omega, gamma, nu, d = 403, 0.14, 0.005, 0.05, 0.86, 0.82, 0.08, 0.21, 0.086

    def rhs(y, piece):
        s, sr, o, p, i, r = y
        leak = 1 - (later if piece else 0.6)
        return [
            entry - alpha * s - beta * s * i - mu * s - c * s,
            alpha * s - beta * leak * sr * i - mu * sr,
            c * s - (mu + sigma + omega) * o,
            beta * s * i + beta * leak * sr * i - (mu + gamma + eta) * p,
            gamma * p + sigma * o - (mu + nu + d) * i,
            eta * p + nu * i + omega * o - mu * r,
        ]

    return solve(rhs, [s0, sr0, 0, 0, 3, 0], times, [39])


def host_vector(times, a=0.3):
    h, m, b, c, gamma, omega, sigma, mu = 1e4, 2e4, 0.3, 0.4, 1 / 7, 1 / 365, 0.1, 1 / 14

    def rhs(y, _):
        sh, ih, rh, sv, ev, iv = y
        to_host, to_vector = a * b * sh * iv / h, a * c * sv * ih / h
        return [
            omega * rh - to_host,
            to_host - gamma * ih,
            gamma * ih - omega * rh,
            mu * m - to_vector - mu * sv,
            to_vector - (sigma + mu) * ev,
            sigma * ev - mu * iv,
        ]

    return solve(rhs, [h - 10, 10, 0, m, 0, 0], times)


CONTACTS = np.array([[10.0, 6, 1], [2, 9, 1], [1, 3, 3]])


def age_seir(times, school=1.0):
    pop, severity, contacts = np.array([2e4, 6e4, 2e4]), np.array([0.002, 0.02, 0.15]), CONTACTS.copy()
    contacts[0, 0] *= school

    def rhs(y, _):
        s, e, i, h = y[:3], y[3:12].reshape(3, 3), y[12:15], y[15:18]
        new = 0.03 * s * (contacts @ (i / pop))
        stages = np.column_stack([new, 0.75 * e[:, :2]]) - 0.75 * e
        ill = [0.75 * e[:, 2] - 0.2 * i, 0.2 * severity * i - 0.1 * h, 0.2 * (1 - severity) * i + 0.1 * h]
        return np.concatenate([-new, stages.ravel(), *ill])

    return solve(rhs, [2e4, 6e4 - 10, 2e4, *[0] * 10, 10, *[0] * 7], times)


REGION_BETA = np.array([0.36, 0.32, 0.26, 0.22, 0.24])
TRAVEL = 1e-4 * np.array(
    [[0, 35, 8, 2, 0], [90, 0, 6, 0, 1.5], [60, 17.5, 0, 10, 0], [30, 0, 20, 0, 0], [0, 35, 0, 0, 0]]
)
MOVEMENT = TRAVEL - np.diag(TRAVEL.sum(axis=1))


def regions(times, strictness=0.4):
    def rhs(_, y):
        s, i, _ = state = y.reshape(3, 5)
        new = REGION_BETA * (1 - strictness * locked) * s * i / state.sum(axis=0)
        return (np.array([-new, new - i / 7, i / 7]) + state @ MOVEMENT).ravel()

    def alarm(_, y):
        return np.where(locked, -1, y[5:10] / y.reshape(3, 5).sum(axis=0) - 0.02).max()

    alarm.terminal = True
    locked, t, rows = np.zeros(5), 0.0, []
    y = np.array([9e5, 3.5e5 - 5, 1.2e5, 6e4, 1.5e4, 0, 5, *[0] * 8])
    while t < times[-1]:
        options = {"dense_output": True, "events": alarm, "rtol": 1e-13, "atol": 1e-30, "first_step": 1e-6}
        solution = solve_ivp(rhs, (t, times[-1]), y, "DOP853", **options)
        rows.extend(solution.sol(x) for x in times[(times >= t) & (times < solution.t[-1])])
        t, y = solution.t[-1], solution.y[:, -1]
        locked[np.where(locked, -1, y[5:10] / y.reshape(3, 5).sum(axis=0)).argmax()] = 1
    return np.array([*rows, y])


def respiratory(times):
    """With all noise at its mean."""
    n = np.array([9.2e6, 4.1e6, 2.6e6, 1.3e6, 6.4e5])

    def rhs(y, _):
        s, i = y.reshape(2, 5)
        new = 0.34 * s * 0.001 * ((i / n + 6e-7) / 0.001) ** 0.985
        return np.concatenate([0.03 * (n - s - i) - new, new - i / 3])

    return solve(rhs, [*0.999 * n, *0.001 * n], times)


# For each shipped spec and each of its scenarios, the arguments of its function above.
SCENARIOS = {
    "age_seir": {None: {}, "closed": {"school": 0.25}},
    "regions": {None: {}, "no_lockdown": {"strictness": 0}},
    "respiratory": {None: {}},
    "school": {None: {}},
    "sir": {None: {}, "distancing": {"beta": 0.15}},
    "seir": {None: {}, "distancing": {"beta": 0.25}},
    "host_vector": {None: {}, "bed_nets": {"a": 0.12}},
    "jakarta_sir": {None: {}, "listing": {"s0": 3000}},
    "jakarta_seirdv": {None: {}}
    | {
        name: {"rate": rate}
        for name, rate in {
            "none": 0,
            "v0_1": 0.001,
            "v0_5": 0.005,
            "v1": 0.01,
            "v5": 0.05,
            "v10": 0.1,
        }.items()
    },
    "jakarta_wave": {None: {}},
    "jakarta_rt": {None: {}},
    "jakarta_quarantine": {None: {}, "none": {"strictness": 0}},
    "sveir": {
        None: {},
        "fewer_contacts": {"a2": 0.051135},
        "fewest_contacts": {"a2": 0.02922},
        "high_mortality": {"mu1": 0.087},
    },
    "sv1v2eir": {None: {}, "below_threshold": {"alpha": 3}},
    "ppkm": {None: {}, "low_incidence": {"beta": 0.015}},
    "ppkm_daily": {None: {}, "low_incidence": {"beta": 0.015}},
    "psbb": {
        None: {},
        "weak": {"later": 0.65},
        "psbb": {"later": 0.662},
        "strict": {"later": 0.68},
        "printed": {"beta": 1.4e-5, "mu": 3.78e-4},
    },
}
