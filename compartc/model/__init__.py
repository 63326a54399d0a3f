"""Syntax tree to a checked graph of compartments, flows and parameters."""
