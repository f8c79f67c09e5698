"""How a formula is read and evaluated. formulaic parses it; no part of it is run as Python."""
