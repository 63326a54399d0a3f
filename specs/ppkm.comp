# Yong, Hoseana and Owen, "A design of governmental policies for the eradication of COVID-19 in
# Jakarta using an SIR-type mathematical model", Commun. Math. Biol. Neurosci. 2022:26.
# These are the differential equations of its section 1; ppkm_daily has its difference equation.
model ppkm "COVID-19 in Jakarta: SIR with saturated incidence and recovery"
time 0 to 365 from 2021-08-07                           # section 2 (ii); the end is chosen here

compartments S = 9_652_496, I = 12_799, R = 802_334     # section 2 (iii)
infected I

param lambda = 607.6997968 "entry rate"                 # eq. 2, which divides by 65 * 265 where mu has 365
param mu = 0.0000421496 "death rate"                    # eq. 2
param mu' = 0.06 "added death rate from the disease"    # eq. 2
param gamma = 0.35 in [0, 1] "cautiousness of the susceptible"      # eq. 2

# The paper takes these three afresh each day, from data that it does not print. They are illustrative.
param alpha = 0.1 in [0, 1] "recovery rate"
param beta = 0.03 in [0, 1] "incidence rate"
param rho = 0.2 in [0, 1] "bed occupancy"

dS/dt = lambda - mu * S - beta * S * I / (1 + gamma * S)
dI/dt = -mu * I - mu' * I + beta * S * I / (1 + gamma * S) - alpha * I / (1 + rho * I)
dR/dt = -mu * R + alpha * I / (1 + rho * I)

# Its effective number (eq. 3), and its rule (section 3). Level 2 stands for 2 or lower.
let N = S + I + R
output Reff = R0 * S / N
output level = 2 + (Reff > 0.4) + (rho > 0.2)

scenario low_incidence: beta = 0.015                    # illustrative: the epidemic dies out

claim R0 = beta * lambda / ((mu + gamma * lambda) * (mu + mu' + alpha)) "eq. 3, without its factor S / N"

# With the illustrative values.
claim R0 = 0.535573 within 5e-7 "computed"
claim critical(beta) = 0.0560148 within 5e-8 "computed"
claim backward() "computed"
claim endemic(I, 1) = 14.47638 within 5e-6 "computed"
claim endemic(I, 2) = 10112.89 within 0.005 "computed"
claim growth_rate(1) > 0 "computed"
claim growth_rate(2) < 0 "computed"
