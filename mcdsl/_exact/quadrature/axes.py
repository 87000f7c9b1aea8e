"""What quadrature runs along: a law's atoms, or the normal score of a continuous law."""

import contextlib
import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from attrs import frozen

from mcdsl._exact.errors import OutOfReachError
from mcdsl._laws import Binomial, Choice, Poisson
from mcdsl._laws.adapters.foreign import ForeignContinuous
from mcdsl._laws.base import normal_to_uniform
from mcdsl._laws.probes import fixed_rng
from mcdsl._laws.tables.density import DensityTable
from mcdsl._types import Array

FARTHEST_SCORE = 37.0
_FARTHEST_TABULATED = 23.0
_NEAREST_END = 5.5
_SCORE_STEP = 0.25

_MOST_ATOMS = 2**18
_SMALLEST_MASS = 1e-300


@frozen(eq=False)
class Scores:
    """A draw as a monotone function of a standard normal, to be trusted from `low` to `high`.

    Attributes:
        ends: the ends of a continuous law's support, which a draw reaches only by rounding.
    """

    draw: Callable[[Array], Array]
    low: float = -FARTHEST_SCORE
    high: float = FARTHEST_SCORE
    ends: tuple[float, ...] = ()

    def on_rows(self, scores: Array) -> Array:
        """The draws for rows of scores. Many lines share rows, and some quantiles are slow."""
        if len(scores) < 64 or self.draw is STANDARD_NORMAL.draw:
            return self.draw(scores)
        _, first, back = np.unique(
            scores[:, 0] + 1j * scores[:, -1], return_index=True, return_inverse=True
        )
        return self.draw(scores[first])[back]

    def between(self, scores: Array) -> tuple[Array, Array]:
        """Bounds on the draws between neighbouring scores of each row."""
        draws = self.on_rows(scores)
        starts, stops = draws[:, :-1].ravel(), draws[:, 1:].ravel()
        return np.minimum(starts, stops), np.maximum(starts, stops)

    def span(self, count: int) -> tuple[Array, Array]:
        """Bounds on all the draws, `count` times over."""
        low, high = self.between(np.array([[self.low, self.high]]))
        return np.repeat(low, count), np.repeat(high, count)


@frozen(eq=False)
class Atoms:
    """Values with their probabilities.

    Attributes:
        open_ends: the places, 0 or -1, beyond which there are more atoms.
        doubt: the relative error of the probabilities.
    """

    values: Array
    masses: Array
    open_ends: tuple[int, ...] = ()
    doubt: float = 0.0


Axis: TypeAlias = Scores | Atoms
STANDARD_NORMAL = Scores(lambda score: score)


def normal_density(score: Array) -> Array:
    return np.asarray(np.exp(-0.5 * score * score) / math.sqrt(2 * math.pi))


def axis_of(law: Any) -> Axis:
    """The axis for a law of one number; None stands for a standard normal."""
    if law is None:
        return STANDARD_NORMAL
    if isinstance(law, Choice):
        possible = law.probabilities > 0
        return Atoms(law.outcomes[possible], law.probabilities[possible])
    try:
        with np.errstate(all="ignore"):
            if law.discrete and (atoms := _lattice(law)) is not None:
                return atoms
            if law.noise is not None and not law.noise.shape:
                return _scores(law, law.from_normal)
            if not law.discrete:
                return _scores(law, _from_density(law))
    except NotImplementedError:
        pass
    raise OutOfReachError(f"{law!r} has no quantiles to integrate over")


def _from_density(law: Any) -> Callable[[Array], Array]:
    hints = np.quantile(law.sample(fixed_rng(), 256), np.linspace(0, 1, 9))
    low, high = map(float, law.support)
    table = DensityTable.of(lambda x: np.exp(law.log_density(x)), low, high, hints)
    if not abs(table.total - 1) < 1e-10:
        raise NotImplementedError

    def from_normal(score: Array) -> Array:
        tail = normal_to_uniform(-np.abs(score))
        lower, upper = (np.asarray(table.quantile(tail, side)) for side in (False, True))
        return np.where(score < 0, lower, upper)

    return from_normal


def _scores(law: Any, from_normal: Callable[[Array], Array]) -> Scores:
    def draw(score: Array) -> Array:
        return np.asarray(from_normal(score.ravel())).reshape(score.shape)

    if law.discrete:
        return Scores(draw)
    return Scores(draw, -_reach(law, draw, -1), _reach(law, draw, 1), tuple(law.support))


def _reach(law: Any, draw: Callable[[Array], Array], side: int) -> float:
    """How far out the quantiles hold.

    Beyond that they stall or overflow, which would make an infinite mean look finite.
    """
    scores = np.arange(_NEAREST_END, FARTHEST_SCORE + _SCORE_STEP, _SCORE_STEP)
    x = draw(side * scores)
    sound = np.isfinite(x)
    sound[1:] &= side * np.diff(x) > 0
    if np.isfinite(law.support[side > 0]):
        # Next to a bound, floats run out long before probability does.
        sound |= (scores < 7.6) & np.isfinite(x)
    with contextlib.suppress(NotImplementedError):
        # The density shows whether there is more mass beyond a quantile than there should be.
        bound = law.support[side > 0]
        outer = (x + bound) / 2 if np.isfinite(bound) else 2 * x - draw(np.zeros(1))
        beyond = np.minimum(law.log_density(x), law.log_density(outer)) + np.log(np.abs(outer - x))
        sound &= ~(beyond > -(scores**2) / 2 - np.log(scores))
        if np.isinf(bound):
            # A table of quantiles ends where the density underflows.
            sound &= law.log_density(x + (outer - x) / 16) > -np.inf
    if isinstance(law, ForeignContinuous) or law.noise is None:
        sound &= scores < _FARTHEST_TABULATED
    if sound.all():
        return FARTHEST_SCORE
    first_bad = float(scores[np.argmin(sound)])
    return max(first_bad - 3 * _SCORE_STEP, min(first_bad - _SCORE_STEP, 7.75), _NEAREST_END)


def _lattice(law: Any) -> Atoms | None:
    """The atoms of a law on the integers, as far out as they have any mass."""
    low, high = (float(each) for each in law.support)
    centre = low if math.isfinite(low) else 0.0
    if high - low > 256 and law.noise is not None:
        centre = float(np.asarray(law.from_normal(np.zeros(1)))[0])
    if not centre.is_integer():
        return None
    reach = 256
    while True:
        values = np.arange(int(max(low, centre - reach)), int(min(high, centre + reach)) + 1)
        masses = np.exp(law.log_density(values))
        ends = [end for end, bound in ((0, low), (-1, high)) if values[end] != bound]
        missing = abs(1 - masses.sum())
        if len(values) >= _MOST_ATOMS or not ends:
            break
        if missing < 1e-6 and all(masses[end] < _SMALLEST_MASS for end in ends):
            break
        reach *= 4
    if not missing < 0.05 or (missing > 1e-7 and isinstance(law, Poisson | Binomial)):
        return None
    kept = masses >= _SMALLEST_MASS
    ends = [
        end for end in (0, -1) if end in ends or (masses[end] < _SMALLEST_MASS and kept.sum() > 64)
    ]
    return Atoms(values[kept], masses[kept], tuple(ends), missing if missing > 1e-14 else 0.0)
