# Asmaidi and A'yun, "Analysis of stability Covid19 spread mathematical model Type SV1V2EIR regarding
# both vaccinated and not vaccinated human population", system 1, as printed.
#
# The paper gives no values. All of those below are illustrative.
model sv1v2eir "COVID-19 with vaccinated and unvaccinated classes: SV1V2EIR"
time 0 to 1000

compartments S = 10_000, V1 = 590_000, V2 = 399_900, E = 0, I = 100, R = 0
infected E, I

param N = 1_000_000 "population"
param gamma = 40 "births a day"
param mu1 = 4e-5 "natural death rate"
param mu2 = 0.002 "death rate from the disease"
param omega1 = 0.006 in [0, 0.1] "rate of joining the vaccinated"
param omega2 = 0.004 in [0, 0.1] "rate of joining the unvaccinated"
param alpha = 10 in [0, 30] "contacts a day"
param beta = 0.05 in [0, 0.2] "chance of transmission at a contact"
param rho = 0.2 in [0, 1] "share of the vaccinated whom a contact exposes"
param q = 0.8 in [0, 1] "share of the unvaccinated whom a contact exposes"
param delta = 0.2 "1 / latent period"
param theta = 0.1 "recovery rate"

dS/dt = gamma - (omega1 + omega2 + mu1) * S
dV1/dt = omega1 * S - (mu1 + rho * alpha * beta * I / N) * V1
dV2/dt = omega2 * S - (mu1 + q * alpha * beta * I / N) * V2
dE/dt = (rho * V1 + q * V2) * alpha * beta * I / N - (mu1 + mu2 + delta) * E
dI/dt = delta * E - (mu1 + mu2 + theta) * I
# No compartment loses the first term, so it creates people. `compartc check` warns of it (W204).
dR/dt = ((1 - rho) * V1 + (1 - q) * V2) * alpha * beta * I / N + theta * I - mu1 * R

scenario below_threshold: alpha = 3

# The paper's results are in shares of N.
let A = omega1 + omega2 + mu1
let B = mu1 + mu2 + delta
let H = mu1 + mu2 + theta
let exposure = alpha * beta * gamma * delta * (rho * omega1 + q * omega2)

claim dfe(S) / N = gamma / (A * N) "section C.1.1"
claim dfe(V1) / N = gamma * omega1 / (A * N * mu1) "section C.1.1"
claim dfe(V2) / N = gamma * omega2 / (A * N * mu1) "section C.1.1"

let spread = sqrt((H - B)^2 + 4 * exposure / (A * N * mu1))
claim growth_rate() = (-(B + H) + spread) / 2 "section E, the fifth eigenvalue"
claim eigenvalue(2) = -mu1 "section E, the first"
claim eigenvalue(3) = -mu1 "section E, the second"
claim eigenvalue(5) = -A "section E, the third"
claim eigenvalue(6) = (-(B + H) - spread) / 2 "section E, the fourth"

# The paper counts E -> I as a new infection too, which makes its R0 the square root of the usual one.
claim R0 = exposure / (N * mu1 * A * B * H) "computed"
claim sqrt(R0) = sqrt(exposure / (A * N * mu1 * H * B)) "section D: the spectral radius of its matrix G"
erratum sqrt(R0) = sqrt(
    (alpha * beta * delta * A * q * gamma * omega2 + (mu2 + omega2 + omega1) * rho * gamma * omega1) /
    (N * mu1 * B * H * A * (mu2 + omega2 + omega1))) "section D: it misplaces alpha beta delta, and has mu2 for mu1"

# The quadratic whose discriminant stands in section C.1.2.
let force = alpha * beta * endemic(I) / N
let M = A * B * H * N
claim M * q * rho * force^2 + (M * mu1 * (q + rho) - q * rho * alpha * beta * gamma * delta * (omega1 + omega2)) * force =
    mu1 * (exposure - M * mu1) "section C.1.2"
claim growth_rate(1) < 0 "section E: the endemic point is stable"
