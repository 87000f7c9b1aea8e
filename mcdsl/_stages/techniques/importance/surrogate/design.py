"""Choosing the pilot calls from which surrogates are fitted."""

from collections.abc import Callable, Sequence

import numpy as np
from attrs import frozen
from scipy import special

from mcdsl._stages.techniques.importance.surrogate.belief import FARTHEST, Belief, belief_of, radius
from mcdsl._stages.techniques.importance.surrogate.kriging import Kriging, squared_distances
from mcdsl._stages.techniques.importance.surrogate.leads import leads_of
from mcdsl._types import Array

Margins = Callable[[Array], Array]
"""For points as rows, a column for each event's margin. A call that was skipped gives NaN."""

_ROUNDS = 8
_FIRST_SHARE, _FIRST_DISTANCE = 0.2, 3.5
_SCOUTING_SHARE, _SCOUTING_BEYOND = 0.45, 1.5
_HITS_OF_A_RIVAL = 6
# In so few dimensions the calls map an event of any shape.
_FEW_DIMENSIONS = 3
_CHAINS, _LAST_CHAINS = 500, 2000
_CANDIDATES = 250
_LOG_OF_COMMON = np.log(0.4)
_FEWEST_VALUES = 3
_MOST_UNSURE, _LOG_OF_A_SURPRISE = 0.6, np.log(0.01)


@frozen(eq=False)
class Learned:
    """What the pilots found.

    Attributes:
        events: for each that is rare, its surrogate and where that puts it.
        was_surprised: whether a late call fell in an event where its surrogate ruled that out.
        has_leads: whether a call fell in a part of an event that may matter, and is not mapped.
    """

    events: list[tuple[Kriging, Belief]]
    was_surprised: bool
    has_leads: bool

    @property
    def is_complete(self) -> bool:
        is_unsure = any(belief.unsure.sum() > _MOST_UNSURE for _, belief in self.events)
        is_rough = any(
            surrogate.points.shape[1] > _FEW_DIMENSIONS and surrogate.is_rough
            for surrogate, _ in self.events
        )
        return not (is_unsure or is_rough or self.was_surprised or self.has_leads)


def fewest_calls(dimensions: int) -> int:
    """Those that a plane takes, and a few to find its edge."""
    return 2 * dimensions + 12


def learned(
    margins_at: Margins,
    dimensions: int,
    calls: int,
    rng: np.random.Generator,
    is_late: Callable[[], bool],
) -> Learned:
    """Fit a surrogate for each event, within so many calls.

    Calls come in a few rounds, so that workers can share them. Some go where the surrogates are
    unsure of the sign. The rest scout a sphere beyond the event, for parts that nothing hints at,
    and follow up what they find.
    """
    first = min(max(int(_FIRST_SHARE * calls), dimensions + 4), calls)
    distances = np.linspace(0.5, _FIRST_DISTANCE, first)
    points = _scouts(np.zeros((0, dimensions)), radius(distances, dimensions), rng)
    table = margins_at(points)
    surrogates: list[Kriging | None] = [None] * table.shape[1]
    was_surprised = False
    for rounds_left in range(_ROUNDS, -1, -1):
        is_last = len(points) >= calls or is_late()
        surrogates = [
            _refitted(points, values, earlier, afresh=rounds_left % 4 == 0)
            for values, earlier in zip(table.T, surrogates, strict=True)
        ]
        size = _LAST_CHAINS if is_last else _CHAINS
        found = [_if_rare(each, rng, size) if each else None for each in surrogates]
        rare = [each for each in found if each]
        leads = np.vstack(
            [points[:0]]
            + [
                leads_of(*each, points, values, rng)
                for each, values in zip(found, table.T, strict=True)
                if each
            ]
        )
        if is_last or (not rare and all(surrogates)):
            break
        count = -((len(points) - calls) // rounds_left)
        batch = _batch(rare, points, leads[: count // 4 + 1], count, calls, rng)
        seen = margins_at(batch)
        if rounds_left <= _ROUNDS // 2:
            was_surprised |= any(
                ((values < 0) & (surrogate.log_chance(batch) < _LOG_OF_A_SURPRISE)).any()
                for surrogate, values in zip(surrogates, seen.T, strict=True)
                if surrogate
            )
        points, table = np.vstack([points, batch]), np.vstack([table, seen])
    return Learned(rare, was_surprised, len(leads) > 0)


def _refitted(
    points: Array, values: Array, earlier: Kriging | None, afresh: bool
) -> Kriging | None:
    known = ~np.isnan(values)
    if known.sum() < _FEWEST_VALUES or values[known].min() == values[known].max():
        return None
    start = None if earlier is None or afresh else earlier.settings
    return Kriging.fitted(points[known], values[known], start)


def _if_rare(
    surrogate: Kriging, rng: np.random.Generator, size: int
) -> tuple[Kriging, Belief] | None:
    belief = belief_of(surrogate, rng, size)
    is_common = belief.log_probability > _LOG_OF_COMMON and belief.unsure.sum() < 0.2
    return None if is_common else (surrogate, belief)


def _batch(
    rare: Sequence[tuple[Kriging, Belief]],
    tried: Array,
    leads: Array,
    count: int,
    calls: int,
    rng: np.random.Generator,
) -> Array:
    aimed = max(int((1 - _SCOUTING_SHARE) * count + 0.5) - len(leads), 0)
    shares = np.bincount(rng.permutation(len(rare) * aimed)[:aimed] % max(len(rare), 1))
    chosen = [_telling(*each, share, rng) for each, share in zip(rare, shares, strict=False)]
    known = np.vstack([tried, leads, *chosen])
    distances = [belief.distance for _, belief in rare] or [_FIRST_DISTANCE]
    lengths = _scouting_radius(np.array(distances), tried.shape[1], calls)
    scouts = _scouts(known, np.resize(lengths, len(tried) + count - len(known)), rng)
    return np.vstack([leads, *chosen, scouts])


def _scouting_radius(distances: Array, dimensions: int, calls: int) -> Array:
    """Far enough, where it can be, that a few scouts meet any half-space at that distance."""
    least = radius(np.minimum(distances + _SCOUTING_BEYOND, FARTHEST), dimensions)
    share = min(_HITS_OF_A_RIVAL / (_SCOUTING_SHARE * (1 - _FIRST_SHARE) * calls), 0.1)
    cosine = np.sqrt(1 - special.betaincinv(max(dimensions - 1, 1) / 2, 0.5, 2 * share))
    lengths: Array = np.maximum(least, np.minimum(distances / cosine, FARTHEST))
    return lengths


def _telling(surrogate: Kriging, belief: Belief, count: int, rng: np.random.Generator) -> Array:
    """The points that, one after another, say most about the mass whose side is unsure."""
    if not (total := belief.unsure.sum()):
        return belief.points[:0]
    drawn = rng.choice(len(belief.points), _CANDIDATES, p=belief.unsure / total)
    places, masses = np.unique(drawn, return_counts=True)
    covariance = surrogate.covariance(belief.points[places])
    spreads = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    left = np.clip(covariance / spreads / spreads[:, None], -1, 1)
    chosen: list[int] = []
    while len(chosen) < min(count, len(places)):
        variances = np.maximum(np.diag(left), 1e-6)
        gains = left**2 @ masses / variances
        gains[chosen] = -1
        chosen.append(best := int(gains.argmax()))
        left = left - np.outer(left[best], left[best]) / variances[best]
    return belief.points[places[chosen]]


def _scouts(known: Array, lengths: Array, rng: np.random.Generator) -> Array:
    """A point at each distance from the centre, as far as can be from those before it."""
    points = known
    for length in lengths:
        options = rng.standard_normal((_CANDIDATES // 4, known.shape[1]))
        # Not quite on the sphere, which in one dimension is two points.
        options *= (length - 0.3 * rng.random((len(options), 1))) / _lengths(options)
        gaps = squared_distances(options, points).min(axis=1, initial=np.inf)
        points = np.vstack([points, options[gaps.argmax()]])
    return points[len(known) :]


def _lengths(points: Array) -> Array:
    lengths: Array = np.linalg.norm(points, axis=1, keepdims=True)
    return lengths
