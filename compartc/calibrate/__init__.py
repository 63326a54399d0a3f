"""Parameters from data: fits, one-step estimates, early growth and tests."""
