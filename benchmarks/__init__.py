"""Speed, memory and accuracy, measured beside baselines in the same run."""
