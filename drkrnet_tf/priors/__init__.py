"""Priors: a decoder of standard normal vectors, and a model of what it leaves out."""
