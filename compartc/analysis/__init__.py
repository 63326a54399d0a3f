"""The mathematics of a model: R0, equilibria, stability, bifurcations and proofs.

`model_analysis.py` has the one type of result. `exact/` derives formulas and proofs, and `numeric/` computes
numbers from the generated module. Each file at the top joins the two for one part of the result, and checks
the one against the other. `summaries/` and `claims/` evaluate the language's summaries and claims with them.
"""
