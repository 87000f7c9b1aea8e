"""Multilevel Monte Carlo: a stage, and the estimator of several terms that it supplies."""
