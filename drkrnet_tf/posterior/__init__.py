"""From a prior, a forward model and readings to samples. It sees the unknowns only as flat rows."""
