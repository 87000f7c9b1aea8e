"""Quantiles at normal scores, where each value has parameters of its own and no table serves.

Every function takes flat arrays of one length, with valid parameters.
"""

import functools
import itertools
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from mcdsl._laws.base import normal_to_uniform
from mcdsl._laws.builtin.counts import Binomial, Poisson
from mcdsl._laws.builtin.gamma_family import Gamma
from mcdsl._laws.tables.mass import first_reached
from mcdsl._types import Array

GAMMA_ERROR = 1e-10
"""A bound on the relative error of a tail's probability, under the fit of gamma quantiles."""
_FITTED_SCORE = 4.0
_TERMS = (36, 24)
_TILE = 2048
_MOST_SUMMED_MEAN = 24.0
_FARTHEST_SUMMED_SCORE = 4.5


def unchecked(kind: Any, *parameters: Any) -> Any:
    """A built-in law that takes these arrays as they are, and builds no table."""
    law = object.__new__(kind)
    vars(law).update(parameters=parameters, _columns=None)
    return law


def by_tail(make: Any, score: Array, *parameters: Array) -> Array:
    """The exact quantiles of the law `make(*parameters)`, each from its nearer tail."""
    x, tail = np.empty(len(score)), normal_to_uniform(-np.abs(score))
    for side, method in ((score < 0, "quantile"), (score >= 0, "upper_quantile")):
        if side.any():
            x[side] = getattr(make(*(each[side] for each in parameters)), method)(tail[side])
    return x


def gamma(score: Array, shape: Array) -> Array:
    """With s = 1/√shape, log(x/shape)/s is so smooth in s and the score that one fit serves."""
    x, spread = np.empty(len(score)), 1 / np.sqrt(np.maximum(shape, 1))
    across = np.clip(score / _FITTED_SCORE, -1, 1)
    for start in range(0, len(x), _TILE):
        tile = slice(start, start + _TILE)
        rows = _gamma_fit() @ _chebyshev_rows(across[tile], _TERMS[0])
        x[tile] = np.einsum("ij,ij->j", rows, _chebyshev_rows(2 * spread[tile] - 1, _TERMS[1]))
    x = shape * np.exp(x * spread)
    rest = np.flatnonzero((shape < 1) | (np.abs(score) > _FITTED_SCORE))
    x[rest] = _exact_gamma(score[rest], shape[rest])
    return x


def _exact_gamma(score: Array, shape: Array) -> Array:
    return by_tail(lambda each: unchecked(Gamma, each, 1.0), score, shape)


@functools.cache
def _gamma_fit() -> Array:
    knots = [chebyshev.chebpts1(count) for count in _TERMS]
    score, spread = (e.ravel() for e in np.meshgrid(knots[0] * _FITTED_SCORE, (knots[1] + 1) / 2))
    values = np.log(_exact_gamma(score, spread**-2) * spread**2) / spread
    first, second = (np.linalg.inv(chebyshev.chebvander(each, len(each) - 1)) for each in knots)
    fit: Array = second @ values.reshape(_TERMS[::-1]) @ first.T
    return fit


def _chebyshev_rows(x: Array, count: int) -> Array:
    """numpy's `chebvander` allocates twice for each row, and takes twice as long."""
    rows, twice = np.empty((count, len(x))), 2 * x
    rows[0], rows[1] = 1, x
    for before, last, row in zip(rows, rows[1:], rows[2:], strict=False):
        np.subtract(np.multiply(last, twice, out=row), before, out=row)
    return rows


def poisson(score: Array, rate: Array) -> Array:
    return _counts(Poisson, score, (rate,), rate <= _MOST_SUMMED_MEAN, _poisson_masses)


def _poisson_masses(rate: Array) -> tuple[Array, Array, Array]:
    return np.exp(-rate), np.zeros(len(rate)), rate


def binomial(score: Array, trials: Array, p: Array) -> Array:
    # Counting the rarer outcome keeps the sums short.
    is_flipped = p > 0.5
    score, p = np.where(is_flipped, -score, score), np.minimum(p, 1 - p)
    rarer = _counts(Binomial, score, (trials, p), trials * p <= _MOST_SUMMED_MEAN, _binomial_masses)
    return np.where(is_flipped, trials - rarer, rarer)


def _binomial_masses(trials: Array, p: Array) -> tuple[Array, Array, Array]:
    odds = p / (1 - p)
    return np.exp(trials * np.log1p(-p)), -odds, (trials + 1) * odds


def _counts(
    kind: Any, score: Array, parameters: tuple[Array, ...], is_small: Array, masses: Any
) -> Array:
    """By adding up masses where few are needed, and else by checking a guess."""
    counts = np.empty(len(score))
    is_summed = is_small & (score < _FARTHEST_SUMMED_SCORE)
    rows = np.flatnonzero(is_summed)
    counts[rows] = _summed(normal_to_uniform(score[rows]), *masses(*(e[rows] for e in parameters)))
    for is_upper in (False, True):
        if len(rows := np.flatnonzero(~is_summed & ((score > 0) == is_upper))):
            counts[rows] = _searched(kind, score[rows], [e[rows] for e in parameters], is_upper)
    return counts


def _summed(level: Array, mass: Array, a: Array, b: Array) -> Array:
    """The least k whose masses add up to `level`, where mass k is (a + b/k) times the last."""
    counts, left = np.empty(len(level)), level - mass
    rows: Array = np.arange(len(level))
    found: Array = np.zeros(len(level))
    steps = itertools.count(1)
    while len(rows):
        for k in itertools.islice(steps, 4):
            found += left > 0
            mass *= np.maximum(b * (1 / k) + a, 0)
            left -= mass
        is_open = (left > 0) & (mass > 0)
        if np.count_nonzero(is_open) <= len(rows) // 2:
            counts[rows], kept = found, np.flatnonzero(is_open)
            rows, found, left, mass, a, b = (e[kept] for e in (rows, found, left, mass, a, b))
    return counts


def _searched(kind: Any, score: Array, parameters: list[Array], is_upper: bool) -> Array:
    law, tail = unchecked(kind, *parameters), normal_to_uniform(-np.abs(score))
    low, high = law._bracket(np.sqrt(-2 * np.log(tail)))
    counts = np.clip(law._from_series(score), low, high)
    beyond, mass = law._survival(counts) if is_upper else law.cdf(counts), law.log_pdf(counts)
    gap = tail - beyond if is_upper else beyond - tail
    if len(rows := np.flatnonzero(~((gap >= 0) & (gap < np.exp(mass))))):
        rest = unchecked(kind, *(each[rows] for each in parameters))
        counts[rows] = first_reached(
            lambda k: rest._survival(k) <= tail[rows] if is_upper else rest.cdf(k) >= tail[rows],
            low[rows],
            high[rows],
        )
    return np.asarray(counts)
