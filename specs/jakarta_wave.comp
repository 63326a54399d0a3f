# The SIR model of "Mathematical Modelling, Simulation, and Optimal Vaccination Rate For The COVID-19 Virus
# in Jakarta", tied to the daily cases in its appendix 1 (jakarta_2020.csv, from corona.jakarta.go.id):
#   compartc fit jakarta_wave jakarta_2020.csv --estimate beta,N,I0,k --until 2020-05-31
model jakarta_wave "COVID-19 in Jakarta: SIR, for fitting the first wave"
time 0 to 92 from 2020-02-29                # the first count is of the day that ends on 1 March

compartments S = N - I0, I = I0, R

param N = 3000 in [1000, 10_915_000] "people whom the wave can reach"   # the paper's first guess, section 2.2
param I0 = 3 in [0.1, 1000] "infectious at the start"
param beta = 0.07913350836 in [0, 1] "transmission rate"                # figure 2
param gamma = 0.02265323939 in [0.001, 1] "recovery rate"               # figure 2
param k = 5 in [0.1, 1000] "dispersion of the counts"                   # ours, as is the choice of negbin

S -> I : beta * S * I / N  as infection
I -> R @ gamma

observe infected ~ negbin(incidence(infection), k)

claim R0 = beta / gamma "eq. 18"
