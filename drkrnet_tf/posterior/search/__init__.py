"""Finding the posterior's mode, and linearising the problem there."""
