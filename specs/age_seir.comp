model age_seir "SEIR in three age groups, with a school closure (synthetic data)"

# Every number here is synthetic: made up to show the language, and no estimate for any place.
time 0 to 240

index age = child, adult, senior
index stage = 1..3

param contacts[age, age] = read("data/synthetic_contacts.csv") "daily contacts of one (row) with (column)"
param pop[age] = [20000, 60000, 20000] "people"
param beta = 0.03 in [0, 1] "chance of infection for each contact"
param sigma = 1/4 "1 / latent period"
param gamma = 1/5 "1 / infectious period"
param severity[age] = [0.002, 0.02, 0.15] "share of cases admitted to hospital"
param discharge = 1/10 "1 / stay in hospital"
param school = 1 in [0, 1] "share of contacts between children that take place"

compartments S[a in age] = pop[a], E[age, stage], I[age], H[age], R[age]

let open[a in age, b in age] = if a == child and b == child then school else 1
let force[a in age] = beta * sum(open[a, b] * contacts[a, b] * I[b] / pop[b] for b in age)

S[a] -> E[a, first] @ force[a]  as infection
E[a, k] -> E[a, k + 1] @ 3 * sigma
E[a, last] -> I[a] @ 3 * sigma
I[a] -> H[a] @ severity[a] * gamma
I[a] -> R[a] @ (1 - severity[a]) * gamma
H[a] -> R[a] @ discharge

at 0: S[adult] -> I[adult] : 10

output cases[a in age] = incidence(infection[a])
output attack_rate = 1 - sum(S) / sum(pop)

scenario closed: school = 0.25

claim R0 = 2.00207 within 0.00001 "beta / gamma times the spectral radius of the contacts"
claim R0 < 2 under closed
claim final(S[child]) / pop[child] < final(S[senior]) / pop[senior] "the young escape least"
