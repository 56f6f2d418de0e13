"""Diagnostics of fitted models, and the rank that they suggest."""
