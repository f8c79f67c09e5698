"""The sampler: pure updates of a `State`, and the thin PyMC steps that run them."""
