"""Shared NumPy code: errors, geometry, folding, noise and the transforms' matrices."""
