"""Posteriors, rates that vary over time, and forecasts."""
