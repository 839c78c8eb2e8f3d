"""Darcy flow: the set-up, the solver, sensors and the surrogate."""
