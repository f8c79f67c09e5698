"""Running chains leg by leg, in this process or in others."""
