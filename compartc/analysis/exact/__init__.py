"""Exact formulas for the analysis, in FLINT."""
