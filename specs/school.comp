# Influenza in a boarding school of 763 pupils, with the number in bed counted each day. The values are near
# those of the outbreak of 1978 (BMJ 1:587). school_simulated.csv is one stochastic run of this spec:
#   compartc filter school school_simulated.csv --plot school.png
model school "Influenza in a boarding school"
time 0 to 14 from 1978-01-21

compartments S = N - 1, I = 1, R

param N = 763 "pupils"
param beta = 1.9 in [0, 10] "transmission rate"
param gamma = 0.5 in [0, 5] "recovery rate"
param k = 10 in [0.1, 1000] "dispersion of the counts"

S -> I : beta * S * I / N  as infection
I -> R @ gamma

observe in_bed ~ negbin(I, k)

prior beta ~ lognormal(2, 0.5)
prior gamma ~ lognormal(0.5, 0.5)

claim R0 = beta / gamma
