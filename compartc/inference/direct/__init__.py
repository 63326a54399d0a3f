"""Estimates that need no search: growth rates, t-tests, and rates from observed compartments."""
