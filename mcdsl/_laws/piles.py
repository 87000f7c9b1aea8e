"""Mass that floats cannot tell from an end of the support, as 0.06% of Gamma(0.01) rounds to 0."""

from typing import Any

import numpy as np
from attrs import frozen

from mcdsl._types import Array

_TAILS = 2.0 ** -np.arange(30, 0, -0.5)
_LEAST_SCORE = 6.0
"""The normal score of the first of `_TAILS`."""
_SMALLEST, _LARGEST = 1e-300, 1e300
_MOST_COORDINATES = 4


@frozen
class Pile:
    """The share `mass` of one coordinate lies between `end` and the nearest sound float."""

    coordinate: int
    end: float
    neighbour: float
    mass: float


@np.errstate(all="ignore")
def piles_of(law: Any) -> tuple[Pile, ...]:
    """The heaviest piles of a law with independent coordinates."""
    if law.discrete or law.noise is None:
        return ()
    found = []
    for side, support in zip((-1, 1), law.support, strict=True):
        end = np.broadcast_to(np.asarray(support, float), law.draw_shape).ravel()
        neighbour = np.clip(
            end - side * np.fmax(np.spacing(np.abs(end)), _SMALLEST), -_LARGEST, _LARGEST
        )
        if not (side * _outermost(law, side) >= side * neighbour).any():
            continue
        masses = (_TAILS[:, None] * (side * _quantiles(law, side, _TAILS) >= side * neighbour)).max(
            0
        )
        heaviest = np.argsort(-masses, kind="stable")[:_MOST_COORDINATES].tolist()
        found += [Pile(i, end[i], neighbour[i], masses[i]) for i in heaviest if masses[i]]
    return tuple(found)


def _outermost(law: Any, side: int) -> Array:
    if law.noise.kind == "normal":
        return np.ravel(law.transform(np.full((1, *law.draw_shape), side * _LEAST_SCORE)))
    return _quantiles(law, side, _TAILS[:1]).ravel()


def _quantiles(law: Any, side: int, tails: Array) -> Array:
    """A row for each tail probability, and a column for each coordinate."""
    quantile = law.quantile if side < 0 else law.upper_quantile
    return np.reshape(quantile(np.multiply.outer(tails, np.ones(law.draw_shape))), (len(tails), -1))
