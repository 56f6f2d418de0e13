"""Tensors that are known by their stored entries; all others are zero."""
