"""Whether an interval meets a tolerance, and how much more work it would take."""

import math

import numpy as np
from attrs import frozen

from mcdsl._estimate.doubts import is_heavy, is_sparse
from mcdsl._estimate.intervals import half_width
from mcdsl._estimate.summary import Summary
from mcdsl._plan.goal import Goal
from mcdsl._types import Array

GREATEST_GROWTH = 16
_LEAST_GROWTH = 1.02
_GROWTH_IN_DOUBT = 1.5
_MARGIN_FOR_HEAVY_TAILS = 0.5
# Past these many evaluations, a run that cannot tell how far it has to go gives up.
_PATIENCE_WITH_DOUBT = 2**24
_PATIENCE_WITHOUT_SCALE = 2**30
_OUT_OF_REACH = 1e13


@frozen(eq=False)
class Standing:
    """A summary set against a goal's tolerance."""

    summary: Summary
    goal: Goal

    @property
    def shortfall(self) -> float:
        """The widest interval as a multiple of its tolerance."""
        width, tolerance = self._widths()
        with np.errstate(all="ignore"):
            return float(np.where(width == 0, 0.0, width / tolerance).max())

    def _widths(self) -> tuple[Array, Array]:
        return half_width(self.summary, self.goal.level), self.goal.tolerance(self.summary.value)

    def obstacle(self) -> str | None:
        """Why a run with no cap gives up on its tolerance, if it does."""
        summary, goal, spent = self.summary, self.goal, self.summary.evaluations
        if goal.n is not None or goal.max_seconds is not None or spent < _PATIENCE_WITH_DOUBT:
            return None
        unmet = np.greater(*self._widths())
        blind = unmet & (np.abs(summary.value) <= 4 * summary.stderr) & (goal.abs_tol is None)
        if blind.any():
            if spent < _PATIENCE_WITHOUT_SCALE:
                return None
            return (
                "The value cannot be told from 0, where rel_tol is never met. Give abs_tol, or "
                "add Importance() for a rare event. Give n to go further."
            )
        rate = float(summary.rate[unmet].min(initial=1))
        if not rate:
            return (
                "The level seems to lie on the step between two values, where no n tells which is "
                "the quantile. Move the level a little, or use CDF. Give n to go further."
            )
        if (needed := spent * min(self.shortfall, 1e100) ** (1 / rate)) < _OUT_OF_REACH:
            return None
        return (
            f"Meeting it would take about {needed:.0e} evaluations. Loosen it or add a technique. "
            "Give n to go further."
        )

    def growth(self) -> float:
        """By what factor to raise the work next, if the error falls as 1/√n; 1 to stop."""
        shortfall, spent = self.shortfall, self.summary.evaluations
        if shortfall <= 1:
            is_unsure = spent < _PATIENCE_WITH_DOUBT and self._is_unsure(shortfall)
            return _GROWTH_IN_DOUBT if is_unsure else 1.0
        if self.obstacle():
            return 1.0
        needed = min(shortfall, 1e100) ** 2
        if (self.summary.unseen > 0).any():
            needed = min(shortfall, 4.0)
        elif needed > 2:
            # Aim short while the need is roughly known, since work done cannot be undone.
            needed = max(needed * (1 - self._error_of_need()), 2.0)
        most: float = GREATEST_GROWTH
        if spent < _PATIENCE_WITHOUT_SCALE:
            most = min(most, _PATIENCE_WITHOUT_SCALE / spent)
        return max(min(needed * 1.005, most), _LEAST_GROWTH)

    def _is_unsure(self, shortfall: float) -> bool:
        """An exact binomial interval holds however few the hits; any other needs its variance."""
        summary = self.summary
        unsure = (summary.unseen > 0) | is_sparse(summary)
        unsure |= is_heavy(summary) & (shortfall > _MARGIN_FOR_HEAVY_TAILS)
        return bool((unsure & (summary.trials == 0)).any())

    def _error_of_need(self) -> float:
        """The relative error of the variance, and of the value that a rel_tol is taken of."""
        summary = self.summary
        error = 1.5 / math.sqrt(max(float(summary.carriers.min()), 9.0))
        with np.errstate(all="ignore"):
            sharpness = np.nan_to_num(np.square(summary.value / summary.stderr), nan=np.inf)
        return error + 2 / math.sqrt(max(float(sharpness.min()), 36.0)) * bool(self.goal.rel_tol)
