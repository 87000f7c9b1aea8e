"""E[f(X_T)] for a scalar diffusion by finite differences, as a check on a simulation."""
