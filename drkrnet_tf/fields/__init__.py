"""The grid and random fields on it."""
