"""Holding a problem, and the error bars of its inversions, to the test: `check`, `calibrate` and `validate`."""
