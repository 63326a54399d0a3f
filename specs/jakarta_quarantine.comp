# The quarantine that "Mathematical Modelling, Simulation, and Optimal Vaccination Rate For The COVID-19 Virus
# in Jakarta" proposes in its conclusion, on its SEIRDV model (jakarta_seirdv). It gives no values for one, so
# the thresholds and the strictness are illustrative.
model jakarta_quarantine "COVID-19 in Jakarta: a quarantine that thresholds switch on and off"
time 0 to 700 from 2020-03-01

compartments S = 0.99, E, I = 0.01, R, D, V
infected E, I

param beta = 0.07913350836, gamma = 0.02265323939, delta = 1/7, alpha = 0.01013392178
param mu = 0.00625, eta = 0.00625
param v = 0.01 in [0, 0.1] "share vaccinated a day, after day 337"

param trigger = 0.05 in [0.011, 0.15] "prevalence that starts it"
param release = 0.5 in [0.1, 0.9] "share of that which ends it"
param strictness = 0.7 in [0, 1] "share of contacts that it stops"
param closed = 0

-> S : mu
S -> E : beta * (1 - strictness * closed) * S * I  as infection
E -> I @ delta
I -> R @ gamma
I -> D @ alpha
let vaccination = if t > 337 then v else 0
S, R -> V @ vaccination
S, E, I, R -> @ eta

when I > trigger: closed = 1
when I < release * trigger: closed = 0

output quarantine = closed
let days_closed = integral(closed)

scenario none: strictness = 0

claim final(D) = 0.379502 within 5e-7 under none "as jakarta_seirdv"
claim peak(I) < 1.1 * trigger "it flattens the curve"
