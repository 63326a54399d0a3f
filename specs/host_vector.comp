# A textbook host-vector model in the manner of Ross and Macdonald, with a latent stage in the
# mosquito and waning immunity in people. The values are illustrative.
model host_vector "A mosquito-borne infection"
time 0 to 730

compartments Sh = H - 10, Ih = 10, Rh, Sv = M, Ev, Iv
infected Ih, Ev, Iv

param H = 10_000 "people"
param M = 20_000 in [0, 100_000] "mosquitoes"
param a = 0.3 in [0, 1] "bites of a mosquito a day"
param b = 0.3 in [0, 1] "chance that a bite infects a person"
param c = 0.4 in [0, 1] "chance that a bite infects a mosquito"
param gamma = 1/7 "recovery rate"
param omega = 1/365 "loss of immunity"
param sigma = 1/10 "1 / latent period in the mosquito"
param mu = 1/14 in [0.02, 0.5] "death rate of mosquitoes"

Sh -> Ih @ a * b * Iv / H  as infection
Ih -> Rh @ gamma
Rh -> Sh @ omega

-> Sv : mu * M
Sv -> Ev @ a * c * Ih / H
Ev -> Iv @ sigma
Sv, Ev, Iv -> @ mu

output cases = incidence(infection)

scenario bed_nets: a = 0.12

# A generation is one step, from host to vector or back. Macdonald's number counts both.
claim R0^2 = M / H * a^2 * b * c * sigma / (gamma * mu * (sigma + mu))
claim elasticity(a) = 1
claim R0 < 1 under bed_nets
