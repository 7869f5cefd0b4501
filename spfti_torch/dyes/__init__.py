"""Known dyes: their spectra on a band grid, and their abundance maps."""
