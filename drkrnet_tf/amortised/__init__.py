"""Networks that are trained once on simulations, and then give the posterior of any readings."""
