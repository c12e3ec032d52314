"""Reductions, which turn the trials of each cell into statistics with confidence intervals."""
