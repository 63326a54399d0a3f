"""Forecasts from a posterior, and their backtests."""
