time 0 to 40 step 20
compartments S = 990, I = 10, R
param Rzero = 2, gamma = 0.2, beta = Rzero * gamma, delta = 0
S -> I : beta * S * I / 1000
I -> R @ gamma + delta
at 10: delta = 0.05
scenario seeded: I = 30
scenario distancing: Rzero = 1
scenario masks: beta = 0.1
