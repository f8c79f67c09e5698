"""From a user's table, formula and coordinates to checked arrays."""
