"""The normal law."""

import math
from typing import Any, ClassVar

import numpy as np

from mcdsl._laws.base import Noise
from mcdsl._laws.parameters import FINITE, NON_NEGATIVE, Rule
from mcdsl._laws.scalar import ScalarLaw
from mcdsl._values import exact_number, value_class


@value_class
class Normal(ScalarLaw):
    """The normal law with the given mean and standard deviation.

    >>> Normal(mean=[0, 10], std=2).draw_shape
    (2,)
    """

    mean: Any = 0
    std: Any = 1
    size: Any = None
    _rules: ClassVar[dict[str, Rule]] = {"mean": FINITE, "std": NON_NEGATIVE}

    @property
    def noise(self) -> Noise:
        return Noise("normal", self.draw_shape)

    def transform(self, noise: Any) -> Any:
        mean, std = self.parameters
        return noise * std + mean

    def to_noise(self, draws: Any) -> Any:
        mean, std = self.parameters
        return (draws - mean) * np.divide(1, std)

    def quantile(self, below: Any) -> Any:
        from scipy.special import ndtri

        return self.transform(ndtri(below))

    def upper_quantile(self, above: Any) -> Any:
        from scipy.special import ndtri

        return self.transform(-ndtri(above))

    def cdf(self, x: Any) -> Any:
        from scipy.special import ndtr

        return ndtr(self.to_noise(x))

    def log_pdf(self, x: Any) -> Any:
        std = self.parameters[1]
        if not np.all(std):
            raise NotImplementedError
        return np.square(self.to_noise(x)) * -0.5 - np.log(std * math.sqrt(2 * math.pi))

    def symbolic_density(self, x: Any) -> Any:
        import sympy

        mean, std = map(exact_number, self.parameters)
        return sympy.exp(-(((x - mean) / std) ** 2) / 2) / (std * sympy.sqrt(2 * sympy.pi))
