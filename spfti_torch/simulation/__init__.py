"""Synthetic samples, and simulated measurements of them."""
