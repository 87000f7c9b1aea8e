"""Laws on a half-line whose quantile function is an elementary formula."""

import math
from typing import Any, ClassVar

import numpy as np

from mcdsl._laws.base import Noise
from mcdsl._laws.builtin.normal import Normal
from mcdsl._laws.parameters import FINITE, NON_NEGATIVE, POSITIVE, Rule
from mcdsl._laws.scalar import ScalarLaw, within
from mcdsl._values import exact_number, value_class


@value_class
class LogNormal(ScalarLaw):
    """The law of exp(mu + sigma·Z): `mu` and `sigma` belong to the logarithm.

    >>> float(LogNormal(0, 0.2).quantile(0.5))
    1.0
    """

    mu: Any = 0
    sigma: Any = 1
    size: Any = None
    _rules: ClassVar[dict[str, Rule]] = {"mu": FINITE, "sigma": NON_NEGATIVE}

    @property
    def _logarithm(self) -> Normal:
        return Normal(self.mu, self.sigma, self.size)

    @property
    def noise(self) -> Noise:
        return Noise("normal", self.draw_shape)

    @property
    def support(self) -> tuple[Any, Any]:
        return 0.0, math.inf

    def transform(self, noise: Any) -> Any:
        mu, sigma = self.parameters
        return np.exp(noise * sigma + mu)

    def to_noise(self, draws: Any) -> Any:
        return self._logarithm.to_noise(np.log(draws))

    def quantile(self, below: Any) -> Any:
        return np.exp(self._logarithm.quantile(below))

    def upper_quantile(self, above: Any) -> Any:
        return np.exp(self._logarithm.upper_quantile(above))

    @np.errstate(all="ignore")
    def cdf(self, x: Any) -> Any:
        return self._logarithm.cdf(np.log(np.maximum(x, 0)))

    @np.errstate(all="ignore")
    def log_pdf(self, x: Any) -> Any:
        return within(x > 0, x, self._logarithm.log_pdf(np.log(x)) - np.log(x))

    def symbolic_density(self, x: Any) -> Any:
        import sympy

        return self._logarithm.symbolic_density(sympy.log(x)) / x


class _HazardLaw(ScalarLaw):
    """A law with P(X > x) = exp(-H(x)), for a cumulative hazard H that is easy to invert."""

    def _hazard(self, x: Any) -> Any:
        raise NotImplementedError

    def _inverse_hazard(self, hazard: Any) -> Any:
        raise NotImplementedError

    @property
    def support(self) -> tuple[Any, Any]:
        return 0.0, math.inf

    def quantile(self, below: Any) -> Any:
        return self._inverse_hazard(-np.log1p(-below))

    def upper_quantile(self, above: Any) -> Any:
        return self._inverse_hazard(-np.log(above))

    def from_normal(self, normal: Any) -> Any:
        from scipy.special import log_ndtr

        return self._inverse_hazard(-log_ndtr(-normal))

    def cdf(self, x: Any) -> Any:
        return -np.expm1(-self._hazard(np.maximum(x, self.support[0])))


@value_class
class Exponential(_HazardLaw):
    """The law with density rate·exp(-rate·x) for x ≥ 0. Its mean is 1/rate.

    >>> round(float(Exponential(2).cdf(0.5)), 4)
    0.6321
    """

    rate: Any = 1
    size: Any = None
    _positional: ClassVar[int] = 1
    _rules: ClassVar[dict[str, Rule]] = {"rate": POSITIVE}

    def _hazard(self, x: Any) -> Any:
        return x * self.parameters[0]

    def _inverse_hazard(self, hazard: Any) -> Any:
        return hazard / self.parameters[0]

    def log_pdf(self, x: Any) -> Any:
        return np.where(x >= 0, np.log(self.parameters[0]) - self._hazard(x), -np.inf)

    def symbolic_density(self, x: Any) -> Any:
        import sympy

        rate = exact_number(self.parameters[0])
        return rate * sympy.exp(-rate * x)


@value_class
class Weibull(_HazardLaw):
    """The law with P(X > x) = exp(-(x/scale)^shape) for x ≥ 0.

    >>> round(float(Weibull(2, scale=1000).cdf(1000)), 4)
    0.6321
    """

    shape: Any
    scale: Any = 1
    size: Any = None
    _rules: ClassVar[dict[str, Rule]] = {"shape": POSITIVE, "scale": POSITIVE}

    def _hazard(self, x: Any) -> Any:
        shape, scale = self.parameters
        return np.power(x / scale, shape)

    def _inverse_hazard(self, hazard: Any) -> Any:
        shape, scale = self.parameters
        return np.power(hazard, 1 / shape) * scale

    @np.errstate(all="ignore")
    def log_pdf(self, x: Any) -> Any:
        from scipy.special import xlogy

        shape, scale = self.parameters
        log_rate = np.log(shape / scale) + xlogy(shape - 1, x / scale)
        return within(x >= 0, x, log_rate - self._hazard(x))

    def symbolic_density(self, x: Any) -> Any:
        import sympy

        shape, scale = map(exact_number, self.parameters)
        return shape / scale * (x / scale) ** (shape - 1) * sympy.exp(-((x / scale) ** shape))


@value_class
class Pareto(_HazardLaw):
    """The law with P(X > x) = (scale/x)^shape for x ≥ scale.

    Its mean is finite only for shape > 1, and its variance only for shape > 2.

    >>> float(Pareto(2, scale=10).cdf(20))
    0.75
    """

    shape: Any
    scale: Any = 1
    size: Any = None
    _rules: ClassVar[dict[str, Rule]] = {"shape": POSITIVE, "scale": POSITIVE}

    @property
    def support(self) -> tuple[Any, Any]:
        return self.parameters[1], math.inf

    def _hazard(self, x: Any) -> Any:
        shape, scale = self.parameters
        return np.log(x / scale) * shape

    def _inverse_hazard(self, hazard: Any) -> Any:
        shape, scale = self.parameters
        return np.exp(hazard / shape) * scale

    @np.errstate(all="ignore")
    def log_pdf(self, x: Any) -> Any:
        shape, scale = self.parameters
        inside = np.log(shape / scale) - np.log(x / scale) * (shape + 1)
        return np.where(x >= scale, inside, -np.inf)

    def symbolic_density(self, x: Any) -> Any:
        shape, scale = map(exact_number, self.parameters)
        return shape * scale**shape / x ** (shape + 1)
