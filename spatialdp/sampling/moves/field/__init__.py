"""Moves of the spatial effect, of its parameters and of the drift."""
