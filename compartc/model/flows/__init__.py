"""Recovers flows from `dX/dt` equations."""
