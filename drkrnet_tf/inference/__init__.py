"""Likelihoods, samplers and diagnostics in the latent space."""
