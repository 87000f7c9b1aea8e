"""Events made of a few coordinates that pass limits of their own, any of which can stand in."""

import numpy as np

from mcdsl._stages.techniques.importance.integrand import NoiseIntegrand
from mcdsl._stages.techniques.importance.plateaus import Plateaus, last_where
from mcdsl._stages.techniques.importance.product import REACH, Product
from mcdsl._types import Array

_LEAST_DEPTH = 0.5
_BISECTIONS = 9
_FEWEST_STAND_INS = 2
_JUST_SHORT = 0.95


def product_of_limits(integrand: NoiseIntegrand, summit: Array) -> Product | None:
    """Tilts past each coordinate's limit, found by putting it in the place of one of `summit`'s.

    As many coordinates then pass their limits, on average, as do at the summit.
    """
    from scipy.special import ndtr

    summit = np.where(np.abs(summit) > _LEAST_DEPTH, summit + np.sign(summit), 0)
    size, members = len(summit), np.flatnonzero(summit)
    if not 0 < len(members) <= size - _FEWEST_STAND_INS:
        return None
    if not integrand.affords((2 + _BISECTIONS) * size / integrand.size):
        return None
    rows, sides = np.tile(np.arange(size), 2), np.repeat([-1.0, 1.0], size)
    bases = np.repeat(summit[:, None], 2 * size, axis=1)
    bases[members[0], summit[rows] == 0] = 0

    def hits(places: Array, depths: Array) -> Array:
        points = bases[:, places]
        points[rows[places], np.arange(len(places))] = sides[places] * depths
        return integrand.at(points).hits

    places = np.flatnonzero(hits(np.arange(2 * size), np.full(2 * size, REACH)))
    if len(places) < len(members) + _FEWEST_STAND_INS:
        return None
    origin = np.zeros(len(places))
    depths = last_where(lambda each: ~hits(places, each), origin, origin + REACH, _BISECTIONS)
    places, depths = places[depths > 0], depths[depths > 0]
    if len(places) < len(members) + _FEWEST_STAND_INS:
        return None
    # In a sum, coordinates short of their limits add up, and tilts that end there would miss that.
    short = summit * (np.arange(size) != members[0])
    free = short[rows[places]] == 0
    short[rows[places[free]]] = _JUST_SHORT * (sides[places] * depths)[free]
    if integrand.at(short[:, None]).hits[0]:
        return None
    limits, chances = np.repeat([-np.inf, np.inf], size), np.zeros(2 * size)
    limits[places], chances[places] = sides[places] * depths, ndtr(-depths)
    chances = np.maximum(chances, np.minimum(len(members) * chances / chances.sum(), 0.45))
    grid = Plateaus(*limits.reshape(2, size))
    if (own := integrand.plateaus) is not None:
        # A discrete input's own plateaus must stay whole.
        grid = Plateaus(
            np.where(own.rows, own.low, grid.low), np.where(own.rows, own.high, grid.high)
        )
    return Product.past(grid, *chances.reshape(2, size))
