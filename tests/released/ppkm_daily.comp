# Yong, Hoseana and Owen, "A design of governmental policies for the eradication of COVID-19 in
# Jakarta using an SIR-type mathematical model", Commun. Math. Biol. Neurosci. 2022:26.
# This is its eq. 1, the daily difference equation; ppkm has the differential equations.
# Run on for some 200 days with the values below, it drives S negative, and warns of that.
model ppkm_daily "COVID-19 in Jakarta: the daily difference equation of ppkm"
time 0 to 30 step 1 discrete from 2021-08-07            # section 2 (ii)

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
claim endemic(I, 2) = 10112.89 within 0.005 "computed"
claim growth_rate(2) > 0 "computed: a daily step overshoots the point that is stable in ppkm"
