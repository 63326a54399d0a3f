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

claim R0 = beta * gamma * Lambda * (mu + (1 - p) * alpha) /
    (mu * (mu + gamma + eta) * (mu + nu + d) * (mu + alpha + c)) "eq. 7"
claim R0 = 1.658 within 0.0005 "before PSBB"
claim R0 = 1.40 within 0.005 under psbb at 39 "under PSBB"
claim R0 = 1.657825 within 5e-7 "computed"
claim R0 = 1.401035 within 5e-7 under psbb at 39 "computed"
erratum R0 = 1.658 within 0.0005 under printed "with beta and mu as they are listed"

claim dfe(S) = Lambda / (mu + alpha + c) "its point E0"
claim dfe(Sr) = alpha * Lambda / (mu * (mu + alpha + c)) "its point E0"
erratum c * dfe(S) = 0 "E0 as an equilibrium: this is dO/dt there"
claim total_bound() = Lambda / mu "theorem 2.1"

claim peak(I) = 27_300 within 50 "figure 2; the initial state was fitted to this"
claim peak_time(I) = 86 within 0.5 "figure 2; the initial state was fitted to this"
claim peak(I) = 9000 within 2% under psbb "figure 5"
claim peak_time(I) = 105 within 3 under psbb "figure 5"
claim peak(I) = 9035.3 within 0.05 under psbb "computed"
claim peak_time(I) = 102.1 within 0.05 under psbb "computed"
claim peak(I) = 12_030.4 within 0.05 under weak "computed"
claim peak_time(I) = 98.7 within 0.05 under weak "computed"
claim peak(I) = 5316.8 within 0.05 under strict "computed"
claim peak_time(I) = 104.7 within 0.05 under strict "computed"
claim value(I, 2020-11-30) < peak(I) / 100 under psbb "the end in late November; the threshold is ours"
