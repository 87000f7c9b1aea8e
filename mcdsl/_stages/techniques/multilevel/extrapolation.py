"""What the levels that were not run add up to, judged from the last ones that were."""

import numpy as np
from attrs import frozen

from mcdsl._types import Array

FEWEST_CORRECTIONS = 3
_WINDOW = 5
# Corrections fall as 2^(-order·level): order ½ for extremes, 1 for Euler, 2 at best.
_ORDERS = np.array([0.4, 0.45, 0.5, 0.55, 0.6, 0.7, 0.8, 0.9, 1.0, 1.1, 1.25, 1.5, 1.75, 2.0])
# The share by which the last correction may stray from that law. It doubles at each level back.
_STRAY = 0.015
_PLAUSIBLE = 4.0
_DISTRUST = 0.25
_LEVERAGE = 4.0
_UNSETTLED_FACTOR = 10.0


@frozen(eq=False)
class Remainder:
    """For each output, the sum of all further corrections.

    Attributes:
        weights: of shape (corrections, outputs); the remainder is Σ weights·means.
        allowance: how far off that may be, beyond its sampling error.
        stalled: for how many of the last levels the corrections have clearly not shrunk.
    """

    weights: Array
    allowance: Array
    stalled: Array

    @classmethod
    def of(cls, means: Array, stderrs: Array) -> "Remainder":
        """Fit c·2^(-order·level) at every order, and take the middle of what the fits allow."""
        weights = np.zeros_like(means)
        if len(means) < FEWEST_CORRECTIONS:
            return cls(weights, np.full(means.shape[1], np.inf), np.zeros(means.shape[1], int))
        size = np.maximum(np.abs(means[-_WINDOW:]), stderrs[-_WINDOW:]).max(axis=0)
        size = np.where(size > 0, size, 1.0)
        last, noise = means[-_WINDOW:] / size, np.nan_to_num(stderrs[-_WINDOW:] / size, nan=1.0)
        # Axes: order, level, output.
        back = np.arange(len(last))[::-1, None]
        shapes = 2.0 ** (_ORDERS[:, None, None] * back)
        precision = 1 / (noise**2 + (_STRAY * 2.0**back * last) ** 2 + 1e-12)
        fits = shapes * precision / (shapes**2 * precision).sum(axis=1, keepdims=True)
        residuals = last - shapes * (fits * last).sum(axis=1, keepdims=True)
        misfits = (residuals**2 * precision).sum(axis=1)
        tails = fits / (2.0 ** _ORDERS[:, None, None] - 1)
        best = misfits.min(axis=0)
        plausible = misfits <= best + _PLAUSIBLE * np.maximum(best / (len(last) - 2), 1)
        sums = np.where(plausible, (tails * last).sum(axis=1), np.nan)

        outputs = np.arange(means.shape[1])
        least, most = np.nanargmin(sums, axis=0), np.nanargmax(sums, axis=0)
        weights[-_WINDOW:] = (tails[least, :, outputs] + tails[most, :, outputs]).T / 2
        low, high = sums[least, outputs], sums[most, outputs]
        # What no order explains, such as a rising order or a change of sign, may go on.
        fittest = misfits.argmin(axis=0)
        unexplained = (
            np.maximum(np.abs(residuals[fittest, :, outputs].T) - 2 * noise, 0) / 2.0**back
        )
        allowance = (high - low) / 2 + _DISTRUST * np.abs(high + low) / 2
        allowance += unexplained[-FEWEST_CORRECTIONS:].max(axis=0) * _LEVERAGE / _ORDERS[fittest]

        holds_up = (
            np.abs(means[1:]) - 2 * stderrs[1:] > 0.97 * np.abs(means[:-1]) + 2 * stderrs[:-1]
        )
        stalled = np.cumprod(holds_up[::-1], axis=0).sum(axis=0)
        allowance += _UNSETTLED_FACTOR * np.abs(last[-1]) * (stalled > 0)
        return cls(weights, allowance * size, stalled)
