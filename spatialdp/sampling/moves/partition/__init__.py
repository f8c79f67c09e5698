"""Moves of the labels and of their prior."""
