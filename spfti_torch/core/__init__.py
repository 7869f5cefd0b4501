"""What every part shares: errors, sizes, the acquisition, folding, noise and NumPy transforms."""
