"""Motion of the sample within one scan: finding its path, and taking it out of the readings."""
