model starter "An SEIR epidemic"
time 0 to 200 step 1

compartments S = N - I0, E, I = I0, R
infected E, I

param N = 100_000 "population"
param I0 = 10 "infectious at the start"
param beta = 0.4 in [0, 2] "transmission rate"
param sigma = 1/4 "1 / latent period"
param gamma = 1/6 "1 / infectious period"

# After `:` comes the whole flow. After `@` comes a rate per head of the source.
S -> E : beta * S * I / N  as infection
E -> I @ sigma
I -> R @ gamma

output cases = incidence(infection)

# Try: compartc run <this file> --scenario distancing
scenario distancing: beta = 0.25
