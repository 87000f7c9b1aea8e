"""The few standard laws from which the methods of a generator are made."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from attrs import frozen

from mcdsl._laws.base import Law
from mcdsl._laws.builtin.closed_form import Exponential
from mcdsl._laws.builtin.counts import Binomial, Poisson
from mcdsl._laws.builtin.gamma_family import Beta, Gamma, StudentT
from mcdsl._laws.builtin.normal import Normal
from mcdsl._laws.builtin.uniform import Uniform
from mcdsl._laws.dependent.quantiles import (
    beta_of_normal,
    binomial_of_normal,
    gamma_of_normal,
    poisson_of_normal,
    student_of_normal,
)
from mcdsl._types import Function

_MOST_SUMMED_RATE, _HIGHEST_SUMMED_LEVEL = 30, 1 - 1e-6


@frozen(eq=False)
class Standard:
    """A family of laws of one number.

    Attributes:
        law: makes the law from its parameters and `size=`.
        of_uniform: the quantile at a uniform, for one number and with little overhead.
        of_score: the quantile at a normal score, where the parameters may be graphs.
    """

    name: str
    law: Callable[..., Law]
    of_uniform: Function
    of_score: Function | None = None


@functools.cache
def _special() -> Any:
    """Imported late, and then reached sooner than by an import statement for each draw."""
    from scipy import special

    return special


def _least_count(level: float, cdf: Function, mean: float, variance: float, skew: float) -> int:
    """The least k with cdf(k) ≥ level, by steps from a Cornish–Fisher guess."""
    score = float(_special().ndtri(level))
    guess = mean + score * math.sqrt(variance) + (min(score * score, 9 + variance) - 1) * skew / 6
    count = max(round(guess), 0)
    while count and cdf(count - 1) >= level:
        count -= 1
    while cdf(count) < level:
        count += 1
    return count


def _poisson(level: float, rate: float) -> int:
    if rate > _MOST_SUMMED_RATE or level > _HIGHEST_SUMMED_LEVEL:
        return _least_count(level, lambda k: _special().pdtr(k, rate), rate, rate, 1.0)
    count, mass = 0, math.exp(-rate)
    while level > mass:
        level, count = level - mass, count + 1
        mass *= rate / count
    return count


def _exponential(level: Any) -> Any:
    return -math.log1p(-level) if type(level) is float else -np.log1p(-level)


def _binomial(level: float, trials: float, p: float) -> int:
    def cdf(k: int) -> Any:
        return _special().betainc(trials - k, k + 1, 1 - p) if k < trials else 1.0

    trials = int(trials)
    return _least_count(level, cdf, trials * p, trials * p * (1 - p), 1 - 2 * p)


def _gamma(level: float, shape: float) -> Any:
    return _special().gammaincinv(shape, level) if shape else 0.0


def _gamma_of_score(score: Any, shape: Any) -> Any:
    # numpy allows a shape of 0: the sum of no exponentials.
    return gamma_of_normal(score, shape + (shape == 0)) * (shape != 0)


NORMAL = Standard("normal", Normal, lambda level: _special().ndtri(level))
UNIFORM = Standard("uniform", Uniform, lambda level: level)
EXPONENTIAL = Standard("exponential", Exponential, _exponential)
GAMMA = Standard("gamma", Gamma, _gamma, _gamma_of_score)
BETA = Standard(
    "beta", Beta, lambda level, a, b: _special().betaincinv(a, b, level), beta_of_normal
)
STUDENT = Standard(
    "student", StudentT, lambda level, df: _special().stdtrit(df, level), student_of_normal
)
POISSON = Standard("poisson", Poisson, _poisson, poisson_of_normal)
BINOMIAL = Standard("binomial", Binomial, _binomial, binomial_of_normal)
