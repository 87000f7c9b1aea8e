"""The stages. Each is one file that rewrites slots of a plan."""

from mcdsl._stages.antithetic import Antithetic
from mcdsl._stages.auto import Auto
from mcdsl._stages.condition import Condition, IntegrateOut
from mcdsl._stages.control_variate import ControlVariate
from mcdsl._stages.data import Data
from mcdsl._stages.delta import Delta
from mcdsl._stages.importance import Importance
from mcdsl._stages.integral import integral
from mcdsl._stages.latin_hypercube import LatinHypercube
from mcdsl._stages.map import Map
from mcdsl._stages.post_stratify import PostStratify
from mcdsl._stages.sample import Sample
from mcdsl._stages.sobol import Sobol
from mcdsl._stages.stratify import Stratify

__all__ = [
    "Antithetic",
    "Auto",
    "Condition",
    "ControlVariate",
    "Data",
    "Delta",
    "Importance",
    "IntegrateOut",
    "LatinHypercube",
    "Map",
    "PostStratify",
    "Sample",
    "Sobol",
    "Stratify",
    "integral",
]
