"""Priors on the continuous parameters and on the partition."""
