"""Processes: laws whose draw is a path."""

from mcdsl._paths.gaussian import GBM, Brownian

__all__ = ["GBM", "Brownian"]
