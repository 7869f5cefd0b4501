"""Dyes: the catalogue, their spectra on a band grid, finding them in a cube, and unmixing."""
