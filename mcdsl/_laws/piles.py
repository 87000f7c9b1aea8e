"""Mass that floats cannot tell from an end of the support, as 0.06% of Gamma(0.01) rounds to 0."""

from typing import Any

import numpy as np
from attrs import frozen

from mcdsl._types import Array

_LEAST_POWER = 32
"""Piles are sought from a mass of 2 to the minus this."""
_LEAST_SCORE = 6.2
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
        end = np.asarray(support, float)
        step = np.fmax(np.spacing(np.abs(end)), _SMALLEST)
        neighbour = np.clip(end - side * step, -_LARGEST, _LARGEST)
        if np.any(masses := _masses_beyond(law, side, neighbour)):
            end, neighbour, masses = (
                np.broadcast_to(each, law.draw_shape).ravel() for each in (end, neighbour, masses)
            )
            heaviest = np.argsort(-masses, kind="stable")[:_MOST_COORDINATES].tolist()
            found += [Pile(i, end[i], neighbour[i], masses[i]) for i in heaviest if masses[i]]
    return tuple(found)


def _masses_beyond(law: Any, side: int, limit: Array) -> Any:
    """To within a tenth, from quantiles: at the edge of the floats, CDFs overflow."""
    quantile = law.quantile if side < 0 else law.upper_quantile
    power = np.full((1,) * len(law.draw_shape), float(_LEAST_POWER))
    is_normal = law.noise.kind == "normal"
    outermost = law.transform(side * _LEAST_SCORE) if is_normal else quantile(2**-power)
    if not np.any(is_piled := side * outermost >= side * limit):
        return 0.0
    for step in _LEAST_POWER / 2.0 ** np.arange(1, 9):
        power = power - step * (side * quantile(2 ** (step - power)) >= side * limit)
    return np.where(is_piled, 2**-power, 0.0)
