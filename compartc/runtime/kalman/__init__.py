"""The extended Kalman filter. `state.py` describes its memory, and `phases.py` is where Python enters."""
