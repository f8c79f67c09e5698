"""Pictures of arrays and tables. Each takes an Axes, and returns it."""
