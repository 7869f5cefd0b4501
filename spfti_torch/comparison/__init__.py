"""Metrics, sweeps and figures."""
