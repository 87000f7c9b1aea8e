"""Shared statistics for the tests.

Seeds are fixed, and nothing is retried. Each statistical assertion on correct code fails with
probability at most FALSE_ALARM for a fresh seed, so that a suite of a few thousand of them stays
under a few per cent whenever the streams change.
"""

import contextlib
import math
import warnings

import numpy as np
from scipy import stats

from mcdsl import ReliabilityWarning

FALSE_ALARM = 1e-5
Z_LIMIT = stats.norm.isf(FALSE_ALARM / 2)


@contextlib.contextmanager
def doubts_allowed():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ReliabilityWarning)
        yield


def codes(estimate):
    return {note.code for note in estimate.warnings}


def assert_agrees(estimate, truth, truth_stderr=0.0):
    """The estimate's own interval, at level 1 - FALSE_ALARM, holds the truth."""
    low, high = estimate.ci(1 - FALSE_ALARM)
    slack = Z_LIMIT * truth_stderr + 1e-13 * np.abs(truth)
    assert np.all(np.isfinite(high - low)), estimate
    assert np.all((low - slack <= truth) & (truth <= high + slack)), f"{estimate} misses {truth}"


def over_seeds(pipeline, runs, **options):
    with doubts_allowed():
        return [pipeline.run(seed=seed, **options) for seed in range(runs)]


def covers(estimate, truth):
    low, high = estimate.ci()
    slack = 1e-13 * np.abs(truth)
    return (low - slack <= truth) & (truth <= high + slack)


def assert_calibrated(estimates, truth, tolerance=1.15):
    """Over seeds there is no bias, and the reported stderr matches the real error.

    The ratio of the two may be off by `tolerance`, plus its own sampling error.
    """
    errors = np.array([each.value for each in estimates]) - truth
    reported = np.array([each.stderr for each in estimates])
    runs, rounding = len(estimates), 1e-13 * np.abs(truth)
    limit = stats.t.isf(FALSE_ALARM / 4, runs - 1)
    bias = np.abs(errors.mean(axis=0))
    assert np.all(bias <= limit * errors.std(axis=0, ddof=1) / math.sqrt(runs) + rounding), bias
    real, claimed = errors**2 + rounding**2, reported**2 + rounding**2
    ratio = real.mean(axis=0) / claimed.mean(axis=0)
    shares = real / real.mean(axis=0) - claimed / claimed.mean(axis=0)
    # Where the runs choose their techniques, a few with wide errors can make up the whole ratio.
    unevenness = np.square(claimed / claimed.mean(axis=0)).mean(axis=0)
    noise = np.maximum(shares.std(axis=0), np.sqrt(2 * unevenness)) / math.sqrt(runs)
    assert np.all(np.abs(np.log(ratio)) <= 2 * math.log(tolerance) + limit * noise), np.sqrt(ratio)


def black_scholes(spot=100.0, strike=100.0, rate=0.05, volatility=0.2, maturity=1.0):
    spread = volatility * math.sqrt(maturity)
    d1 = (math.log(spot / strike) + rate * maturity) / spread + spread / 2
    discounted = strike * math.exp(-rate * maturity)
    return spot * stats.norm.cdf(d1) - discounted * stats.norm.cdf(d1 - spread)
