"""Fit resamples of the samples, and measure the spread of their loadings."""
