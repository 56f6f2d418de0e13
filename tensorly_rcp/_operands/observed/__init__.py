"""Tensors with hidden entries or weights."""
