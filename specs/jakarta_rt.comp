# An SEIR model for following Rt in Jakarta's daily cases (jakarta_2020.csv, from corona.jakarta.go.id):
#   compartc fit jakarta_rt jakarta_2020.csv --varying beta --plot rt.png
#   compartc forecast jakarta_rt jakarta_2020.csv --varying beta --ahead 14 --backtest
# It is from no paper. The two periods make a generation time of 5.5 days, and Rt depends on that choice.
# Cases are taken as infections at onset, so Rt lags by the delay of reporting, and more testing looks like more spread.
model jakarta_rt "COVID-19 in Jakarta: SEIR, for following Rt"
time 0 to 300 from 2020-02-29

compartments S = N - 2 * I0, E = I0, I = I0, R

param N = 10_915_000 "population"
param I0 = 10 "exposed, and infectious, at the start"
param beta = 0.5 in [0, 5] "transmission rate"
param sigma = 1 / 3 "1 / latent period"
param gamma = 1 / 2.5 "recovery rate"
param k = 10 "dispersion of the counts"

S -> E : beta * S * I / N
E -> I @ sigma  as onset
I -> R @ gamma

observe infected ~ negbin(incidence(onset), k)
prior I0 ~ lognormal(10, 2)
prior k ~ lognormal(10, 1.5)
prior beta ~ lognormal(0.8, 0.7)

claim R0 = beta / gamma
