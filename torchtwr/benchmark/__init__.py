"""Speed as ratios within one run, beside Sionna where that is installed."""
