"""Laws: transforms of base noise, with samplers and densities."""

from mcdsl._laws.normal import Normal
from mcdsl._laws.uniform import Uniform

__all__ = ["Normal", "Uniform"]
