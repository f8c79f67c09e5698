"""Speed, memory and accuracy, measured beside baselines in the same run.

With `SPATIALDP_QUICK=1`, each runs a quick form of a few minutes, for use while tuning.
"""
