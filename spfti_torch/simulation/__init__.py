"""Dyes, cells and the instrument."""
