"""Ties the columns of a user's table to formulas of the model, and to their distributions."""
