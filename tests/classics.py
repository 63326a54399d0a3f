"""Classic models that compartc does not ship, with R0 as the literature gives it, in SymPy's syntax."""

from typing import NamedTuple


class Classic(NamedTuple):
    spec: str
    r0: str


CLASSICS = {
    # van den Driessche and Watmough (2002), section 4.1
    "treatment and relapse": Classic(
        """
        compartments S = 900, E, I = 1, T
        infected E, I
        param b = 10, d = 0.01, beta1 = 0.8, beta2 = 0.3, nu = 0.05, r1 = 0.1, r2 = 0.4, p = 0.2
        let N = S + E + I + T
        dS/dt = b - d * S - beta1 * S * I / N
        dE/dt = beta1 * S * I / N + beta2 * T * I / N - (d + nu + r1) * E + p * r2 * I
        dI/dt = nu * E - (d + r2) * I
        dT/dt = -d * T + r1 * E + (1 - p) * r2 * I - beta2 * T * I / N
        """,
        "beta1 * nu / ((d + nu + r1) * (d + r2) - nu * p * r2)",
    ),
    # The same, section 4.3
    "staged progression": Classic(
        """
        compartments S = 100, I1 = 1, I2, I3, A
        param b = 2, d = 0.02, beta1 = 0.5, beta2 = 0.05, beta3 = 0.2, nu1 = 1, nu2 = 0.1, nu3 = 0.4
        let N = S + I1 + I2 + I3
        -> S : b
        S -> I1 @ (beta1 * I1 + beta2 * I2 + beta3 * I3) / N
        I1 -> I2 @ nu1
        I2 -> I3 @ nu2
        I3 -> A @ nu3
        S, I1, I2, I3 -> @ d
        """,
        "beta1 / (nu1 + d) + beta2 * nu1 / ((nu1 + d) * (nu2 + d))"
        " + beta3 * nu1 * nu2 / ((nu1 + d) * (nu2 + d) * (nu3 + d))",
    ),
    # The same, section 4.5
    "host and vector": Classic(
        """
        compartments S = 1, I = 0.01, M = 1, V
        infected I, V
        param b = 0.01, c = 0.1, beta_s = 0.3, beta_m = 0.2, g = 0.1
        dI/dt = beta_s * S * V - (b + g) * I
        dV/dt = beta_m * M * I - c * V
        dS/dt = b - b * S + g * I - beta_s * S * V
        dM/dt = c - c * M - beta_m * M * I
        """,
        "sqrt(beta_s * beta_m / (c * (b + g)))",
    ),
    # The same, section 4.4
    "two strains": Classic(
        """
        compartments S = 1, I1 = 0.01, I2 = 0.01
        param b = 0.05, beta1 = 0.3, beta2 = 0.5, g1 = 0.1, g2 = 0.15, nu = 0.4
        dI1/dt = beta1 * I1 * S - (b + g1) * I1 + nu * I1 * I2
        dI2/dt = beta2 * I2 * S - (b + g2) * I2 - nu * I1 * I2
        dS/dt = b - b * S + g1 * I1 + g2 * I2 - (beta1 * I1 + beta2 * I2) * S
        """,
        "Max(beta1 / (b + g1), beta2 / (b + g2))",
    ),
    # Tien and Earn (2010)
    "water-borne": Classic(
        """
        compartments S = N, I = 1, W, R
        infected I, W
        param N = 1000, mu = 0.001, bI = 0.0002, bW = 0.0001, g = 0.25, alpha = 0.5, xi = 0.1
        -> S : mu * N
        S -> I @ bW * W + bI * I
        I -> R @ g
        -> W : alpha * I
        W -> @ xi
        S, I, R -> @ mu
        """,
        "N * (bI + bW * alpha / xi) / (g + mu)",
    ),
    # Nowak and Bangham (1996), with the loss of the virions that enter cells
    "within-host": Classic(
        """
        compartments V = 1, T = 1e6, Y
        infected Y, V
        param s = 1e5, d = 0.1, beta = 2e-7, a = 0.5, k = 100, u = 5
        dV/dt = k * Y - u * V - beta * T * V
        dT/dt = s - d * T - beta * T * V
        dY/dt = beta * T * V - a * Y
        """,
        "beta * s * k / (a * (d * u + beta * s))",
    ),
    "logistic host": Classic(
        """
        compartments S, I = 1
        param r = 0.5, K = 1000, mu = 0.1, beta = 0.002, alpha = 0.3
        dS/dt = r * S * (1 - (S + I) / K) - mu * S - beta * S * I
        dI/dt = beta * S * I - (mu + alpha) * I
        """,
        "beta * K * (1 - mu / r) / (mu + alpha)",
    ),
    # After Legrand et al. (2007)
    "Ebola with funerals": Classic(
        """
        compartments S = N - 5, E, I = 3, H, F, R = 2
        param N = 2e5, bI = 0.08, bH = 0.11, bF = 1.1, alpha = 1/7, gh = 0.2, gi = 0.1, gf = 0.5
        param gd = 0.25, th = 0.67, d1 = 0.8, d2 = 0.7
        S -> E @ (bI * I + bH * H + bF * F) / N
        E -> I @ alpha
        I -> H @ gh * th
        I -> F @ gi * (1 - th) * d1
        I -> R @ gi * (1 - th) * (1 - d1)
        H -> F @ gd * d2
        H -> R @ gd * (1 - d2)
        F -> R @ gf
        """,
        "(bI + gh * th * bH / gd + bF / gf * (gh * th * d2 + gi * (1 - th) * d1))"
        " / (gh * th + gi * (1 - th))",
    ),
    # Kribs-Zaleta and Velasco-Hernández (2000)
    "leaky vaccine": Classic(
        """
        compartments S = 990, I = 10, V
        param beta = 3, c = 1, mu = 0.01, phi = 0.5, theta = 0.02, sigma = 0.2
        let N = S + I + V
        -> S : mu * N
        S -> I @ beta * I / N
        V -> I @ sigma * beta * I / N
        S -> V @ phi
        V -> S @ theta
        I -> S @ c
        S, I, V -> @ mu
        """,
        "beta / (mu + c) * (mu + theta + sigma * phi) / (mu + theta + phi)",
    ),
    # After Blower et al. (1995)
    "a split at infection": Classic(
        """
        compartments S = 1000, L, T = 1
        infected L, T
        param Pi = 20, mu = 0.02, beta = 0.002, p = 0.05, v = 0.003, muT = 0.14
        dS/dt = Pi - beta * S * T - mu * S
        dL/dt = (1 - p) * beta * S * T - (v + mu) * L
        dT/dt = p * beta * S * T + v * L - (mu + muT) * T
        """,
        "beta * Pi / mu / (mu + muT) * (p + (1 - p) * v / (v + mu))",
    ),
    "vertical transmission": Classic(
        """
        compartments S = 0.9, I = 0.1, R
        infected I
        param b = 0.02, q = 0.4, beta = 0.3, g = 0.1
        -> S : b * (S + R + (1 - q) * I)
        -> I : q * b * I
        S -> I : beta * S * I
        I -> R @ g
        S, I, R -> @ b
        """,
        "(beta + q * b) / (g + b)",
    ),
    "Ross and Macdonald": Classic(
        """
        compartments x = 0.01, y
        param m = 10, a = 0.3, b = 0.2, c = 0.5, r = 0.02, g = 0.1
        dx/dt = m * a * b * y * (1 - x) - r * x
        dy/dt = a * c * x * (1 - y) - g * y
        """,
        "sqrt(m * a**2 * b * c / (r * g))",
    ),
    "two groups": Classic(
        """
        compartments S1 = N1 - 1, I1 = 1, S2 = N2, I2
        param N1 = 200, N2 = 800, b11 = 0.01, b12 = 0.0001, b21 = 0.0003, b22 = 0.001, g = 1
        S1 -> I1 @ b11 * I1 + b12 * I2
        S2 -> I2 @ b21 * I1 + b22 * I2
        I1 -> S1 @ g
        I2 -> S2 @ g
        """,
        "(b11 * N1 + b22 * N2 + sqrt((b11 * N1 - b22 * N2)**2 + 4 * b12 * b21 * N1 * N2)) / (2 * g)",
    ),
    "two hosts, one vector": Classic(
        """
        compartments A = 100, IA = 0, B = 50, IB, M = 1000, IM
        param ba = 0.001, bb = 0.002, ca = 0.003, cb = 0.001, ga = 0.1, gb = 0.3, m = 0.2
        A -> IA @ ba * IM
        B -> IB @ bb * IM
        M -> IM @ ca * IA + cb * IB
        IA -> A @ ga
        IB -> B @ gb
        IM -> M @ m
        """,
        "sqrt(1000 / m * (100 * ba * ca / ga + 50 * bb * cb / gb))",
    ),
    "survival through a delay": Classic(
        """
        compartments S = 100, I = 1
        param L = 2, mu = 0.02, beta = 0.01, tau = 5, g = 0.2
        -> S : L
        S -> I : exp(-mu * tau) * S * (1 - exp(-beta * I))
        I -> @ g
        S, I -> @ mu
        """,
        "beta * L * exp(-mu * tau) / (mu * (g + mu))",
    ),
}


def dense_model(groups=10):
    """SIR groups that all infect each other, with saturated incidence and recovery."""
    lines = [
        "param mu = 0.01, h = 0.002",
        "let N = " + " + ".join(f"{x}{i}" for i in range(groups) for x in "SIR"),
    ]
    for i in range(groups):
        force = " + ".join(f"b{i}_{j} * I{j} / (1 + h * I{j})" for j in range(groups))
        lines += [
            f"compartments S{i} = 100, I{i} = 1, R{i}",
            "param "
            + ", ".join(f"b{i}_{j} = {0.3 + 0.07 * ((3 * i + 5 * j) % 11):.2f}" for j in range(groups)),
            f"param g{i} = {0.1 + 0.02 * i:.2f}",
            f"-> S{i} : {1 + i}",
            f"S{i} -> I{i} @ ({force}) / N",
            f"I{i} -> R{i} @ g{i} / (1 + h * I{i})",
            f"R{i} -> S{(i + 1) % groups} @ 0.02",
            f"S{i}, I{i}, R{i} -> @ mu",
        ]
    return "\n".join(lines)
