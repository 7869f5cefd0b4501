"""Reconstructing a movie's frames, from a key scan's spectra and from each other."""
