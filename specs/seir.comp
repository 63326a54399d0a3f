# The textbook SEIR model, with births that balance deaths. The values are illustrative.
model seir "Textbook SEIR epidemic with births and deaths"
time 0 to 365

compartments S = N - I0, E, I = I0, R
infected E, I

param N = 1_000_000 "population"
param I0 = 10 "infectious at the start"
param beta = 0.5 in [0, 2] "transmission rate"
param sigma = 1/5 in [0.05, 1] "1 / latent period"
param gamma = 1/7 in [0.05, 1] "1 / infectious period"
param mu = 1 / (70 * 365) "birth and death rate"

-> S : mu * N
S -> E : beta * S * I / N  as infection
E -> I @ sigma
I -> R @ gamma
S, E, I, R -> @ mu

output cases = incidence(infection)

scenario distancing: beta = 0.25

claim R0 = beta * sigma / ((sigma + mu) * (gamma + mu))
claim endemic(S) = N / R0
