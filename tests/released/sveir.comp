# Saragih, Jaharuddin and Nugrahani, "Sensitivity Analysis of the SVEIR Model on the Spread of
# Covid-19 Disease in Indonesia", eq. 1. Values are from its table 2, column R0 > 1, unless noted.
model sveir "COVID-19 in Indonesia: SVEIR with two infectious classes"
time 0 to 300                                       # chosen here

compartments S = 0.993, V = 0.762, E = 0.052, I1 = 0.036, I2 = 0.125, R = 0     # section 3.2
infected E, I1, I2

param Lambda = 0.01755 "birth rate"
param mu = 0.006567 "natural death rate"
param mu1 = 0.0002211 in [0, 0.1] "death rate from the disease"
param alpha1 = 0.0104 in [0, 0.1] "contact rate, without symptoms"
param alpha2 = 0.07305 in [0, 0.2] "contact rate, with symptoms"    # table 4; table 2 rounds it to 0.0731
param omega1 = 0.00047 "contact rate of the vaccinated, without symptoms"
param omega2 = 0.00334 "contact rate of the vaccinated, with symptoms"
param nu = 0.0002 in [0, 0.05] "vaccination rate"
param beta = 0.4 in [0.1, 1] "onset with symptoms"
param rho = 0.0285 "onset without symptoms"
param gamma1 = 0.075 "recovery without symptoms"
param gamma2 = 0.036 "rate at which carriers are reported"
param delta = 0.9629 "loss of immunity"                             # printed as a capital delta

# The paper gives no values for these two. Their sum, 0.091, reproduces its tables 3 and 4, and is all
# that R0 depends on. The split is assumed, and trajectories do depend on it.
param theta1 = 0.09 "recovery with symptoms"
param theta2 = 0.001 "return to S after a wrong diagnosis"

-> S : Lambda
S -> V @ nu
S -> E @ alpha1 * I1 + alpha2 * I2  as infection
V -> E @ omega1 * I1 + omega2 * I2  as breakthrough
E -> I1 @ rho
E -> I2 @ beta
I1 -> I2 @ gamma2
I1 -> R @ gamma1
I2 -> R @ theta1
I2 -> S @ theta2
R -> S @ delta
I1, I2 -> @ mu1
S, V, E, I1, I2, R -> @ mu

scenario fewer_contacts: alpha2 = 0.051135          # table 4, where it is printed as 0.05113
scenario fewest_contacts: alpha2 = 0.02922          # table 4
scenario high_mortality: mu1 = 0.087                # table 2, column R0 < 1

let k1 = beta + mu + rho
let k2 = gamma1 + gamma2 + mu + mu1
let k3 = theta1 + theta2 + mu + mu1

claim dfe(S) = Lambda / (nu + mu) "section 3.1"
claim dfe(V) = nu * Lambda / (mu * (nu + mu)) "section 3.1"
claim R0 = Lambda * (k2 * beta * (alpha2 * mu + nu * omega2) +
    rho * (k3 * alpha1 * mu + alpha2 * gamma2 * mu + k3 * nu * omega1 + nu * gamma2 * omega2)) /
    (k1 * k2 * k3 * mu * (nu + mu)) "section 3.1"

# The cubic of theorem 1. The paper does not define R01 and R02: these are the two direct routes.
let R01 = beta * (alpha2 * dfe(S) + omega2 * dfe(V)) / (k1 * k3)
let R02 = rho * (alpha1 * dfe(S) + omega1 * dfe(V)) / (k1 * k2)
let c1 = k1 + k2 + k3
let c2 = k1 * k2 * (1 - R02) + k1 * k3 * (1 - R01) + k2 * k3
let c3 = k1 * k2 * k3 * (1 - R0)
let root = growth_rate()
claim root^3 + c1 * root^2 + c2 * root = -c3 "theorem 1"
claim growth_rate() > 0 "theorem 1"
claim growth_rate() < 0 under fewest_contacts "theorem 1"

claim not backward() "theorem 2"
claim growth_rate(1) < 0 "theorem 2"
claim critical(alpha2) = 0.0394324 within 5e-8 "computed"

claim R0 = 1.83757 within 5e-6 "table 4"
claim R0 = 1.29157 within 5e-6 under fewer_contacts "table 4"
claim R0 = 0.74556 within 5e-6 under fewest_contacts "table 4"
claim R0 < 1 under high_mortality "table 2"
claim R0 = 0.96555 within 5e-6 under high_mortality "computed"

claim elasticity(alpha1) = 0.008163 within 1e-6 "table 3"
claim elasticity(alpha2) = 0.990446 within 1e-6 "table 3"
claim elasticity(nu) = -0.028165 within 1e-6 "table 3"
claim elasticity(beta) = 0.051288 within 1e-6 "table 3"
claim elasticity(gamma1) = -0.018664 within 1e-6 "table 3"
claim elasticity(gamma2) = 0.012179 within 1e-6 "table 3"
claim elasticity(omega1) = 0.000011 within 1e-6 "table 3"
claim elasticity(omega2) = 0.001379 within 1e-6 "table 3"
