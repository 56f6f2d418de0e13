"""Checks on single arguments, and the keywords of TensorLy."""
