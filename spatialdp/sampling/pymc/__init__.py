"""The sampler as the steps of a PyMC compound step."""
