"""Gaussian fluctuations around an instanton, one file a method."""
