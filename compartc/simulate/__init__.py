"""Runs of generated modules."""
