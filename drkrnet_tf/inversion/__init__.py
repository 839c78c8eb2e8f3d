"""From a problem to its posterior, with its files: `invert`."""
