"""Reading dye spectra from tables and JCAMP-DX files."""
