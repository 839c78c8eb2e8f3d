"""Training priors and surrogates: `prior train` and `surrogate train`."""
