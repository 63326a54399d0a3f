"""Small control problems."""

VACCINATION = """time 0 to 100
compartments S = 0.99, I = 0.01, R
param u = 0 in [0, 0.05]
S -> I : 0.4 * S * I as infection
I -> R @ 0.1
S -> R @ u as doses
"""
LOCKDOWN = """time 0 to 200
compartments S = 0.99, I = 0.01, R
param u = 0 in [0, 0.8]
S -> I : 0.3 * (1 - u) * S * I
I -> R @ 0.1
"""
TWO = """time 0 to 60
compartments S = 990, I = 10, R
param beta = 0.4, u = 0 in [0, 0.1], v = 0 in [0, 0.3]
let N = S + I + R
let force = beta * I / N
S -> I @ force
I -> R @ 0.1 + v
I -> @ 0.02
S -> R @ u
"""
AGES = """time 0 to 84
index age = young, old
param C[age, age] = [[9, 2], [2, 2]], risk[age] = [0.001, 0.05], v[age] = 0 in [0, 0.05]
compartments S[age] = 5e5, I[age] = 500, R[age], D[age]
S[a] -> I[a] @ 0.03 * sum(C[a, b] * I[b] / 5e5 for b in age)
I[a] -> R[a] @ 0.1 * (1 - risk[a])
I[a] -> D[a] @ 0.1 * risk[a]
S[a] -> R[a] @ v[a] as doses
"""
