"""From an instrument's raw readings to an acquisition. Nothing here imports torch."""
