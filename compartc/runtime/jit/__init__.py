"""Compilation by Numba, and the plain Python that stands in for it."""
