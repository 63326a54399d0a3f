"""Estimates from data: fits, posteriors and forecasts."""
