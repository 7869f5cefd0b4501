"""Fitting an `Instrument` to a scan, and rewriting the scan as an ideal one would have read it.

Nothing here imports torch.
"""
