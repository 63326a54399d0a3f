"""Runs generated modules: options, values, single runs, ensembles and their results."""
