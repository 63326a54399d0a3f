"""Decides which value each parameter and initial value takes."""
