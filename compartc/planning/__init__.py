"""Decisions: the best values under constraints, and places for new sites."""
