"""Moments, sampling and solving, in NumPy and SciPy alone."""
