"""The models: each declares itself in PyMC, and hands the sampler its parts."""
