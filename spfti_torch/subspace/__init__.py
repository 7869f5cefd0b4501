"""A few spectra times their images: the low-rank model that calibration and `lowrank` share."""
