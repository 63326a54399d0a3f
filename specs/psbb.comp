# Adi and Ndii, "Modeling and Prediction of COVID-19 with a Large Scale Social Distancing", eqs 1-6.
# Values are those of its simulations (caption of figure 2), unless noted.
model psbb "COVID-19 in Jakarta under large-scale social restrictions (PSBB)"
time 0 to 300 from 2020-03-03               # the day of Jakarta's first three cases

# The paper prints no initial state. S and Sr were fitted to its first peak (27,300 on day 86), so only
# its second, under the scenario psbb, is an independent check.
compartments S = 71_000, Sr = 8_706_600, O, P, I = 3, R
infected O, P, I

param Lambda = 403 "recruitment"
param mu = 3.78e-5 "natural death rate"     # 1 / (72.4 * 365), as its text derives; listed as 3.78e-4
param beta = 1.4e-6 in [0, 2e-5] "transmission rate"    # listed as 1.4e-5; its results need a tenth of that
param alpha = 0.14 in [0.01, 0.4] "rate of coming under restrictions"
param c = 0.005 "rate of coming under monitoring"
param sigma = 0.05 "confirmation under monitoring"
param omega = 0.82 "recovery under monitoring"
param gamma = 0.08 "confirmation under surveillance"
param eta = 0.86 "recovery under surveillance"
param nu = 0.21 "recovery of confirmed cases"
param d = 0.086 "death rate of confirmed cases"
param p = 0.6 in [0, 1] "efficacy of restrictions"
param p_psbb = p in [0, 1] "efficacy from day 39, when PSBB began"

-> S : Lambda
S -> Sr @ alpha
S -> O @ c
S -> P : beta * S * I
Sr -> P : beta * (1 - p) * Sr * I
O -> I @ sigma
P -> I @ gamma
O -> R @ omega
P -> R @ eta
I -> R @ nu
I -> @ d  as deaths
S, Sr, O, P, I, R -> @ mu

at 39: p = p_psbb

# Figure 3. Its first scenario, no change, is the default.
scenario weak: p_psbb = 0.65
scenario psbb: p_psbb = 0.662
scenario strict: p_psbb = 0.68
scenario printed: beta = 1.4e-5, mu = 3.78e-4
