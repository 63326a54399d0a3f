"""Priors, posterior modes and Markov chains."""
