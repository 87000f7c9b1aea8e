"""The answers that are functions of means: the mean, the standard deviation and P(Y ≤ x)."""

import math
from collections.abc import Sequence

import numpy as np
from attrs import evolve

from mcdsl._estimate.levels import skewed_dof
from mcdsl._estimate.reading import Reading
from mcdsl._estimate.readout.regression import EPSILON
from mcdsl._estimate.summary import Summary
from mcdsl._stages.targets.delta import propagated
from mcdsl._stages.targets.distribution.aims import Aims
from mcdsl._stages.targets.distribution.questions import Answer, Asked
from mcdsl._types import Array

# No hit in n units leaves room for this many over n, at 95%.
_UNSEEN_HITS = -math.log(0.025)
_MOVED = ("value", "low", "high", "bounded_mean")


def read_means(answers: Sequence[Answer], aims: Aims, reading: Reading) -> tuple[Summary, Array]:
    """A summary in which a quantile or a shortfall has its aim's entries, and the Jacobian."""
    given = reading.summary
    found = {name: getattr(given, name)[aims.columns] for name in Summary.columns()}
    jacobian = np.zeros((len(answers), len(given.value)))
    for place, (answer, column) in enumerate(zip(answers, aims.columns, strict=True)):
        own = {name: each[place] for name, each in found.items()}
        jacobian[place, column] = -1 if aims.flipped[place] else 1
        if answer.asked is Asked.STD:
            unit = aims.scales.units[answer.output]
            jacobian[place], changes = _std(reading, column, aims.offsets[answer.output], unit)
        elif answer.asked is Asked.MEAN:
            changes = _moved(own, aims.scales.centres[answer.output], 1)
        elif aims.flipped[place]:
            changes = _moved(own, 1.0, -1)
        else:
            continue
        for name, number in changes.items():
            found[name][place] = number
    return evolve(given, **found), jacobian


def _moved(own: dict[str, float], origin: float, sign: int) -> dict[str, float]:
    """The entries of `origin + sign·mean`."""
    changes = {name: origin + sign * own[name] for name in _MOVED}
    changes["stderr"] = math.hypot(own["stderr"], EPSILON * origin * bool(own["stderr"]) / 2)
    if sign < 0:
        changes["low"], changes["high"] = changes["high"], changes["low"]
        changes |= {"unseen_below": own["unseen_above"], "unseen_above": own["unseen_below"]}
    return changes


def _std(reading: Reading, square: int, offset: int, unit: float) -> tuple[Array, dict[str, float]]:
    """The squares are measured in `unit`, and the offsets are not."""
    given, pair = reading.summary, [square, offset]
    mean, among = given.value[offset] / unit, np.ix_(pair, pair)
    # The square of an estimated mean is too large by that mean's variance.
    noise = np.nan_to_num((given.stderr[offset] / unit) ** 2, posinf=0) * (not given.unseen[offset])
    value = math.sqrt(max(given.value[square] - mean**2 + noise, 0))
    slopes = np.array([[1, -2 * mean / unit]])
    error = propagated(slopes, given.stderr[pair], reading.correlation[among])[0][0]
    # That square also has an error of the second order, which is all where the first cancels.
    error = math.hypot(error, 2 * noise)
    plain = propagated(slopes, given.plain_std[pair], reading.plain_correlation[among])[0][0]
    plain = math.hypot(plain, 2 * math.sqrt(noise) * given.plain_std[offset] / unit)
    # Within its error of 0, the root of a variance is no longer linear.
    factor = 1 / (2 * max(value, math.sqrt(error) / 2)) if 0 < error < math.inf or value else 1.0
    factor, row = factor * unit, np.zeros(len(given.value))
    row[pair] = slopes[0] * factor
    # Two values equally far from the centre have squares with no spread, and hide nothing by it.
    unseen = given.unseen_above[square] * bool(given.unseen[offset])
    reach = (math.sqrt(value**2 + unseen * _UNSEEN_HITS / given.units) - value) * unit
    return row, {
        "value": value * unit,
        "stderr": reach / _UNSEEN_HITS if unseen else error * factor,
        "dof": skewed_dof(given.dof[square], given.carriers[square]),
        "plain_std": plain * factor,
        "bias": float(np.abs(row[pair]) @ given.bias[pair]),
        "unseen_above": reach * given.units / _UNSEEN_HITS if unseen else 0.0,
        **dict.fromkeys(("trials", "unseen_below", "bounded_units"), 0.0),
        **dict.fromkeys(("low", "high"), math.nan),
    }
