"""The move of whole regions, along what the search has found."""
