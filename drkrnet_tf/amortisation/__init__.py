"""Training once for any readings of one set-up: `amortise`."""
