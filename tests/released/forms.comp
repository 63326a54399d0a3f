# The forms of the language that the other frozen specs do not use.
model `all forms` "A \"quoted\" title"
time 0 to 30 step 0.5 from 2020-03-01
index age = child, adult
index stage = 1..3
param C[age, age] = [[9, 4], [1, 7]], pop[age] = [2_000, 8e3]
param β = 0.03 in [0, 1] "transmission", μ′ = 1/70, `in` = .01, lifted = 1e9, k = 10
input beds = read("data/beds.csv", "beds") linear
input steps = read("data/beds.csv", "beds") step
compartments S[a in age] = pop[a], E[age, stage], I[age] = 5, R, A = 10, B, Z
infected E, I
dfe R = 0
let force[a in age] = β × sum(C[a, b] * I[b] / pop[b] for b in age) *
    (if a == child and not t > 2020-03-20 or beds < 0.3 then 1 else 0.5)
new S[a] → E[a, first] @ force[a]  as infection
E[a, j] -> E[a, j + 1] @ 0.75
transfer E[a, last] -> I[a] @ 0.75
I[a] -> R @ 0.2 + μ′
2 A -> B : `in` * A ** 2
dZ/dt = min(steps, 0.4) − Z * abs(sin(pi * t / 9)) + mod(t, 7) / 70 + floor(t / 10) * (1 < t < 25)
at 3 every 10: S[adult] -> R : 0.1 * S[adult]; -> A : 1
when sum(I) > 20 after start: β = β / 2; lifted = t + 4
at lifted: β = 0.03
output cases = incidence(infection), total = cumulative(infection), beds
output y = exp(-1) + log(2) + log10(3) + sqrt(4) + tanh(1) + ceil(0.5) + atan(1) + factorial(3)
observe cases ~ negbin(cases + 1, k)
scenario mild: β = β / 2, I[child] = 1
claim final(A) > 0 under mild "a note"
erratum peak(sum(I)) = 1 within 5%
