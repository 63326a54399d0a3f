"""Runs of models with `noise`: the method `sde`, and noise in binomial steps."""
