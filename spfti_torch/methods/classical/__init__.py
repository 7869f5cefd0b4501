"""Convex methods with nothing learned: `fista` and `tv`."""
