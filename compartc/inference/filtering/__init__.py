"""Filters, which give the likelihood and the hidden states of a stochastic model."""
