"""Numbers published by Moshtaghpour, Bioucas-Dias and Jacques: dye spectra and RSNR curves."""
