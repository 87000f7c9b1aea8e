"""Laws of counts. Their draws are 64-bit integers."""

import functools
import math
from typing import Any, ClassVar

import numpy as np

from mcdsl._laws.builtin.large_parameters import LARGE, gamma_tail, log_binomial, log_poisson
from mcdsl._laws.parameters import PROBABILITY, Rule
from mcdsl._laws.scalar import ScalarLaw, within
from mcdsl._laws.tables.marginals import by_marginal
from mcdsl._laws.tables.mass import MassTable, first_reached
from mcdsl._laws.tables.tabulated import TabledCounts
from mcdsl._types import Array
from mcdsl._values import exact_number, value_class

# Beyond this, rounding in the log masses bends numpy's samplers.
_LARGEST = 1e12
_RATE: Rule = (lambda x: (x >= 0) & (x <= _LARGEST), "between 0 and 1e12 (beyond, use Normal)")
_TRIALS: Rule = (lambda x: _RATE[0](x) & (x == np.floor(x)), f"a whole number {_RATE[1]}")
_WIDEST_TABLE_STD = 1000
_FARTHEST_SCORE = 38.5
_MASS_ERROR = 1e-10
"""The relative error of a mass in a table, which comes from rounding in its logarithm."""


@value_class
class Bernoulli(ScalarLaw):
    """1 with probability `p`, and otherwise 0.

    >>> Bernoulli([0.1, 0.9]).quantile(0.5)
    array([0, 1])
    """

    p: Any
    size: Any = None
    _rules: ClassVar[dict[str, Rule]] = {"p": PROBABILITY}

    @property
    def discrete(self) -> bool:
        return True

    @property
    def support(self) -> tuple[Any, Any]:
        return 0, 1

    def quantile(self, below: Any) -> Any:
        (p,) = self.parameters
        return np.greater(below, np.where(p == 1, -1.0, 1 - p)).astype(np.int64)

    def upper_quantile(self, above: Any) -> Any:
        return np.less(above, self.parameters[0]).astype(np.int64)

    def from_normal(self, normal: Any) -> Any:
        from scipy.special import ndtri

        return np.greater(normal, -ndtri(self.parameters[0])).astype(np.int64)

    def cdf(self, x: Any) -> Any:
        return np.where(x < 0, 0.0, np.where(x < 1, 1 - self.parameters[0], 1.0))

    @np.errstate(all="ignore")
    def log_pdf(self, x: Any) -> Any:
        (p,) = self.parameters
        return np.where(x == 1, np.log(p), np.where(x == 0, np.log1p(-p), -np.inf))

    def symbolic_density(self, x: Any) -> Any:
        p = exact_number(self.parameters[0])
        return p * x + (1 - p) * (1 - x)


class _SumOfTrials(TabledCounts):
    """A count of independent events, whose quantiles lie near those of a normal law.

    They come from a table where the law is narrow, from the Cornish–Fisher series where it is so
    wide that the series is exact, and by bisection where coordinates have too many different laws.
    """

    _most_tables: ClassVar[int] = 64

    @property
    def _cumulants(self) -> tuple[Any, Any, Any, Any]:
        raise NotImplementedError

    def _survival(self, k: Any) -> Any:
        raise NotImplementedError

    def _numpy_sample(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        raise NotImplementedError

    @property
    def has_sampler(self) -> bool:
        return self._columns is None or len(self._columns) > 1 or bool(np.any(self._wide))

    def sample(self, rng: np.random.Generator, n: int) -> Array:
        if self.has_sampler:
            return self._numpy_sample(rng, (n, *self.draw_shape))
        return super().sample(rng, n)

    def quantile(self, below: Any) -> Any:
        return self._inverse(below, upper=False)

    def upper_quantile(self, above: Any) -> Any:
        return self._inverse(above, upper=True)

    @property
    def _wide(self) -> Any:
        return self._cumulants[1] > _WIDEST_TABLE_STD**2

    @property
    def _own_inexactness(self) -> float:
        if self._columns is None:
            return 0.0
        variance = float(self._cumulants[1])
        # The series' first missing term is of this order, with a factor far below 1.
        return variance**-1.5 if self._wide else _MASS_ERROR * min((variance + 10) / LARGE, 1)

    @functools.cached_property
    def _table(self) -> tuple[int, MassTable] | None:
        if self._wide:
            return None
        low, high = self._bracket(_FARTHEST_SCORE)
        return int(low), MassTable.of(np.exp(self.log_pdf(np.arange(low, high + 1))))

    def _bracket(self, score: Any) -> tuple[Any, Any]:
        """Counts beyond which Bernstein's inequality leaves less than exp(-score²/2)."""
        mean, variance = self._cumulants[:2]
        reach = score * np.sqrt(variance) + score**2 / 3 + 1
        ends = [np.clip(mean + side * reach, *self.support) for side in (-1, 1)]
        return np.floor(ends[0]).astype(np.int64), np.ceil(ends[1]).astype(np.int64)

    def _inverse(self, tail: Any, upper: bool) -> Any:
        if self._columns is not None:
            return by_marginal(
                self._columns, lambda law, p: law._one_inverse(p, upper), tail, self.draw_shape
            )
        tail = np.asarray(tail)
        score = np.sqrt(-2 * np.log(np.maximum(np.minimum(tail, 1 - tail), 1e-300)))
        return first_reached(
            lambda k: self._survival(k) <= tail if upper else self.cdf(k) >= tail,
            *self._bracket(score),
        )

    def _one_inverse(self, tail: Array, upper: bool) -> Any:
        if self._table is not None:
            low, table = self._table
            return (table.upper_quantile if upper else table.quantile)(tail) + low
        from scipy.special import ndtri

        return self._from_series(ndtri(tail) * (-1 if upper else 1))

    def _expanded(self, noise: Any, is_normal: bool) -> Any:
        from scipy.special import ndtri

        if self._columns is None or not np.all(self._wide):
            return super()._expanded(noise, is_normal)
        return self._from_series(noise if is_normal else ndtri(noise))

    def _from_series(self, normal: Any) -> Any:
        z = np.clip(normal, -_FARTHEST_SCORE, _FARTHEST_SCORE)
        mean, variance, third, fourth = self._cumulants
        skew, kurtosis, square = third / variance**1.5, fourth / variance**2, z * z
        second_order = kurtosis * (square - 3) / 24 - skew**2 * (2 * square - 5) / 36
        z = z * (1 + second_order - 1 / (24 * variance)) + skew * (square - 1) / 6
        return np.ceil(mean + np.sqrt(variance) * z - 0.5).astype(np.int64)


@value_class
class Binomial(_SumOfTrials):
    """The number of successes in `trials` independent tries, each with probability `p`.

    >>> int(Binomial(10, 0.3).quantile(0.5))
    3
    """

    trials: Any
    p: Any
    size: Any = None
    _rules: ClassVar[dict[str, Rule]] = {"trials": _TRIALS, "p": PROBABILITY}

    @property
    def support(self) -> tuple[Any, Any]:
        trials = self.parameters[0]
        return 0, trials.astype(np.int64) if np.ndim(trials) else int(trials)

    @property
    def _cumulants(self) -> tuple[Any, Any, Any, Any]:
        trials, p = self.parameters
        variance = trials * p * (1 - p)
        return trials * p, variance, variance * (1 - 2 * p), variance * (1 - 6 * p * (1 - p))

    def _numpy_sample(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        return rng.binomial(self.support[1], self.parameters[1], shape)

    def _survival(self, k: Any) -> Any:
        from scipy.special import betainc

        trials, p = self.parameters
        return np.where(k < trials, betainc(k + 1, trials - k, p), 0.0)

    def cdf(self, x: Any) -> Any:
        from scipy.special import betaincc

        trials, p = self.parameters
        k = np.floor(x)
        return np.where(k < 0, 0.0, np.where(k < trials, betaincc(k + 1, trials - k, p), 1.0))

    @np.errstate(all="ignore")
    def log_pdf(self, x: Any) -> Any:
        from scipy.special import betaln, xlog1py, xlogy

        trials, p = self.parameters
        ways = -np.log1p(trials) - betaln(trials - x + 1, x + 1.0)
        inside = (x >= 0) & (x <= trials) & (x == np.floor(x))
        log_mass = ways + xlogy(x, p) + xlog1py(trials - x, -p)
        if np.any(trials > LARGE):
            log_mass = np.where(trials > LARGE, log_binomial(x, trials - x, p), log_mass)
        return np.where(inside, log_mass, -np.inf)

    def symbolic_density(self, x: Any) -> Any:
        import sympy

        trials, p = map(exact_number, self.parameters)
        return sympy.binomial(trials, x) * p**x * (1 - p) ** (trials - x)


@value_class
class Poisson(_SumOfTrials):
    """The count with P(k) = exp(-rate)·rate^k/k!. Its mean and its variance are `rate`.

    >>> int(Poisson(4).quantile(0.99))
    9
    """

    rate: Any
    size: Any = None
    _rules: ClassVar[dict[str, Rule]] = {"rate": _RATE}

    @property
    def support(self) -> tuple[Any, Any]:
        return 0, math.inf

    @property
    def _cumulants(self) -> tuple[Any, Any, Any, Any]:
        (rate,) = self.parameters
        return rate, rate, rate, rate

    def _numpy_sample(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        return rng.poisson(self.parameters[0], shape)

    def _survival(self, k: Any) -> Any:
        return gamma_tail(k + 1.0, self.parameters[0], upper=False)

    def cdf(self, x: Any) -> Any:
        return np.where(x < 0, 0.0, gamma_tail(np.floor(x) + 1.0, self.parameters[0], upper=True))

    @np.errstate(all="ignore")
    def log_pdf(self, x: Any) -> Any:
        from scipy.special import gammaln, xlogy

        (rate,) = self.parameters
        large = np.any(rate > LARGE)
        log_mass = log_poisson(x, rate) if large else xlogy(x, rate) - rate - gammaln(x + 1.0)
        return within((x >= 0) & (x == np.floor(x)), x, log_mass)

    def symbolic_density(self, x: Any) -> Any:
        import sympy

        rate = exact_number(self.parameters[0])
        return sympy.exp(-rate) * rate**x / sympy.factorial(x)
