"""Time the product against its peers: python -m tools.benchmark --help."""
