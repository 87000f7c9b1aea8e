"""The sum of any number of independent terms, as a function of 20 normals.

Of N uniforms, up to 15 order statistics are *knots*: the outermost few on each side, and others
spread between. The gaps between order statistics are independent gamma variables over their sum,
so one normal for each gap places the knots exactly. Given the knots, the other uniforms are
independent within their gaps, and come from a hash of the last two normals.

The *hazards* -log(1 - u) are exponential. So the largest leads the next by an exponential variable,
the rest of their sum is a gamma one, and the ratios within that rest are independent of both. The
two are drawn afresh from a normal each, or where the terms' tail is light, the whole sum from one.
A large sum then lies along an axis of the noise, whether one term makes it large or all of them do.
"""

import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from attrs import frozen

from mcdsl._errors import FunctionError
from mcdsl._graph.node import Node, evaluate
from mcdsl._laws.base import LARGEST_UNIFORM, SMALLEST_UNIFORM
from mcdsl._laws.dependent import solvers
from mcdsl._types import Array

MOST_TERMS = 10**7
# Changing any of the rest changes the draws, and so STREAM_VERSION.
_HALF = np.array([0, 0, 0, 0.003, 0.015, 0.06, 0.2, 0.55, 1]) / 2
_EDGES = np.concatenate([_HALF, 1 - _HALF[-2::-1]])[:, None]
"""The share of the terms that are no knots above each gap, from the top down."""
_GAPS = len(_EDGES) - 1
_OPENS_AT = np.array([1, 2, 4, 6, 8, 10, 12, 14, 15, 13, 11, 9, 7, 5, 3, 0])[:, None]
"""The least count that has each gap."""
_SIDES = np.repeat([-1.0, 1.0], _GAPS // 2)[:, None]
NORMALS = _GAPS + 4
# A seed ignores the last digits of its normal, which differ between two routes to it.
_SEED_CELLS = 2.0**26
_HAZARDS, _MOST_STEEPENING = np.arange(2.0, 35, 4), 1.25
_CHUNK = 2**14
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def chunks(lengths: Array, size: int) -> Iterator[tuple[int, slice, Array]]:
    """Cuts runs of these positive lengths, laid end to end, into pieces of at most `size`.

    Each piece has its start, the runs that it meets, and how much of each it holds.
    """
    ends = np.cumsum(lengths)
    for start in range(0, int(ends[-1]) if len(ends) else 0, size):
        stop = min(start + size, int(ends[-1]))
        first, last = np.searchsorted(ends, [start, stop - 1], side="right")
        yield (
            start,
            slice(first, last + 1),
            np.diff(np.minimum(ends[first : last + 1], stop), prepend=start),
        )


def run_sums(terms: Array, lengths: Array) -> Array:
    sums: Array = np.add.reduceat(terms, np.cumsum(lengths) - lengths, axis=0, dtype=float)
    return sums


@np.errstate(all="ignore")
def has_light_tail(term: Node, row: Node, examples: Mapping[Node, Array]) -> bool:
    """Whether a term of normal noise grows about as its hazard does, or more slowly."""
    from scipy.special import ndtri_exp

    if row.size > 1:
        return False
    shared = {node: np.repeat(each[:1], len(_HAZARDS), axis=0) for node, each in examples.items()}
    try:
        (values,) = evaluate([term], {row: -ndtri_exp(-_HAZARDS)[:, None], **shared})
    except FunctionError:
        return False
    steps = np.abs(np.diff(values.astype(float), axis=0))
    return bool((steps <= _MOST_STEEPENING * steps[0]).all())


@frozen(eq=False)
class RandomSum:
    """Called with the counts, the normals, and the parameters that a draw's terms share.

    Attributes:
        row: the leaf for one term's noise. The knots are order statistics of its first value.
        shared: the leaves for those parameters.
        of_normals, of_uniforms: a term, where `row` holds noise of that kind.
        is_light: whether no one term makes a sum large. The sum has its law either way.
    """

    row: Node
    shared: Sequence[Node]
    of_normals: Node
    of_uniforms: Node
    is_light: bool

    @np.errstate(all="ignore")
    def __call__(self, counts: Array, normals: Array, *shared: Array) -> Array:
        term = self.of_normals
        sums = np.zeros((len(counts), *term.shape))
        is_valid = (counts >= 0) & (counts <= MOST_TERMS)
        for start in range(0, len(counts), _CHUNK // 8):
            rows = start + np.flatnonzero((is_valid & (counts > 0))[start : start + _CHUNK // 8])
            if len(rows):
                given = [each[rows] for each in shared]
                sums[rows] = self._sums(counts[rows].astype(np.int64), normals[rows].T, given)
        sums[~is_valid] = np.nan
        return sums if term.dtype.kind == "f" else np.nan_to_num(sums).astype(np.int64)

    def _sums(self, counts: Array, normals: Array, shared: Sequence[Array]) -> Array:
        from scipy.special import log_ndtr, ndtri

        spare = np.rint(_EDGES * np.maximum(counts + 1 - _GAPS, 0)).astype(np.int64)
        sizes = np.diff(spare, axis=0) + (counts >= _OPENS_AT)
        widths = _widths(sizes, normals[:_GAPS] * _SIDES)
        # The two tails at each gap's lower end.
        above, below = np.cumsum(widths, axis=0), np.zeros(widths.shape)
        below[:-1] = np.cumsum(widths[:0:-1], axis=0)[::-1]
        first, second = np.floor(normals[-2:] * _SEED_CELLS).astype(np.int64).view(np.uint64)
        key = _mixed(_mixed(first * _GOLDEN) + second)
        keys = _mixed(key + np.arange(2 * _GAPS, dtype=np.uint64)[:, None] * _GOLDEN)
        knots, runs = np.nonzero(sizes[:-1]), np.nonzero(sizes > 1)
        size = max(_CHUNK // max(self.row.size, self.of_normals.size), 1)
        between = functools.partial(
            _between, sizes[runs] - 1, above[runs], widths[runs], keys[runs], size
        )

        # These are the hazards negated, as the logarithms that they are.
        logs, inner = np.zeros(widths.shape), np.zeros(len(runs[0]))
        above, below = above[knots], below[knots]
        logs[knots] = np.where(above < below, np.log(above), np.log1p(-below))
        if not self.is_light:
            logs[0] = logs[1]
        for part, held, _, log_above in between():
            inner[part] += run_sums(log_above, held)
        bulk = -logs.sum(axis=0) - np.bincount(runs[1], inner, len(counts))
        wanted = solvers.gamma(normals[_GAPS], np.maximum(counts - float(not self.is_light), 1))
        logs *= (stretch := np.where(bulk > 0, wanted / bulk, 0))
        if not self.is_light:
            logs[0] += log_ndtr(-normals[_GAPS + 1])

        gap, draw = knots
        sums = np.zeros((_GAPS, len(counts), *self.of_normals.shape))
        above, below = np.exp(logs[knots]), -np.expm1(logs[knots])
        score = ndtri(np.maximum(np.minimum(above, below), SMALLEST_UNIFORM))
        others = map(ndtri, self._other_uniforms(keys[gap + _GAPS, draw]))
        noise = [np.copysign(score, below - above), *others]
        sums[knots] = self._terms(self.of_normals, noise, [each[draw] for each in shared])

        draw, inner = runs[1], np.zeros((len(inner), *sums.shape[2:]))
        for part, held, bits, uniform in between():
            uniform *= np.repeat(stretch[draw[part]], held)
            np.negative(np.expm1(uniform, out=uniform), out=uniform)
            np.clip(uniform, SMALLEST_UNIFORM, LARGEST_UNIFORM, out=uniform)
            noise = [uniform, *self._other_uniforms(bits)]
            given = [np.repeat(each[draw[part]], held, axis=0) for each in shared]
            inner[part] += run_sums(self._terms(self.of_uniforms, noise, given), held)
        sums[runs] += inner
        total: Array = sums.sum(axis=0)
        return total

    def _other_uniforms(self, keys: Array) -> Iterator[Array]:
        for place in range(1, self.row.size):
            yield _as_uniform(_mixed(keys + np.uint64(place) * _GOLDEN))

    def _terms(self, term: Node, noise: Sequence[Array], shared: Sequence[Array]) -> Array:
        row = noise[0][:, None] if len(noise) == 1 else np.array(noise).T
        return evaluate([term], {self.row: row, **dict(zip(self.shared, shared, strict=True))})[0]


def _between(
    lengths: Array, above: Array, widths: Array, keys: Array, size: int
) -> Iterator[tuple[slice, Array, Array, Array]]:
    """The terms within gaps, in `chunks`: each term's bits, and the log of the tail above it."""
    origins = keys - (np.cumsum(lengths) - lengths).view(np.uint64) * _GOLDEN
    steps = np.arange(size, dtype=np.uint64) * _GOLDEN
    for start, part, held in chunks(lengths, size):
        states = np.repeat(origins[part] + np.uint64(start) * _GOLDEN, held)
        states += steps[: len(states)]
        tail = _as_uniform(bits := _mixed(states))
        tail *= np.repeat(-widths[part], held)
        tail += np.repeat(above[part], held)
        yield part, held, bits, np.log(tail, out=tail)


def _widths(sizes: Array, scores: Array) -> Array:
    """The gaps' shares of the unit interval, where each holds `sizes` spacings."""
    from scipy.special import log_ndtr

    widths = np.zeros(sizes.shape)
    widths[sizes == 1] = -log_ndtr(-scores[sizes == 1])
    widths[sizes > 1] = solvers.gamma(scores[sizes > 1], sizes[sizes > 1].astype(float))
    shares: Array = widths / widths.sum(axis=0)
    return shares


def _mixed(states: Any) -> Any:
    """The output function of SplitMix64, written over `states`."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        states ^= states >> np.uint64(shift)
        states *= np.uint64(factor)
    states ^= states >> np.uint64(31)
    return states


def _as_uniform(bits: Array) -> Array:
    uniform: Array = (bits >> np.uint64(12) | np.uint64(1023 << 52)).view(float)
    uniform -= LARGEST_UNIFORM
    return uniform
