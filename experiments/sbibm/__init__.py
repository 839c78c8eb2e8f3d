"""Two tasks of the simulation-based inference benchmark of Lueckmann and others (2021), by a conditional KRnet."""
