"""Ordered picks without replacement, as transforms of uniforms, for a whole batch at once."""

import numpy as np

from mcdsl._types import Array

_MOST_CARDS = 2**22


def equally_likely_places(uniforms: Array, count: int) -> Array:
    """Distinct places below `count`: pick i is uniform among the count - i that are left."""
    picks = uniforms.shape[1]
    left = (count - np.arange(picks))[:, None]
    ranks = np.minimum(uniforms.T * left, left - 1).astype(np.min_scalar_type(count), order="C")
    if picks * picks * ranks.itemsize > 400 * picks + 20 * count:
        step = max(_MOST_CARDS // count, 1)
        starts = range(0, len(uniforms), step)
        return np.hstack([_shuffled(ranks[:, i : i + step], count) for i in starts]).T
    # Decode from the last pick: a later rank skips over each earlier pick at or below it.
    for i in range(picks - 2, -1, -1):
        later = ranks[i + 1 :]
        later += (later >= ranks[i]).view(np.uint8)
    return ranks.T


def _shuffled(ranks: Array, count: int) -> Array:
    """Fisher and Yates's shuffle, whose cost grows only linearly with the number of picks."""
    picks, draws = ranks.shape
    deck = np.repeat(np.arange(count, dtype=ranks.dtype), draws)
    columns = np.arange(draws)
    places = np.empty_like(ranks)
    for i in range(picks):
        chosen = (ranks[i].astype(np.intp) + i) * draws + columns
        places[i] = deck[chosen]
        deck[chosen] = deck[i * draws : (i + 1) * draws]
    return places


def weighted_places(uniforms: Array, masses: Array, picks: int) -> Array:
    """The first `picks` to ring, of exponential clocks with the rates `masses`."""
    with np.errstate(divide="ignore", over="ignore"):
        times = np.divide(-np.log(uniforms), masses, order="C")
    if 4 * picks > len(masses):
        return np.argsort(times, axis=1)[:, :picks]
    first = np.argpartition(times, picks - 1, axis=1)[:, :picks]
    return np.take_along_axis(first, np.argsort(np.take_along_axis(times, first, 1), axis=1), 1)
