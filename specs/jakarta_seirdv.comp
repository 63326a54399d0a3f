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

# Eq. 71, in IDR: 300,000 a person, for 10,915,000 people.
let cost = 300_000 * 10_915_000 * final(V)
let budget = 3e12

# Figure 15. The names give the percentage vaccinated a day.
scenario none: v = 0
scenario v0_1: v = 0.001
scenario v0_5: v = 0.005
scenario v1: v = 0.01
scenario v5: v = 0.05
scenario v10: v = 0.1

# The paper takes mu = eta, so that everyone is susceptible without vaccination.
claim R0 = mu / eta * beta * delta / ((eta + delta) * (eta + gamma + alpha)) under none "eq. 65"
erratum R0 = beta * delta / ((eta + delta) * (eta + gamma + delta)) under none "eq. 68, with delta for alpha"
erratum R0 = 2.1 within 0.05 under none "eq. 68"
claim R0 = 1.942163 within 5e-7 under none "computed"

claim dfe(S) = mu / (eta + v) at 400 "eq. 29"
erratum dfe(R) = -v * mu / (eta * (eta + v)) at 400 "eq. 32"
claim dfe(R) = 0 at 400 "computed"

erratum growth_rate() < 0 under none "section 3.4: always stable"
claim growth_rate() = 0.025651 within 5e-7 under none "computed"
claim eigenvalue(1) = -0.033295 within 5e-7 under v10 at 400 "computed"
claim eigenvalue(2) = -0.10625 within 5e-7 under v10 at 400 "computed"
claim eigenvalue(3) = -0.10625 within 5e-7 under v10 at 400 "computed"
claim eigenvalue(4) = -0.154849 within 5e-7 under v10 at 400 "computed"

erratum final(D) = 0.082646 within 1% under none "figure 23"
erratum final(D) = 0.082123 within 1% under v0_1 "figure 23"
erratum final(D) = 0.080666 within 1% under v0_5 "figure 23"
erratum final(D) = 0.079686 within 1% under v1 "figure 23"
erratum final(D) = 0.077116 within 1% under v5 "figure 23"
erratum final(D) = 0.076584 within 1% under v10 "figure 23"
claim final(D) = 0.557137 within 5e-7 under none "computed"
claim final(D) = 0.519834 within 5e-7 under v0_1 "computed"
claim final(D) = 0.422587 within 5e-7 under v0_5 "computed"
claim final(D) = 0.379502 within 5e-7 under v1 "computed"
claim final(D) = 0.339389 within 5e-7 under v5 "computed"
claim final(D) = 0.332902 within 5e-7 under v10 "computed"

# V can pass 1, because births go on and the vaccinated never die.
claim final(V) = 0 within 5e-7 under none "figure 23"
erratum final(V) = 0.26391 within 1% under v0_1 "figure 23"
erratum final(V) = 0.74353 within 1% under v0_5 "figure 23"
erratum final(V) = 0.88016 within 1% under v1 "figure 23"
erratum final(V) = 0.91987 within 1% under v5 "figure 23"
erratum final(V) = 0.92104 within 1% under v10 "figure 23"
claim final(V) = 0.268356 within 5e-7 under v0_1 "computed"
claim final(V) = 1.049808 within 5e-7 under v0_5 "computed"
claim final(V) = 1.604215 within 5e-7 under v1 "computed"
claim final(V) = 2.625702 within 5e-7 under v5 "computed"
claim final(V) = 2.840272 within 5e-7 under v10 "computed"

erratum cost <= budget under v1 "figure 24: its choice of 1% a day is within the budget"
claim cost <= budget under v0_1 "figure 24"
