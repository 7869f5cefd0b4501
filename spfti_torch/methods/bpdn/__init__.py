"""Basis pursuit denoising, solved to a certified duality gap. `splitting` has the algorithm."""
