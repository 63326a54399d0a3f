"""The extended Kalman filter, and the smoother, fits, posteriors and forecasts that rest on it."""
