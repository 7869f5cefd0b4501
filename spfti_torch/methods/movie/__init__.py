"""Frames of a movie, from a key scan's spectra and from each other."""
