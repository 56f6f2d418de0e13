"""Randomized PARAFAC2: Xₖ ≈ Pₖ H Dₖ Cᵀ, for slices Xₖ with the same columns.

Only the products with the slices run on their backend. All else is small, and is
solved in NumPy.
"""
