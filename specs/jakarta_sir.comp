# "Mathematical Modelling, Simulation, and Optimal Vaccination Rate For The COVID-19 Virus in
# Jakarta" (no author given), section 2, eq. 4.
model jakarta_sir "COVID-19 in Jakarta: SIR"
time 0 to 500 from 2020-03-01               # figure 4

compartments S = N - 3, I = 3, R = 0        # section 2.2
infected I

param N = 3000 "population"                                 # section 2.2
param beta = 0.07913350836 in [0, 1] "transmission rate"    # figure 2
param gamma = 0.02265323939 in [0.001, 1] "recovery rate"   # figure 2

S -> I : beta * S * I / N  as infection
I -> R @ gamma

# The paper's program (figure 3) starts from 3000, and calls the first day 1: its day d is t = d - 1.
scenario listing: S = 3000

claim R0 = beta / gamma "eq. 18"
claim R0 = 3.4932 within 0.0001 "eq. 18"

erratum value(I, 31 - 1) = 9 within 10% under listing "figure 6, day 31"
erratum value(I, 122 - 1) = 166 within 10% under listing "figure 6, day 122"
erratum value(I, 245 - 1) = 1426 within 10% under listing "figure 6, day 245"
claim value(I, 31 - 1) = 16.2 within 0.05 under listing "computed"
claim value(I, 122 - 1) = 929.7 within 0.05 under listing "computed"
claim value(I, 245 - 1) = 251.4 within 0.05 under listing "computed"
claim peak(I) = 1069.99 within 0.005 under listing "computed"
claim peak_time(I) + 1 = 141.3 within 0.05 under listing "computed"
