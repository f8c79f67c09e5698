"""The posterior as each kind of move sees it, with some of the unknowns integrated out."""
