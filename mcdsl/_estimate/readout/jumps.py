"""Finding the jumps that an even design can hide.

Strata and even points put a fixed number of units in each cell of a coordinate. A jump across that
coordinate cuts one cell, and only the few units in that cell can show its error. Often they all
fall on one side, and the sample variance shows nothing. So the jump's height is found otherwise.
"""

import functools
import math

import numpy as np

from mcdsl._estimate.readout.jump_search import LEAST_BUDGET, Search
from mcdsl._estimate.readout.subject import Observed, Subject
from mcdsl._graph.kinds import is_discontinuous
from mcdsl._graph.node import has_opaque, ordered_with_steps
from mcdsl._laws.base import Noise
from mcdsl._types import Array

_MOST_COORDINATES = 2**13
_ROOM_FOR_A_TREND = 1.5
_NEGLIGIBLE = 0.25
_SHARE_OF_COSTLY_CALLS, _FEWEST_COSTLY_CALLS = 1 / 8, 64
# The table of normal quantiles can move a jump by this much probability.
_SHIFT_BY_THE_NORMAL_TABLE = 4e-9


def grain(subject: Subject, observed: Observed, mix: Array, stderr: Array) -> Array:
    """By how much one unit that crosses a jump moves the mean of each combination of columns.

    Args:
        mix: a row of weights on the scaled columns for each combination.
        stderr: beside this, a grain may be too small to look for.
    """
    moments, cut = observed.moments, subject.points.cut
    steps, share = np.zeros(len(mix)), 1 / moments.units
    if cut is not None:
        shares = cut.probabilities / np.maximum(moments.count, 1)
        steps, share = (in_strata(subject, observed, mix) * shares[:, None]).max(0), shares.min()
    share = max(share, _SHIFT_BY_THE_NORMAL_TABLE)
    seen = 2 * math.sqrt(moments.largest.max()) if moments.largest.size else np.inf
    if cut is not None:
        # Residuals within strata say nothing of how far the outputs range.
        seen = max(seen, (moments.high - moments.low).max())
    if not _is_worth_a_search(subject, matters=seen * share >= _NEGLIGIBLE * stderr.min()):
        return steps
    jumps = _across_coordinates(subject, moments.units) * observed.scales
    return np.array(np.maximum(steps, np.abs(jumps @ mix.T).max(axis=0, initial=0) * share))


def in_strata(subject: Subject, observed: Observed, mix: Array) -> Array:
    """The jump in each stratum: the step across it that its neighbours' slopes do not explain."""
    moments, cut = observed.moments, subject.points.cut
    if cut is None or len(cut.probabilities) == 1:
        return np.zeros((1, len(mix)))
    widths, squares = cut.probabilities[:, None], np.maximum(_squares(mix, moments.comoment), 0)
    # Along a straight line, a stratum's standard deviation is its rise over √12.
    slopes = np.sqrt(12 * squares / np.maximum(moments.count - 1, 1)[:, None]) / widths
    gaps = (widths[:-1] + widths[1:]) / 2
    steps = np.diff(moments.mean @ mix.T, axis=0)
    across, explained = np.zeros((2, *slopes.shape))
    for sides, neighbours in (np.s_[1:], slopes[:-1]), (np.s_[:-1], slopes[1:]):
        across[sides] += steps
        explained[sides] += neighbours * gaps
    jumps: Array = np.maximum(np.abs(across) - _ROOM_FOR_A_TREND * explained, 0)
    return jumps


def _squares(mix: Array, comoments: Array) -> Array:
    if np.count_nonzero(mix) == len(mix):
        return np.array(np.diagonal(comoments, axis1=1, axis2=2) @ np.square(mix).T)
    return np.array((mix @ comoments * mix).sum(axis=2))


def _is_worth_a_search(subject: Subject, matters: bool) -> bool:
    """`matters` says whether a jump as high as the spread of the units would."""
    placed = subject.points.replicated or subject.points.cut is not None
    if not placed or subject.is_pilot or subject.width > _MOST_COORDINATES:
        return False
    # A combination multiplies a jump by what other coordinates decide, which shows its error.
    if not subject.averaged:
        return False
    if not all(isinstance(supply, Noise) for supply in subject.feeds.values()):
        return False
    jumpy = any(map(is_discontinuous, ordered_with_steps(subject.parts)))
    if subject.is_cheap:
        # A learned proposal differs from run to run, so its search would never be used again.
        is_repaid = not subject.weighted or all(part.is_lasting for part in subject.parts)
        # Strata show their own steep ramps.
        return (jumpy and (matters or is_repaid)) or (matters and subject.points.replicated)
    return matters and (jumpy or has_opaque(subject.parts))


def _across_coordinates(subject: Subject, units: int) -> Array:
    """The jumps in the columns, a row for each, as far as they can move a sum of `units` units."""
    rounded, budget = 1 << units.bit_length() - 1, math.inf
    if subject.is_opaque:
        budget = max(_SHARE_OF_COSTLY_CALLS * rounded, _FEWEST_COSTLY_CALLS / len(subject.images))
    search = Search(
        subject.parts,
        tuple(subject.feeds.items()),  # type: ignore[arg-type]
        thorough=subject.is_cheap,
        units=rounded,
        groups=subject.points.groups,
        cells=subject.points.cells(units),
        budget=budget,
    )
    found = subject.once(_found, search) if budget >= LEAST_BUDGET else None
    return np.zeros((0, subject.columns.total)) if found is None else found


def _found(subject: Subject, search: Search) -> Array:
    # An opaque function may read globals, so its graph does not decide its values.
    return search.run() if has_opaque(search.parts) else _remembered(search)


@functools.lru_cache(maxsize=32)
def _remembered(search: Search) -> Array:
    return search.run()
