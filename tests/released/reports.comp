model reports "Delays with a distribution, and days of the week"
time 0 to 30 from 2024-01-01

compartments A = 1000
param lag = 4, k = 20
A -> @ 0.1  as onset

output known = delay(cumulative(onset), exponential(mean=lag))
output spread = delay(incidence(onset), uniform(1, 3))
output day = weekday(t)

observe cases ~ negbin(delay(incidence(onset), gamma(mean=lag, sd=2)), k) with weekdays
observe admissions ~ poisson(0.1 * delay(incidence(onset), lognormal(meanlog=2, sdlog=0.5)))
observe deaths ~ poisson(0.01 * delay(incidence(onset), weibull(shape=2, scale=15)))

claim final(known) = 1000 * (1 - (10 * exp(-3) - 4 * exp(-7.5)) / 6) within 0.001
claim value(spread, 10) = 5000 * (exp(0.3) - exp(0.1)) * (exp(-0.9) - exp(-1)) within 0.001
claim final(day) = 3 within 0.001
claim cases_monday + cases_tuesday + cases_wednesday + cases_thursday + cases_friday + cases_saturday + cases_sunday = 7 within 0.001
