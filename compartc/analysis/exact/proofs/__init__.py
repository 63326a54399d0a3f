"""Proofs about all solutions. Each rests on signs that are checked in exact arithmetic.

A way to prove global stability is a function from a `RationalSystem` to a `Theorem`, which raises
`ProofObstacle` where it does not apply. `analysis/global_stability.py` lists those that are tried.
"""
