"""Quantile tables with no holes, for readers of the graph that cannot call the exact function.

They reach a tail probability of 1e-300. Beyond `REACH`, pieces are even in the logarithm of the
log odds.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from attrs import frozen

from mcdsl._laws.base import SMALLEST_UNIFORM
from mcdsl._laws.scalar import ScalarLaw
from mcdsl._laws.tables.marginals import Columns, for_each_coordinate
from mcdsl._laws.tables.operation import looked_up
from mcdsl._laws.tables.quantile import (
    PIECES_PER_UNIT,
    PLACES,
    REACH,
    TOLERANCE,
    Scale,
    at_log_odds,
    fitted,
)
from mcdsl._types import Array, Shape

_FARTHEST = -math.log(SMALLEST_UNIFORM)
_FAR_UNITS = 8
"""How many units of the table stand for a factor of e in the log odds."""
_HALF_WIDTH = REACH + math.ceil(_FAR_UNITS * math.log(_FARTHEST / REACH))
_FINER = 8
# Tails that come from integrating a density are rougher this far out, and end near 1e-150.
_FAR_TOLERANCE = 1e-6
_LAST_CHECKED = -math.log(1e-120)


@frozen(eq=False)
class WholeTable:
    """Polynomials, one column each and `pieces` to a unit, as in `QuantileTable`."""

    coefficients: Array
    scale: Scale
    pieces: int

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, law: ScalarLaw) -> "WholeTable | None":
        """None where the quantile function has a kink or a jump that polynomials cannot follow."""
        scale = Scale.of(law)
        for pieces in (PIECES_PER_UNIT, PIECES_PER_UNIT * _FINER):
            units = (np.arange(2 * _HALF_WIDTH * pieces) + PLACES[:, None]) / pieces - _HALF_WIDTH
            beyond = np.maximum(np.abs(units) - REACH, 0)
            log_odds = np.clip(units, -REACH, REACH) * np.exp(beyond / _FAR_UNITS)
            exact = at_log_odds(law, np.clip(log_odds, -_FARTHEST - 12, _FARTHEST + 12))
            if (flat := _continued(scale, exact, log_odds)) is None:
                return None
            coefficients, errors = fitted(scale, flat, exact, np.ptp(log_odds, axis=0))
            size = np.abs(log_odds).min(axis=0)
            fits = errors <= np.where(size < REACH, TOLERANCE, _FAR_TOLERANCE)
            if (fits | (size > _LAST_CHECKED)).all():
                # What no polynomial fits out there is joined by a straight line.
                coefficients[:-1, ~fits] = 0
                coefficients[-2, :-1] += np.diff(coefficients[-1]) * ~fits[:-1]
                return cls(coefficients, scale, pieces)
        return None


def _continued(scale: Scale, exact: Array, log_odds: Array) -> Array | None:
    """The flattened quantiles, carried on as a power of the tail where floats run out."""
    flat: Array = scale.flatten(exact)
    known = np.isfinite(flat) & ~scale.is_underflow(exact)
    if (whole := np.flatnonzero(known.all(axis=0))).size < 2:
        return None
    for end, inner, side in ((whole[0], whole[1], -1), (whole[-1], whole[-2], 1)):
        slope = (flat[0, end] - flat[0, inner]) / (log_odds[0, end] - log_odds[0, inner])
        lost = ~known & (side * (log_odds - log_odds[0, end]) > 0)
        flat[lost] = flat[0, end] + slope * (log_odds[lost] - log_odds[0, end])
    return flat


def read_whole(tables: Sequence[WholeTable], columns: Columns, shape: Shape, log_odds: Any) -> Any:
    """Traceable code for the quantiles, with one table for each of `columns`."""

    def each(values: Sequence[Any]) -> Any:
        return for_each_coordinate(columns, values, shape)

    size = np.minimum(np.abs(log_odds), _FARTHEST)
    size = np.minimum(size, REACH) + np.log(np.maximum(size, REACH) / REACH) * _FAR_UNITS
    pieces = each([table.pieces for table in tables])
    place = (np.where(log_odds < 0, -size, size) + _HALF_WIDTH) * pieces
    piece = np.floor(place)
    starts = np.cumsum([0, *(table.coefficients.shape[1] for table in tables[:-1])])
    column, place = piece.astype(np.int64) + each(starts.tolist()), place - piece
    first, *rows = np.hstack([table.coefficients for table in tables])
    flat = looked_up(first, column)
    for row in rows:
        flat = flat * place + looked_up(row, column)
    sign, factor, shift = map(each, zip(*(table.scale.terms for table in tables), strict=True))
    grown = np.exp(flat * sign) if np.all(sign) else np.sinh(flat)
    if np.any(sign) and not np.all(sign):
        grown = np.where(sign != 0, np.exp(flat * sign), grown)
    return np.minimum(grown * factor + shift, each([table.scale.high for table in tables]))
