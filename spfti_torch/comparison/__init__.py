"""Comparing methods on simulated scans: running the cases, scoring them and reporting."""
