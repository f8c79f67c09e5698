"""Moves of the coefficients, of their prior and of the noise."""
