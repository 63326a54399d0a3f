model regions "SIR in five regions, with travel and local lockdowns (synthetic data)"

# Every number here is synthetic: made up to show the language, and no estimate for any place.
time 0 to 300

index region = read("data/synthetic_regions.csv", "region")

param pop[region] = read("data/synthetic_regions.csv", "people") "people"
param travel[region, region] = read("data/synthetic_travel.csv") "daily rate of moving from (row) to (column)"
param beta[region] = [0.36, 0.32, 0.26, 0.22, 0.24] "transmission rate"
param gamma = 1/7 "recovery rate"
param alarm = 0.02 "prevalence at which a region locks down"
param strictness = 0.4 in [0, 1] "share of contacts that a lockdown stops"
param locked[region] = 0

compartments S[r in region] = pop[r], I[region], R[region]

let N[r in region] = S[r] + I[r] + R[r]

S[r] -> I[r] @ beta[r] * (1 - strictness * locked[r]) * I[r] / N[r]  as infection
I[r] -> R[r] @ gamma

S[r] -> S[q] @ travel[r, q]
I[r] -> I[q] @ travel[r, q]
R[r] -> R[q] @ travel[r, q]

at 0: S[port] -> I[port] : 5
when I[r] > alarm * N[r]: locked[r] = 1

output cases[r in region] = incidence(infection[r])

scenario no_lockdown: strictness = 0

claim R0 = 2.46839 within 0.00001 "travel takes it below the capital's own 2.52"
claim final(sum(N)) = sum(pop) within 0.01 "travel loses nobody"
