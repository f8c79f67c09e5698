"""What a fit can tell its user."""
