"""Confidence intervals from a summary."""

import math
from typing import Any

import numpy as np

from mcdsl._errors import ArgumentError, suggest
from mcdsl._estimate.distribution import Distribution, Kind
from mcdsl._estimate.summary import Summary
from mcdsl._types import Array
from mcdsl._values import real_number

_SIDES = ("two-sided", "upper", "lower")


def interval(
    summary: Summary, level: float, side: str = "two-sided", bounds: Any = None
) -> tuple[Array, Array]:
    level = real_number(level, "level", 0, 1)
    if side not in _SIDES:
        raise ArgumentError(f"side cannot be {side!r}. {suggest(side, _SIDES)}")
    risk = (1 - level) / (2 if side == "two-sided" else 1)
    floor, ceiling = -math.inf, math.inf
    if bounds is None:
        low, high = _asymptotic(summary, risk)
    else:
        floor, ceiling = _checked_bounds(summary, bounds)
        low, high = _bounded(summary, risk, floor, ceiling)
    if (indicators := summary.trials > 0).any():
        low[indicators], high[indicators] = _binomial(summary.pick(indicators), risk)
    if summary.distribution is not None:
        for output, crossing in summary.distribution.crossings.items():
            if summary.distribution.kinds[output] == Kind.QUANTILE:
                # An allowance counts in errors, so that the ends stay values that can occur.
                bias, stderr = summary.bias[output], summary.stderr[output]
                more = bias / stderr if bias > 0 and stderr > 0 else 0.0
                low[output], high[output] = crossing.ends(
                    reach_of(summary.distribution, risk) + more
                )
    if side == "upper":
        low[:] = floor
    if side == "lower":
        high[:] = ceiling
    return low, high


def half_width(summary: Summary, level: float) -> Array:
    """The distance from the value to the farther end of the two-sided interval."""
    low, high = interval(summary, level)
    width: Array = np.maximum(high - summary.value, summary.value - low)
    return width


def student_quantile(dof: Any, risk: float) -> Any:
    """The point that Student's t exceeds with probability `risk`; inf with no degree of freedom."""
    from scipy.special import stdtrit

    return np.where(dof > 0, -stdtrit(np.clip(dof, 1e-3, 1e12), risk), np.inf)


def reach_of(distribution: Distribution, risk: float) -> float:
    """How many errors of its count a quantile's interval reaches. A binomial one is known."""
    return float(
        student_quantile(math.inf if distribution.is_plain else distribution.freedom, risk)
    )


def _asymptotic(summary: Summary, risk: float) -> tuple[Array, Array]:
    with np.errstate(invalid="ignore"):
        reach = student_quantile(summary.dof, risk) * summary.stderr
    reach = np.where((summary.stderr == 0) | (summary.unseen > 0), 0, reach) + summary.bias
    # What none of n units showed has probability below -log(risk)/n.
    chance = min(1.0, -math.log(risk) / summary.units)
    return (
        summary.value - reach - chance * summary.unseen_below,
        summary.value + reach + chance * summary.unseen_above,
    )


def _binomial(summary: Summary, risk: float) -> tuple[Array, Array]:
    """The Clopper–Pearson interval."""
    from scipy.special import betainccinv, betaincinv

    hits = np.round(summary.value * summary.trials)
    misses = summary.trials - hits
    low = np.where(hits > 0, betaincinv(np.maximum(hits, 1), misses + 1, risk), 0.0)
    high = np.where(misses > 0, betainccinv(hits + 1, np.maximum(misses, 1), risk), 1.0)
    return low, high


def _checked_bounds(summary: Summary, bounds: Any) -> tuple[float, float]:
    try:
        floor, ceiling = map(float, bounds)
    except (TypeError, ValueError):
        floor = ceiling = math.nan
    if not -math.inf < floor < ceiling < math.inf:
        raise ArgumentError(f"bounds must be a pair of finite numbers (low, high), not {bounds!r}.")
    if not (summary.bounded_units > 0).all():
        raise ArgumentError(
            "bounds= needs a mean of bounded values. Importance weights, Delta and Multilevel do "
            "not keep to the integrand's bounds, and Quantile, Shortfall and Std are no means: "
            "leave out bounds=, or that stage."
        )
    slack = 1e-12 * (ceiling - floor)
    if (summary.low < floor - slack).any() or (summary.high > ceiling + slack).any():
        raise ArgumentError(
            f"bounds={bounds!r} do not hold: the integrand ranged from {summary.low.min():g} to "
            f"{summary.high.max():g}. Give bounds that hold for every draw."
        )
    return floor, ceiling


def _bounded(summary: Summary, risk: float, floor: float, ceiling: float) -> tuple[Array, Array]:
    """The tighter of Hoeffding's and the empirical Bernstein bound, each at half the risk."""
    width, units = ceiling - floor, summary.bounded_units
    mean = np.clip((summary.bounded_mean - floor) / width, 0, 1)
    log_term = math.log(4 / risk)
    with np.errstate(divide="ignore"):
        bernstein = np.sqrt(2 * summary.bounded_variance * log_term / units) / width
        bernstein += 7 * log_term / (3 * (units - 1))
    divergence = math.log(2 / risk) / units
    hoeffding = np.sqrt(divergence / 2)
    # The relative-entropy form of Hoeffding's bound needs equally weighted units.
    alike = ~np.isnan(summary.bounded_variance)
    low = np.where(alike, 1 - _entropy_bound(1 - mean, divergence), mean - hoeffding)
    high = np.where(alike, _entropy_bound(mean, divergence), mean + hoeffding)
    low, high = np.fmax(low, mean - bernstein), np.fmin(high, mean + bernstein)
    return floor + width * np.maximum(low, 0), floor + width * np.minimum(high, 1)


def _entropy_bound(mean: Array, divergence: Array) -> Array:
    """The largest p whose Bernoulli relative entropy from `mean` is at most `divergence`."""
    from scipy.optimize.elementwise import find_root
    from scipy.special import rel_entr

    def excess(p: Array, mean: Array, divergence: Array) -> Array:
        beyond: Array = rel_entr(mean, p) + rel_entr(1 - mean, 1 - p) - divergence
        return beyond

    found = find_root(excess, (mean, np.nextafter(1, 0)), args=(mean, divergence))
    # With no root short of 1, every p is near enough.
    return np.where(found.success & (mean < 1), found.x, 1.0)
