"""Writes the short module: a model's equations without solvers, for NumPy or JAX, and for people to read.

It works on the language's own trees and not in SymPy, so each formula keeps the order in which it was typed.
"""
