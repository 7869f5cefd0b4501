"""The unrolled ISTA network. `layers` has the algorithm."""
