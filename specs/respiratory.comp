# Weekly hospital admissions with a respiratory virus, in any places:
#   compartc forecast respiratory FILE --ahead 28
# FILE has the columns date, location and value. Put a places.csv with location and population beside it.
# respiratory_simulated.csv is one run of this spec, in made-up places.
#
# The model is made to forecast. Its estimates are not biology: a short immunity only lets a wave end itself.
model respiratory "Weekly admissions with a respiratory virus, in many places"
time 0 to 1281 step 7 from 2021-07-03

index location = read("places.csv", "location", "zeros=keep")
param N[location] = read("places.csv", "population") in [1, 1e10] "people"

param beta = 0.34 in [0, 1] "transmission rate at the typical prevalence"
param gamma = 1/3 "recovery rate"
param waning = 0.03 in [0, 0.5] "rate at which immunity is lost"
param typical = 0.001 "typical prevalence"
param imported = 6e-7 "prevalence that visitors add"
param mixing = 0.985 "below 1, rare infections spread a little more easily"
param admitted = 0.003 in [0, 0.2] "share of infections that are admitted"
param sd_local = 0.06 in [0, 1], sd_shared = 0.04 in [0, 1], sd_reports = 0.03 in [0, 0.3]
param k = 400 in [1, 1e6] "dispersion of the counts"

# Transmission wanders in each place and in all together, and comes back. So does the share that is admitted.
noise local[location] ~ ou(sd_local, 10)
noise shared ~ ou(sd_shared, 14)
noise slow ~ ou(0.04, 60)
noise reports ~ ou(sd_reports, 5)

# The sizes of the season and of the holidays start at 0, are learnt from the data, and fade over years.
noise winter ~ ou(0.05, 1500)
noise spring ~ ou(0.05, 1500)
noise holidays ~ ou(0.1, 1500)
let angle = 2 * pi * (t - 2022-01-01) / 365.25
let new_year = -6 * sin(angle) * exp(34 * (cos(angle) - 1))  # up in the weeks before, and down in those after
let season = winter * cos(angle) + spring * sin(angle) + holidays * new_year

compartments S[p in location] = (1 - typical) * N[p], I[p in location] = typical * N[p]
infected I

let met[p in location] = typical * ((I[p] / N[p] + imported) / typical)^mixing
let force[p in location] = beta * exp(season + slow + shared + local[p]) * met[p]
let severe = admitted * exp(reports)

S[p] -> I[p] @ severe * force[p]  as admission
S[p] -> I[p] @ (1 - severe) * force[p]
I[p] -> @ gamma
-> S[p] : waning * (N[p] - S[p] - I[p])

output admissions[p in location] = incidence(admission[p])
observe value[p] ~ negbin(admissions[p], k)

prior beta ~ lognormal(0.34, 0.03)
prior waning ~ lognormal(0.03, 0.5)
prior admitted ~ lognormal(0.003, 0.7)
prior sd_local ~ lognormal(0.06, 0.7)
prior sd_shared ~ lognormal(0.04, 0.7)
prior sd_reports ~ lognormal(0.03, 0.7)
prior k ~ lognormal(400, 1.4)

claim R0 = mixing * (imported / typical)^(mixing - 1) * beta / gamma within 0.1% "with the noise at its mean"
