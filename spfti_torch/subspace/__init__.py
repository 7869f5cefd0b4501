"""The NumPy side of the low-rank method: spectra, validation and unmixing."""
