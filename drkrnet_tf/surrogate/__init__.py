"""The network that stands in for the solver, as in the paper."""
