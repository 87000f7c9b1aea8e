"""Plots of estimates and draws. They need matplotlib, the extra `mcdsl[plot]`.

Each takes `ax=`, draws on it or on a new figure, and returns the axes.
"""

from mcdsl.plot._distribution import distribution
from mcdsl.plot._draws import control, histogram, paths
from mcdsl.plot._estimates import comparison, convergence
from mcdsl.plot._indices import indices

__all__ = ["comparison", "control", "convergence", "distribution", "histogram", "indices", "paths"]
