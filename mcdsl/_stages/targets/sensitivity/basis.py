"""Orthonormal functions of one coordinate of base noise.

They are the draw itself, a rounded V that lets its two tails differ in slope, and polynomials of
its rank. Polynomials of an unbounded draw would fit as well, but their variance lies in tails that
no run meets. Each is a broken line over the noise's normal score, which makes its moments easy to
get right to rounding, whatever the law.
"""

import functools
from collections.abc import Sequence

import numpy as np
from attrs import frozen

from mcdsl._types import Array

_REACH, _CELLS = 8.0, 2048
_STEP = 2 * _REACH / _CELLS
SCORES = np.linspace(-_REACH, _REACH, _CELLS + 1)
_HIGHEST_DEGREE = 12
_HEAVY_KURTOSIS = 30
_NOTHING_NEW = 1e-2
_BEND_WIDTH = 2.0


@frozen(eq=False)
class Basis:
    """`knots` has each function's values at SCORES. The first function is the constant 1."""

    is_normal: bool
    knots: Array

    @classmethod
    def of(cls, is_normal: bool, draws: Array) -> "Basis":
        """`draws` are the coordinate's values at SCORES."""
        return cls(is_normal, _orthonormal(np.asarray(draws, float).tobytes()))

    def __call__(self, noise: Array, places: Sequence[int]) -> dict[int, Array]:
        """The values of the functions at these places."""
        from scipy.special import ndtri

        position = np.clip(
            (noise if self.is_normal else ndtri(noise)) / _STEP + _CELLS / 2, 0, _CELLS
        )
        cell = np.minimum(position.astype(int), _CELLS - 1)
        position -= cell
        ends = {k: (self.knots[k].take(cell), self.knots[k, 1:].take(cell)) for k in places}
        return {k: low + position * (high - low) for k, (low, high) in ends.items()}


@functools.lru_cache(maxsize=64)
def _orthonormal(given: bytes) -> Array:
    from scipy.special import ndtr

    draws, ranks = np.frombuffer(given), ndtr(SCORES)
    # Equal draws share the middle of their ranks.
    _, first, which, counts = np.unique(draws, True, True, True)
    ranks = ((ranks[first] + ranks[first + counts - 1]) / 2)[which]
    with np.errstate(all="ignore"):
        draws = draws - draws[_CELLS // 2]
        draws = draws / np.abs(draws).max()
        squares = np.square(draws - _mean(draws, 1 + 0 * draws))
        is_tame = _mean(squares, squares) < _HEAVY_KURTOSIS * _mean(squares, 1 + 0 * draws) ** 2
    constant, *polynomials = np.polynomial.legendre.legvander(2 * ranks - 1, _HIGHEST_DEGREE).T
    found = np.array([constant])
    line = draws if is_tame else SCORES
    centred = line - _mean(line, constant)
    bend = np.sqrt(_BEND_WIDTH**2 + centred * centred / _mean(centred, centred))
    for raw in (line, bend, *polynomials):
        new = raw - _mean(found, raw) @ found
        new -= _mean(found, new) @ found
        if (size := np.sqrt(_mean(new, new))) > _NOTHING_NEW * np.sqrt(_mean(raw, raw)):
            found = np.vstack([found, new / size])
    found.flags.writeable = False
    return found


def _mean(lines: Array, line: Array) -> Array:
    """The mean of the product of broken lines, at a standard normal score."""
    left, both, right = _cell_weights()
    weighted = np.zeros(len(line))
    weighted[:-1] = left * line[:-1] + both * line[1:]
    weighted[1:] += both * line[:-1] + right * line[1:]
    mean: Array = lines @ weighted
    return mean


@functools.cache
def _cell_weights() -> tuple[Array, Array, Array]:
    nodes, weights = np.polynomial.legendre.leggauss(4)
    along = (nodes + 1) / 2
    mass = np.exp(-0.5 * np.square(SCORES[:-1, None] + _STEP * along)) * weights
    mass /= mass.sum()
    return mass @ (1 - along) ** 2, mass @ (along * (1 - along)), mass @ along**2
