"""Differential and difference equations."""
