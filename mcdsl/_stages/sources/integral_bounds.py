"""The bounds of an integral, and the law that samples them."""

import contextlib
from typing import Any

import numpy as np
from attrs import frozen

from mcdsl._errors import ArgumentError
from mcdsl._laws.adapters.adapt import as_law
from mcdsl._laws.base import Law, unbound_error
from mcdsl._laws.builtin.domain import Domain
from mcdsl._laws.builtin.uniform import Uniform
from mcdsl._laws.joint.independent import Independent
from mcdsl._laws.parameters import NUMBER, numeric
from mcdsl._laws.probes import fixed_rng
from mcdsl._laws.scalar import ScalarLaw
from mcdsl._types import Array, Shape
from mcdsl._values import is_sympy, spell

_INTERIOR = 0.5 + (3 - 5**0.5) / 20
"""A quantile that is unlikely to be a special point of an integrand."""
_COVER_VALUES = 2**13


def _is_sequence(thing: Any) -> bool:
    listed = isinstance(thing, list | tuple) or type(thing).__name__ == "Tuple"
    return listed or (isinstance(thing, np.ndarray) and thing.ndim > 0)


def read_bounds(bounds: Any, symbolic: bool) -> Any:
    """`bounds` as one tuple or a list of tuples, refusing any other form."""
    listed = _is_sequence(bounds) and len(bounds) > 0 and all(map(_is_sequence, bounds))
    rows = list(bounds) if listed else [bounds]
    named = symbolic and all(
        _is_sequence(row) and len(row) == 3 and getattr(row[0], "is_Symbol", False) for row in rows
    )
    for row in rows:
        if not _is_sequence(row) or len(row) != 2 + named or any(map(_is_sequence, row)):
            raise ArgumentError(
                f"integral: bounds must be a pair (start, end) or a list of such pairs, one for "
                f"each dimension, not {spell(bounds)}."
            )
        for end in row[-2:]:
            if not getattr(end, "free_symbols", None) and (is_sympy(end) or not callable(end)):
                numeric(end, "integral: each bound", NUMBER)
    if not named and len(rows) == 2 and all(start == end for start, end in rows):
        raise ArgumentError(
            f"integral: bounds holds a (start, end) for each dimension, so {spell(bounds)} is "
            f"empty. Did you mean {spell([(rows[0][0], rows[1][0])] * 2)}?"
        )
    return [tuple(row) for row in rows] if listed else tuple(rows[0])


def _ends(bounds: Any) -> tuple[Any, Any]:
    if isinstance(bounds, tuple):
        return bounds[-2], bounds[-1]
    return [row[-2] for row in bounds], [row[-1] for row in bounds]


@frozen(eq=False)
class Box:
    """Bounds as numbers in increasing order. `sign` is -1 if that reversed them, 0 if empty."""

    low: Array
    high: Array
    sign: float
    symbols: list[Any]

    @classmethod
    def of(cls, bounds: Any) -> "Box":
        if symbols := sorted((law := Domain(*_ends(bounds)))._symbols()):
            raise unbound_error(bounds, symbols)
        start, end = law.parameters
        sign = float(np.prod(np.greater(end, start) * 1.0 - np.less(end, start)))
        rows = [bounds] if isinstance(bounds, tuple) else bounds
        low, high = map(np.asarray, law.support)
        return cls(low, high, sign, [row[0] for row in rows if len(row) == 3])

    @property
    def shape(self) -> Shape:
        return self.low.shape

    @property
    def size(self) -> int:
        return self.low.size

    @property
    def bounded(self) -> bool:
        return bool(np.isfinite([self.low, self.high]).all())

    @property
    def volume(self) -> float:
        return float(np.prod(self.high - self.low))

    @property
    def interior(self) -> Array:
        return np.asarray(Domain(self.low, self.high).quantile(_INTERIOR))

    def holds(self, x: Any) -> Any:
        inside = (x >= self.low) & (x <= self.high)
        return inside.all(axis=-1) if self.shape else inside

    def pulled_in(self, x: Any) -> Any:
        """`x`, with an interior point for each one outside, where f may not be defined."""
        inside = self.holds(x)
        return np.where(inside[:, None] if self.shape else inside, x, self.interior)


def default_law(bounds: Any) -> Law:
    start, end = _ends(bounds)
    if isinstance(bounds, list) and len({row[-2:] for row in bounds}) == 1:
        start, end, size = start[0], end[0], len(bounds)
    else:
        size = None
    if not (domain := Domain(start, end, size))._symbols():
        # Uniform refuses just the ends that need a Domain: infinite, reversed or equal ones.
        with contextlib.suppress(ArgumentError):
            return Uniform(start, end, size)
    return domain


def given_law(using: Any, bounds: Any) -> Law:
    """`using` as the law of a whole point."""
    if isinstance(using, list | tuple):
        return Independent(tuple(as_law(each, "integral: using") for each in using))
    law = as_law(using, "integral: using")
    if isinstance(bounds, tuple):
        return law
    if isinstance(law, ScalarLaw):
        single = getattr(law, "size", None) is None if law._symbols() else not law.draw_shape
        return law.resized((len(bounds),)) if single else law
    return law if law._symbols() or law.draw_shape else Independent((law,) * len(bounds))


@np.errstate(all="ignore")
def require_cover(law: Law, box: Box, label: str) -> bool:
    """Refuse a law that cannot sample the box. Return whether it also falls outside the box."""
    parts = law.laws if isinstance(law, Independent) else ()
    if law.draw_shape != box.shape or any(part.draw_shape for part in parts):
        raise ArgumentError(
            f"{label}: a draw of `using` has shape {law.draw_shape}, but the bounds need "
            f"{box.shape}. Give a law with one coordinate for each pair."
        )
    if law.discrete:
        raise ArgumentError(
            f"{label}: `using` is discrete. An integral needs a law with a density."
        )
    points = Domain(box.low, box.high).sample(fixed_rng(3), max(_COVER_VALUES // box.size, 64))
    try:
        log_density = law.log_density(points)
    except NotImplementedError:
        raise ArgumentError(
            f"{label}: `using` has no known density. Use a built-in or scipy.stats law, or a "
            "smooth monotone InverseCDF."
        ) from None
    low, high = law.support
    rounding = 4 * np.spacing(np.abs(np.nan_to_num([box.low, box.high], posinf=0, neginf=0)))
    if np.any(low > box.low + rounding[0]) or np.any(high < box.high - rounding[1]):
        raise ArgumentError(
            f"{label}: `using` lies between {spell(low)} and {spell(high)}, so it misses part of "
            "the bounds. Use a law that covers them, or narrow the bounds."
        )
    # Beyond a law's usual draws, a density of 0 may be mere underflow.
    usual = law.sample(fixed_rng(4), len(points))
    among = ((points >= usual.min(axis=0)) & (points <= usual.max(axis=0))).reshape(len(points), -1)
    missed = (log_density == -np.inf) & (among.all(axis=1) | box.bounded)
    if missed.any():
        raise ArgumentError(
            f"{label}: `using` has no density at {spell(points[missed][0])}, so it misses part of "
            "the bounds. Use a law that covers them, or narrow the bounds."
        )
    return bool(np.any(low < box.low) or np.any(high > box.high))
