"""Laws built from gamma variables: quick to sample, but with no formula for their quantiles."""

import functools
import math
from typing import Any, ClassVar

import numpy as np

from mcdsl._graph.parameters import is_parametric
from mcdsl._laws.builtin.large_parameters import (
    LARGE,
    gamma_quantile,
    gamma_tail,
    log_binomial,
    log_poisson,
)
from mcdsl._laws.from_functions.stretch import Stretch
from mcdsl._laws.parameters import POSITIVE, Rule
from mcdsl._laws.scalar import within
from mcdsl._laws.tables.tabulated import TabulatedLaw
from mcdsl._types import Array, Function
from mcdsl._values import exact_number, value_class

_LEAST_SAMPLED_DF = 0.1
"""Below this, the gamma variable by which numpy's sampler divides can underflow."""


class _SampledDirectly(TabulatedLaw):
    @property
    def has_sampler(self) -> bool:
        return True


@value_class
class Gamma(_SampledDirectly):
    """The law with density ∝ x^(shape - 1)·exp(-x/scale) for x > 0. Its mean is shape·scale.

    >>> round(float(Gamma(2, scale=3).quantile(0.5)), 4)
    5.035
    """

    shape: Any
    scale: Any = 1
    size: Any = None
    _rules: ClassVar[dict[str, Rule]] = {"shape": POSITIVE, "scale": POSITIVE}

    @property
    def support(self) -> tuple[Any, Any]:
        return 0.0, math.inf

    def sample(self, rng: np.random.Generator, n: int) -> Array:
        shape, scale = self.parameters
        return rng.gamma(shape, scale, (n, *self.draw_shape))

    @functools.cached_property
    def _inner_and_function(self) -> tuple["Gamma", Function] | None:
        scale = self.parameters[1]
        if not is_parametric(scale):
            return None
        return Gamma(self.shape, size=self.draw_shape or None), Stretch(scale, 0)

    def _draws(self, noise: Any, is_normal: bool) -> Any:
        if self._inner_and_function is None:
            return super()._draws(noise, is_normal)
        standard, scaled = self._inner_and_function
        return scaled(standard._draws(noise, is_normal))

    def quantile(self, below: Any) -> Any:
        shape, scale = self.parameters
        return gamma_quantile(shape, below, upper=False) * scale

    def upper_quantile(self, above: Any) -> Any:
        shape, scale = self.parameters
        return gamma_quantile(shape, above, upper=True) * scale

    def cdf(self, x: Any) -> Any:
        shape, scale = self.parameters
        return gamma_tail(shape, np.maximum(x, 0) / scale, upper=False)

    @np.errstate(all="ignore")
    def log_pdf(self, x: Any) -> Any:
        from scipy.special import gammaln, xlogy

        shape, scale = self.parameters
        if np.any(shape > LARGE):
            return within(x >= 0, x, log_poisson(shape - 1, x / scale) - np.log(scale))
        constant = gammaln(shape) + np.log(scale)
        return within(x >= 0, x, xlogy(shape - 1, x / scale) - x / scale - constant)

    def symbolic_density(self, x: Any) -> Any:
        import sympy

        shape, scale = map(exact_number, self.parameters)
        return x ** (shape - 1) * sympy.exp(-x / scale) / (sympy.gamma(shape) * scale**shape)


@value_class
class Beta(_SampledDirectly):
    """The law with density ∝ x^(a - 1)·(1 - x)^(b - 1) between 0 and 1. Its mean is a/(a + b).

    >>> float(Beta(2, 1).cdf(0.5))
    0.25
    """

    a: Any
    b: Any
    size: Any = None
    _rules: ClassVar[dict[str, Rule]] = {"a": POSITIVE, "b": POSITIVE}

    @property
    def support(self) -> tuple[Any, Any]:
        return 0.0, 1.0

    @property
    def _own_inexactness(self) -> float:
        # scipy's inverse loses digits in proportion to the parameters.
        return super()._own_inexactness + 2.0**-51 * float(np.max(np.add(*self.parameters)))

    def sample(self, rng: np.random.Generator, n: int) -> Array:
        a, b = self.parameters
        return rng.beta(a, b, (n, *self.draw_shape))

    def quantile(self, below: Any) -> Any:
        a, b = self.parameters
        return _beta_quantile(a, b, below)

    def upper_quantile(self, above: Any) -> Any:
        from scipy.special import betainccinv

        a, b = self.parameters
        x = betainccinv(a, b, above)
        return np.where(np.isnan(x), 1 - _beta_quantile(b, a, above), x)[()]

    def cdf(self, x: Any) -> Any:
        from scipy.special import betainc

        return betainc(*self.parameters, np.clip(x, 0, 1))

    @np.errstate(all="ignore")
    def log_pdf(self, x: Any) -> Any:
        from scipy.special import betaln, xlog1py, xlogy

        a, b = self.parameters
        inside = xlogy(a - 1, x) + xlog1py(b - 1, -x) - betaln(a, b)
        if np.any(large := a + b > LARGE):
            inside = np.where(large, log_binomial(a - 1, b - 1, x) + np.log(a + b - 1), inside)
        return np.where((x >= 0) & (x <= 1), inside, -np.inf)

    def symbolic_density(self, x: Any) -> Any:
        from sympy import gamma

        a, b = map(exact_number, self.parameters)
        return x ** (a - 1) * (1 - x) ** (b - 1) * gamma(a + b) / (gamma(a) * gamma(b))


@np.errstate(all="ignore")
def _beta_quantile(a: Any, b: Any, below: Any) -> Any:
    from scipy.special import betaincinv, betaln

    # Near 0 the leading term is exact to rounding, and scipy's root finder can give NaN.
    leading = np.exp((np.log(below) + np.log(a) + betaln(a, b)) / a)
    return np.where(leading * (1 + b) < 1e-15, leading, betaincinv(a, b, below))[()]


@value_class
class StudentT(_SampledDirectly):
    """Student's law, with density ∝ (1 + x²/df)^(-(df + 1)/2).

    Its mean exists only for df > 1, and its variance, df/(df - 2), only for df > 2.

    >>> round(float(StudentT(5).quantile(0.975)), 4)
    2.5706
    """

    df: Any
    size: Any = None
    _rules: ClassVar[dict[str, Rule]] = {"df": POSITIVE}

    @property
    def has_sampler(self) -> bool:
        return bool(np.all(self.parameters[0] >= _LEAST_SAMPLED_DF))

    def sample(self, rng: np.random.Generator, n: int) -> Array:
        if not self.has_sampler:
            return super().sample(rng, n)
        return rng.standard_t(self.parameters[0], (n, *self.draw_shape))

    @np.errstate(all="ignore")
    def quantile(self, below: Any) -> Any:
        from scipy.special import betaln, stdtrit

        (df,) = self.parameters
        # Far out the tail is a power of x to within rounding, and scipy's inverse overflows.
        tail = np.minimum(below, 1 - below)
        ratio = np.exp(-(np.log(tail * df) + betaln(df / 2, 0.5)) / df)
        far = np.copysign(ratio * np.sqrt(df), below - 0.5)
        return np.where(ratio > 1e8, far, stdtrit(df, below))[()]

    def upper_quantile(self, above: Any) -> Any:
        return -self.quantile(above)

    def cdf(self, x: Any) -> Any:
        from scipy.special import stdtr

        return stdtr(self.parameters[0], x)

    @np.errstate(all="ignore")
    def log_pdf(self, x: Any) -> Any:
        from scipy.special import betaln

        (df,) = self.parameters
        constant = betaln(df / 2, 0.5) + np.log(df) / 2
        # This is log1p(x²/df), whose square would overflow where a heavy tail still has draws.
        size = np.abs(x) / np.sqrt(df)
        larger = np.maximum(size, 1)
        spread = np.log(larger) * 2 + np.log1p(np.square(np.minimum(size, 1 / larger)))
        return spread * (-(df + 1) / 2) - constant

    def symbolic_density(self, x: Any) -> Any:
        import sympy

        df = exact_number(self.parameters[0])
        constant = sympy.gamma((df + 1) / 2) / (sympy.sqrt(df * sympy.pi) * sympy.gamma(df / 2))
        return constant * (1 + x**2 / df) ** (-(df + 1) / 2)
