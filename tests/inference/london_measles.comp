# He, Ionides and King (2010), J. R. Soc. Interface 7:271. Time is in years, and a step is a day.
model london_measles "Measles in London, 1950 to 1963"
time 1950 - 2 / 365.25 to 1964 step 1 / 365.25

input pop = read("london_covariates.csv", "pop") linear
input birthrate = read("london_covariates.csv", "birthrate") linear

param R = 56.8 "transmission, as a multiple of the rate of leaving I"
param sigma = 28.9, gamma = 30.4, mu = 0.02
param alpha = 0.976 "exponent of mixing"
param iota = 2.9 "infectious visitors"
param amplitude = 0.554 in [0, 1] "fall of transmission in the holidays"
param cohort = 0.557 in [0, 1] "share of a year's children who enter on the first day of school"
param noise_sd = 0.0878
param rho = 0.488 in [0, 1] "share of cases that are reported"
param psi = 0.116 "overdispersion of the reports"

compartments S = 100_693, E = 175, I = 174
infected E, I
noise z ~ gamma(noise_sd)

let h = 1 / 365.25
# The day of the year on which the step began. Without `floor`, a term would end within a step.
let day = mod(floor((t - 1950) / h), 365.25)
let in_term = 7 <= day <= 100 or 115 <= day <= 199 or 252 <= day <= 300 or 308 <= day <= 356
let season = if in_term then 1 + amplitude * 0.2411 / 0.7589 else 1 - amplitude
let is_entry = abs(day * h - 251 / 365) < h / 2

-> S : birthrate * (1 - cohort + cohort * is_entry / h)  as birth
S -> E @ R * (gamma + mu) * season * (I + iota)^alpha / pop * z
E -> I @ sigma
I -> @ gamma  as recovery
S -> @ mu
E -> @ mu
I -> @ mu

let reported = rho * incidence(recovery)
observe cases ~ roundednormal(reported, sqrt(reported * (1 - rho + psi^2 * reported)))
