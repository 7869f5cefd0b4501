"""A few spectra times their images, with a learned prior. `estimate` has the algorithm."""
