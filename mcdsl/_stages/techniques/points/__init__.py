"""Techniques that place the points: strata, Latin hypercubes and Sobol points."""
