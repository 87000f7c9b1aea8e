"""Following up calls that fell in the event, far from where the surrogate puts it.

A smooth surrogate takes such a call for a small island. It may as well be the one sign of a whole
half-space, behind a jump or a steep branch. So these go by the signs of the real calls alone.
"""

import numpy as np

from mcdsl._stages.techniques.importance.surrogate.belief import Belief
from mcdsl._stages.techniques.importance.surrogate.kriging import Kriging
from mcdsl._types import Array

_ANCHORS, _NEAREST_ANCHORS = 16, 3
_WAY = np.linspace(0, 1, 7)[1:-1, None, None, None]
_LOG_OF_PLAUSIBLE = np.log(0.3)
_DIRECTIONS, _MOST_STRAYS = 400, 12
# A half-space this much farther out than the event has about a tenth of its probability.
_NEGLIGIBLE_BEYOND = 0.6


def leads_of(
    surrogate: Kriging, belief: Belief, points: Array, margins: Array, rng: np.random.Generator
) -> Array:
    """A point to call for each stray hit that may belong to a part of the event that matters."""
    strays = _strays(surrogate, belief, points[margins < 0], rng)
    safe, reach = points[margins > 0], belief.distance + _NEGLIGIBLE_BEYOND
    found = []
    for stray in rng.permutation(strays)[:_MOST_STRAYS]:
        turns = _units(rng.standard_normal((_DIRECTIONS, len(stray))))
        directions = _units(_units(stray) + turns * rng.uniform(0.2, 1.2, (_DIRECTIONS, 1)))
        # The room for the edge of a half-space that holds this call, and no safe one.
        room = np.minimum(directions @ stray, reach) - (directions @ safe.T).max(axis=1, initial=0)
        if (room > 0).any():
            chosen = rng.choice(_DIRECTIONS, 4, p=room.clip(0) / room.clip(0).sum())
            found.append(reach * _units(directions[chosen].mean(axis=0)))
    return np.reshape(found, (-1, points.shape[1]))


def _strays(surrogate: Kriging, belief: Belief, hits: Array, rng: np.random.Generator) -> Array:
    """The hits from which no line or arc leads, within the event, to the bulk of the belief."""
    if not len(hits):
        return hits
    anchors = belief.points[rng.choice(len(belief.points), _ANCHORS, p=belief.weights)]
    ends = anchors[np.argsort(-hits @ _units(anchors).T, axis=1)[:, :_NEAREST_ANCHORS]]
    lines = (1 - _WAY) * hits[:, None] + _WAY * ends
    arcs = _units(lines) * np.maximum(_lengths(hits[:, None]), _lengths(ends))
    ways = np.stack([lines, arcs])
    chances = surrogate.log_chance(ways.reshape(-1, hits.shape[1])).reshape(ways.shape[:-1])
    strays: Array = hits[~(chances > _LOG_OF_PLAUSIBLE).all(axis=1).any(axis=(0, 2))]
    return strays


def _lengths(points: Array) -> Array:
    lengths: Array = np.linalg.norm(points, axis=-1, keepdims=True)
    return lengths


def _units(points: Array) -> Array:
    units: Array = points / np.maximum(_lengths(points), 1e-300)
    return units
