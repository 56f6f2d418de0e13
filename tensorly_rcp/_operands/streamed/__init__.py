"""Tensors that are read block by block on every pass."""
