"""The entries of a summary for the outputs that are quantiles or shortfalls."""

import math

import numpy as np
from attrs import evolve

from mcdsl._estimate.crossing import Crossing
from mcdsl._estimate.distribution import Distribution, tails_of
from mcdsl._estimate.intervals import reach_of
from mcdsl._estimate.readout.regression import EPSILON
from mcdsl._estimate.summary import Summary

_USUAL_RISK = 0.025
# An excess varies more than a count does, so it takes this many draws to carry as much.
_DRAWS_FOR_A_CARRIER = 3.3
_SKEW_IN_CARRIERS = 1.2
_FEWEST_DOF_OF_A_SPACING = 8
_PATIENCE_BETWEEN_ATOMS = 2**28
# Ratios that chance seldom gives, unless the values have a gap near the level.
_LOPSIDED, _MORE_ERROR_INWARDS = 4, 1.5


def skewed_dof(dof: float, carriers: float) -> float:
    """Fewer degrees of freedom, where few draws carry a sum and so skew it."""
    return 1 / (1 / dof + _SKEW_IN_CARRIERS / max(carriers, 1.0)) if dof > 0 else 0.0


def with_levels(summary: Summary, distribution: Distribution) -> Summary:
    """A shortfall keeps the `tail` and at most the `carriers` that `summary` has for it."""
    columns = {name: getattr(summary, name).copy() for name in Summary.columns()}
    with np.errstate(all="ignore"):
        for output, crossing in distribution.crossings.items():
            if tails_of(distribution.kinds)[output]:
                found = _shortfall(distribution, output, columns["carriers"][output])
            else:
                found = _quantile(distribution, crossing)
            neutral = dict.fromkeys(("trials", "unseen_below", "unseen_above", "bounded_units"), 0)
            for name, number in (neutral | found).items():
                columns[name][output] = number
    return evolve(summary, distribution=distribution, **columns)


def _usual_ends(distribution: Distribution, crossing: Crossing) -> tuple[float, float, float]:
    """The 95% interval, and the errors that it reaches to each side."""
    reach = reach_of(distribution, _USUAL_RISK)
    return *crossing.ends(reach), reach


def _is_on_an_atom(crossing: Crossing) -> bool:
    """Whether one value weighs more than the error of the count."""
    place = crossing.place
    return bool(crossing.gaps[place + 1] - crossing.gaps[place] > 1.01 * min(crossing.errors))


def _quantile(distribution: Distribution, crossing: Crossing) -> dict[str, float]:
    *ends, reach = _usual_ends(distribution, crossing)
    value, values, is_bounded = crossing.value, crossing.values, np.isfinite(ends).all()
    low, high = np.clip(ends, values[0], values[-1])
    near, far = sorted([value - low, high - value])
    width = far if _is_on_an_atom(crossing) or far > _LOPSIDED * near else high / 2 - low / 2
    stderr = width / reach if (width or is_bounded) and reach < math.inf else math.inf
    error, level = max(crossing.errors), crossing.level
    draws = crossing.draws_beyond(crossing.place + (crossing.side < 0), crossing.side)
    spanned = int(values.searchsorted(high) - values.searchsorted(low))
    found = {
        "value": value,
        "stderr": stderr,
        # The width rests on the spacing of the draws within the interval.
        "dof": 1 / (1 / np.float64(distribution.freedom) + 1 / _dof_of_spacing(spanned)),
        "plain_std": stderr * math.sqrt(level * (1 - level)) * crossing.total / error,
        "carriers": draws if is_bounded else min(draws, 1.0),
        "tail": 0.0,
    }
    # A level that lies on the step between two atoms leaves both in the interval for ever.
    is_stuck = spanned == 1 and crossing.total >= _PATIENCE_BETWEEN_ATOMS
    return found | {"rate": 0.0 if is_stuck else 0.5}


def _dof_of_spacing(spanned: int) -> float:
    return max(spanned / 2, _FEWEST_DOF_OF_A_SPACING) if spanned else math.inf


def _shortfall(distribution: Distribution, output: int, carriers: float) -> dict[str, float]:
    crossing, tail = distribution.crossings[output], int(tails_of(distribution.kinds)[output])
    place, values, total = crossing.place, crossing.values, crossing.total
    weight = total * (1 - crossing.level if tail > 0 else crossing.level)
    totals, error = distribution.excess(output, place)
    root = crossing.excess(place, tail)[1]
    draws = crossing.draws_beyond(place + (tail > 0), tail)
    low, high, reach = _usual_ends(distribution, crossing)
    # The quantile may be the next atom inwards, or lie across a gap. The excess then varies more.
    inner = min(int(values.searchsorted(low if tail > 0 else high)), len(values) - 1)
    inwards = distribution.excess(output, inner)[1]
    if _is_on_an_atom(crossing):
        error = max(error, inwards)
    # The quantile's own error is of the second order, which shows once controls take the first.
    doubt = np.nan_to_num(min(crossing.value - low, high - crossing.value) / reach, posinf=0)
    error = math.hypot(error, doubt * min(crossing.errors)) if doubt else error
    if inwards > _MORE_ERROR_INWARDS * error:
        error = inwards
    if crossing.unseen and draws:
        error = math.hypot(error, crossing.unseen * root / math.sqrt(weight))
    value = crossing.value + tail * totals.sum() / weight
    stderr = math.hypot(error / weight, 2 * EPSILON * value * bool(draws))
    plain = root * math.sqrt(max(1 - (totals.sum() / root) ** 2 / total, 0)) if root else 0.0
    is_closed = tail * crossing.value >= tail * distribution.limits[output]
    carriers = math.inf if is_closed else float(np.fmin(carriers, draws / _DRAWS_FOR_A_CARRIER))
    found = {
        "value": value,
        "stderr": stderr,
        "dof": skewed_dof(distribution.freedom, carriers),
        "plain_std": (error if distribution.is_plain else plain) * math.sqrt(total) / weight,
        "carriers": carriers,
    }
    if draws or is_closed:
        return found
    # Nothing was seen beyond the quantile, but rarer draws may lie there.
    guess = values[-1] - values[0] or abs(value) or 1.0
    unseen = min(guess, abs(distribution.limits[output] - value)) * total / weight
    return found | {
        "stderr": max(stderr, unseen / total),
        "unseen_above" if tail > 0 else "unseen_below": unseen,
        "unseen_below" if tail > 0 else "unseen_above": stderr * total,
    }
