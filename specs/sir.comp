# The closed SIR epidemic of Kermack and McKendrick (1927), in its textbook form.
# The values are illustrative.
model sir "Textbook SIR epidemic"
time 0 to 160

compartments S = N - I0, I = I0, R

param N = 1000 "population"
param I0 = 1 "infectious at the start"
param beta = 0.3 in [0, 2] "transmission rate"
param gamma = 0.1 in [0.01, 1] "recovery rate"

S -> I : beta * S * I / N  as infection
I -> R @ gamma

output cases = incidence(infection)

scenario distancing: beta = 0.15

claim R0 = beta / gamma
claim final(S) = (N - I0) * exp(-R0 * final(R) / N) within 0.0001% "the final-size relation"
