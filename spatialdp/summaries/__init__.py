"""Plain functions on arrays of draws, usable with any sampler. They import no other stage."""
