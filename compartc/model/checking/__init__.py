"""Checks each kind of statement, and the graph as a whole."""
