"""The stages. Each is one file that rewrites slots of a plan."""

from mcdsl._stages.antithetic import Antithetic
from mcdsl._stages.control_variate import ControlVariate
from mcdsl._stages.map import Map
from mcdsl._stages.sample import Sample

__all__ = ["Antithetic", "ControlVariate", "Map", "Sample"]
