"""From a sampler's draws to whole rows of unknowns that fit the data."""
