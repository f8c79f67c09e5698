"""Pictures of a fit. Each takes an Axes, and returns it."""
