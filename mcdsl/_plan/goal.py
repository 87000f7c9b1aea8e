"""What a run is asked to reach, and how many units that takes."""

import math

import numpy as np
from attrs import frozen

from mcdsl._estimate.doubts import is_heavy, is_sparse
from mcdsl._estimate.intervals import half_width
from mcdsl._estimate.summary import Summary
from mcdsl._limits import LIMITS
from mcdsl._types import Array

GREATEST_GROWTH = 16
_LEAST_GROWTH = 1.02
_GROWTH_IN_DOUBT = 1.5
_MARGIN_FOR_HEAVY_TAILS = 0.5
# Past these many evaluations, a run that cannot tell how far it has to go gives up.
_PATIENCE_WITH_DOUBT = 2**24
_PATIENCE_WITHOUT_SCALE = 2**30
_OUT_OF_REACH = 1e13


@frozen
class Goal:
    """`n` is a budget of evaluations; beside a tolerance or a time limit it is a cap."""

    n: int | None = None
    abs_tol: float | None = None
    rel_tol: float | None = None
    level: float = 0.95
    max_seconds: float | None = None

    @property
    def has_tolerance(self) -> bool:
        return self.abs_tol is not None or self.rel_tol is not None

    @property
    def is_open_ended(self) -> bool:
        return self.has_tolerance or self.max_seconds is not None

    def tolerance(self, value: Array) -> Array:
        """The half-width to reach. With both tolerances given, either suffices."""
        allowed: Array = np.maximum(self.abs_tol or 0.0, (self.rel_tol or 0.0) * np.abs(value))
        return allowed

    def shortfall(self, summary: Summary) -> float:
        """The widest interval as a multiple of its tolerance."""
        width = half_width(summary, self.level)
        with np.errstate(all="ignore"):
            return float(np.where(width == 0, 0.0, width / self.tolerance(summary.value)).max())

    def obstacle(self, summary: Summary) -> str | None:
        """Why a run with no cap gives up on its tolerance, if it does."""
        spent = summary.evaluations
        if self.n is not None or self.max_seconds is not None or spent < _PATIENCE_WITH_DOUBT:
            return None
        unmet = half_width(summary, self.level) > self.tolerance(summary.value)
        blind = unmet & (np.abs(summary.value) <= 4 * summary.stderr) & (self.abs_tol is None)
        if blind.any():
            if spent < _PATIENCE_WITHOUT_SCALE:
                return None
            return (
                "The value cannot be told from 0, where rel_tol is never met. Give abs_tol, or "
                "add Importance() for a rare event. Give n to go further."
            )
        # An interval with no spread behind it narrows as 1/n, and so may one of even points.
        rate = (
            1 if ((summary.unseen > 0) | (summary.dof < LIMITS["replicates"]))[unmet].all() else 2
        )
        if (needed := spent * min(self.shortfall(summary), 1e100) ** rate) < _OUT_OF_REACH:
            return None
        return (
            f"Meeting it would take about {needed:.0e} evaluations. Loosen it or add a technique. "
            "Give n to go further."
        )

    def growth(self, summary: Summary) -> float | None:
        """By what factor to raise the units next, at the rate of random points; None to stop."""
        shortfall = self.shortfall(summary)
        spent = summary.evaluations
        if shortfall <= 1:
            # An exact binomial interval holds however few the hits; any other needs its variance.
            unsure = (summary.unseen > 0) | is_sparse(summary)
            unsure |= is_heavy(summary) & (shortfall > _MARGIN_FOR_HEAVY_TAILS)
            unsure &= summary.trials == 0
            return _GROWTH_IN_DOUBT if unsure.any() and spent < _PATIENCE_WITH_DOUBT else None
        needed = min(shortfall, 1e100) ** 2
        if self.obstacle(summary):
            return None
        if (summary.unseen > 0).any():
            needed = min(shortfall, 4.0)
        elif needed > 2:
            # Aim short while the variance is roughly known, since work done cannot be undone.
            doubt = 1.5 / math.sqrt(max(float(summary.carriers.min()), 9.0))
            doubt += (
                2 / math.sqrt(max(float(np.min(_sharpness(summary))), 36.0)) * bool(self.rel_tol)
            )
            needed = max(needed * (1 - doubt), 2.0)
        most: float = GREATEST_GROWTH
        if spent < _PATIENCE_WITHOUT_SCALE:
            most = min(most, _PATIENCE_WITHOUT_SCALE / spent)
        return max(min(needed * 1.005, most), _LEAST_GROWTH)


def _sharpness(summary: Summary) -> Array:
    """(value/stderr)², which says how well a relative tolerance is known."""
    with np.errstate(all="ignore"):
        sharpness: Array = np.nan_to_num(np.square(summary.value / summary.stderr), nan=np.inf)
    return sharpness
