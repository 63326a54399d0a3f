# "Mathematical Modelling, Simulation, and Optimal Vaccination Rate For The COVID-19 Virus in
# Jakarta" (no author given), eq. 21 as its program has it (figure 16): shares of N = 1.
model jakarta_seirdv "COVID-19 in Jakarta: SEIRDV with vaccination"
time 0 to 700 from 2020-03-01                       # figure 10

compartments S = 0.99, E, I = 0.01, R, D, V         # figure 14
infected E, I

param beta = 0.07913350836 in [0, 1] "transmission rate"        # figure 9, as are the next five
param gamma = 0.02265323939 in [0.001, 1] "recovery rate"
param delta = 1/7 in [0.05, 1] "1 / latent period"
param alpha = 0.01013392178 in [0, 0.1] "death rate from the disease"
param mu = 0.00625 "birth rate"
param eta = 0.00625 "natural death rate"
param v = 0.01 in [0, 0.1] "share vaccinated a day"             # the paper's choice, section 4.1
param v_start = 337 "day on which vaccination begins"           # section 4.1

let vaccination = if t > v_start then v else 0

-> S : mu
S -> E : beta * S * I  as infection
E -> I @ delta
I -> R @ gamma
I -> D @ alpha
S, R -> V @ vaccination  as doses
S, E, I, R -> @ eta                                 # as in the paper, the vaccinated do not die

# Figure 15. The names give the percentage vaccinated a day.
scenario none: v = 0
scenario v0_1: v = 0.001
scenario v0_5: v = 0.005
scenario v1: v = 0.01
scenario v5: v = 0.05
scenario v10: v = 0.1
