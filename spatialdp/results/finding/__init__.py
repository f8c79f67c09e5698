"""What a fit has found: the value, the evidence that decides it, and its sentences."""
