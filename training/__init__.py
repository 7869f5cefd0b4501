"""Training of the unrolled networks with Lightning."""
