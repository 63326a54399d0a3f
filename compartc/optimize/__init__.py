"""The best constant values under constraints, and in `control` the best schedules."""
