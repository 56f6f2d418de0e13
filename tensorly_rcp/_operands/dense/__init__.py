"""Tensors in memory, whole or as a core with bases."""
