# Delays, priors and marked terms.
model later_forms
time 0 to 10

compartments S = 990, I = 10, x = 1, y, C
param beta = 0.0003, gamma = 0.1, tau = 1, beds = 4
infected I

dS/dt = -beta * S * I
dI/dt = (new beta * S * I as infection) - (gamma * I as recovery)
dx/dt = -delay(x, tau)
dy/dt = delay(t, 2 * tau, 0)
-> C : if C < beds then 1 else -1

observe cases ~ poisson(incidence(infection))
prior beta ~ lognormal(0.0003, 0.5)
prior gamma ~ gamma(2, 20)

claim value(x, 2) = -0.5 within 1e-6
claim final(y) = 32 within 1e-6
claim final(C) = 4 within 1e-6
