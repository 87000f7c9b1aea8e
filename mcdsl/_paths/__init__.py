"""Processes: laws whose draw is a path."""

from mcdsl._paths.gaussian import GBM, Brownian
from mcdsl._paths.heston import Heston
from mcdsl._paths.multilevel.stage import Multilevel
from mcdsl._paths.pde.feynman_kac import feynman_kac
from mcdsl._paths.sde import SDE

__all__ = ["GBM", "SDE", "Brownian", "Heston", "Multilevel", "feynman_kac"]
