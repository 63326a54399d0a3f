"""The disease-free state, R0 and Rt, as numbers. A generated module carries a copy of what it uses.

`kernels.py` says what the module provides. `routes.py` and `population.py` find where everyone is without
infection, `disease_free.py` lets that state settle and linearises there, and `next_generation.py` takes the
spectral radius. `assumptions.py` says where the theory may not apply. `batched.py` does all this for many
members at once.
"""
