"""The exact updates. Each takes a `Chain`, and declares itself with `move.move`."""
