"""Equilibria, reproduction numbers, stability, summaries and claims."""
