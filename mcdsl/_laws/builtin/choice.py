"""Drawing from a finite list of values, with or without replacement."""

import functools
import math
from collections.abc import Mapping, Set
from typing import Any

import numpy as np

from mcdsl._errors import ArgumentError, LimitError
from mcdsl._graph.node import Node, constant
from mcdsl._laws.base import Noise, sum_over_coordinates
from mcdsl._laws.builtin.without_replacement import equally_likely_places, weighted_places
from mcdsl._laws.mixed import TakesLaws
from mcdsl._laws.parameters import PROBABILITY, numeric, size_shape
from mcdsl._laws.tables.mass import MassTable
from mcdsl._laws.tables.operation import looked_up
from mcdsl._types import Array, Shape
from mcdsl._values import is_sympy, snapshot, spell, value_class

_SLACK = 1e-7
_LONGEST_RANGE = 20_000_000
_P_RULE = "probabilities that add up to 1 (divide weights by their sum)"


@value_class
class Choice(TakesLaws):
    """One of `values`, with probabilities `p` or else all equally likely.

    The values may be numbers, text or rows of an array. `size` picks several. Without `replace`,
    each pick is made among the values that are left, in proportion to `p`.

    >>> Choice(["rain", "sun"], p=[0.3, 0.7]).transform(np.array([0.1, 0.9])).tolist()
    ['rain', 'sun']
    >>> Choice(range(1, 37), size=12, replace=False).draw_shape
    (12,)
    """

    values: Any
    p: Any = None
    size: Any = None
    replace: bool = True

    def __attrs_post_init__(self) -> None:
        if isinstance(self.values, Mapping):
            raise ArgumentError("Choice: for a dict d, write Choice(list(d), p=list(d.values())).")
        if isinstance(self.values, Set):
            raise ArgumentError("Choice: a set has no fixed order. Write Choice(sorted(values)).")
        if not hasattr(self.values, "__len__") or isinstance(self.values, str | bytes):
            raise ArgumentError(
                f"Choice: values must be a list or an array, not {spell(self.values)}. "
                "For the numbers 0 to n - 1, write Choice(range(n))."
            )
        if not isinstance(self.replace, bool | np.bool_):
            raise ArgumentError(f"Choice: replace must be True or False, not {self.replace!r}.")
        for name in ("values", "p"):
            given = getattr(self, name)
            plain = np.asarray(given) if hasattr(given, "__array__") else given
            object.__setattr__(self, name, snapshot(plain))
        if not self._symbols():
            self._validate()

    def _validate(self) -> None:
        possible = np.count_nonzero(self.probabilities)
        if self._count > possible and not self.replace:
            raise ArgumentError(
                f"Choice: cannot pick {self._count} without replacement from {possible} possible "
                "values. Lower size, or use replace=True."
            )

    @functools.cached_property
    def outcomes(self) -> Array:
        """The values as an array, whose first axis lists them."""
        self.require_bound()
        return _as_outcomes(self.values)

    @functools.cached_property
    def probabilities(self) -> Array:
        """The probability of each of `outcomes`."""
        count = len(self.outcomes)
        if self.p is None:
            return np.full(count, 1 / count)
        p = np.asarray(numeric(self.p, "Choice: p", (PROBABILITY[0], _P_RULE)))
        if p.shape != (count,):
            raise ArgumentError(
                f"Choice: p has shape {p.shape}; give one for each of {count} values."
            )
        if abs(p.sum() - 1) > _SLACK:
            raise ArgumentError(f"Choice: p adds up to {p.sum():.10g}. It must be {_P_RULE}.")
        return np.asarray(p / p.sum())

    @functools.cached_property
    def _picks(self) -> Shape:
        return size_shape(self.size, "Choice") or ()

    @property
    def _count(self) -> int:
        return math.prod(self._picks)

    @property
    def _independent(self) -> bool:
        return self.replace or self._count == 1

    @functools.cached_property
    def _ranking(self) -> Array:
        """The places of the values in increasing order, so that the transform is monotone."""
        if self.outcomes.ndim == 1 and self.outcomes.dtype.kind in "iuf":
            return np.argsort(self.outcomes, kind="stable")
        return np.arange(len(self.outcomes))

    @functools.cached_property
    def _ranked(self) -> Node:
        return constant(self.outcomes[self._ranking])

    @functools.cached_property
    def _masses(self) -> Array:
        return self.probabilities[self._ranking]

    @functools.cached_property
    def _table(self) -> MassTable:
        return MassTable.of(self._masses)

    @property
    def draw_shape(self) -> Shape:
        return (*self._picks, *self.outcomes.shape[1:])

    @property
    def noise(self) -> Noise:
        if self._independent:
            return Noise("uniform", self._picks)
        return Noise("uniform", (self._count if self.p is None else len(self.outcomes),))

    @property
    def discrete(self) -> bool:
        return True

    @property
    def support(self) -> tuple[Any, Any]:
        if self.outcomes.dtype.kind not in "iuf":
            return super().support
        possible = self.outcomes[self.probabilities > 0]
        return possible.min(axis=0), possible.max(axis=0)

    def transform(self, noise: Any) -> Any:
        count = len(self.outcomes)
        if self._independent and self.p is None:
            places = np.minimum(noise * count, count - 1).astype(np.intp)
        elif self._independent:
            places = self._table.transform(noise)
        elif self.p is None:
            places = equally_likely_places(np.asarray(noise), count).reshape(-1, *self._picks)
        else:
            places = weighted_places(np.asarray(noise), self._masses, self._count)
            places = places.reshape(-1, *self._picks)
        return looked_up(self._ranked, places)

    def from_normal(self, normal: Any) -> Any:
        if self.p is None or not self._independent:
            return super().from_normal(normal)
        return looked_up(self._ranked, self._table.from_normal(normal))

    @functools.cached_property
    def _distinct(self) -> tuple[Array, Array, Array]:
        """The sorted distinct keys, with the total probability and the count of each."""
        keys, groups, counts = np.unique(
            self._keys(self.outcomes), return_inverse=True, return_counts=True
        )
        return keys, np.bincount(groups, self.probabilities), counts

    def _keys(self, draws: Array) -> Array:
        """One sortable key for each pick."""
        numbers = draws.dtype.kind in "biuf"
        row = self.outcomes.shape[1:]
        if not row:
            return draws if numbers else draws.astype(str)
        rows = draws.reshape(*draws.shape[: -len(row)], -1)
        if not numbers:
            return np.apply_along_axis(lambda r: np.array(repr(r.tolist()), object), -1, rows)
        return np.ascontiguousarray(rows + 0.0).view(f"V{8 * rows.shape[-1]}")[..., 0]

    @np.errstate(all="ignore")
    def log_density(self, draws: Any) -> Any:
        known, masses, counts = self._distinct
        keys = self._keys(np.asarray(draws))
        places = np.minimum(np.searchsorted(known, keys), len(known) - 1)
        mass = np.where(known[places] == keys, masses[places], 0.0)
        if self._independent:
            return sum_over_coordinates(np.log(mass))
        if self.p is not None and counts.max() > 1:
            raise NotImplementedError
        places, mass = places.reshape(len(keys), -1), mass.reshape(len(keys), -1)
        each = mass / counts[places]
        earlier = [(places[:, :i] == places[:, [i]]).sum(axis=1) for i in range(self._count)]
        chance = each * np.maximum(counts[places] - np.column_stack(earlier), 0)
        # Adding up from the last pick keeps what is left from rounding to zero or below.
        left = np.cumsum(each[:, ::-1], axis=1)[:, ::-1]
        left += np.maximum(1 - left[:, :1], 0)
        return np.where(chance > 0, np.log(chance / left), -np.inf).sum(axis=1)


def _as_outcomes(values: Any) -> Array:
    if isinstance(values, range):
        if len(values) > _LONGEST_RANGE:
            raise LimitError(
                f"Choice: {values} is over the limit of {_LONGEST_RANGE:,} values. "
                "Use scipy.stats.randint(low, high)."
            )
        values = np.arange(values.start, values.stop, values.step)
    try:
        array = np.array(values)
    except ValueError:
        raise ArgumentError("Choice: values that are rows must all have one length.") from None
    if not array.ndim or not array.size:
        raise ArgumentError("Choice: values is empty. Give at least one value.")
    if array.dtype.kind in "OUS":
        items = np.array(values, dtype=object)
        if all(isinstance(each, str) for each in items.flat):
            return items.astype(str)
        try:
            if any(isinstance(each, str | bytes) for each in items.flat):
                raise TypeError
            array = items.astype(float)
        except (TypeError, ValueError):
            raise ArgumentError(
                f"Choice: values must be all numbers or all text, not {spell(values)}. "
                "For anything else, choose among the places with Choice(range(n))."
            ) from None
        if all(
            (is_sympy(each) and each.is_Integer) or isinstance(each, int) for each in items.flat
        ):
            return array.astype(np.int64) if np.abs(array).max() < 2**53 else array
    if array.dtype.kind == "f" and np.isnan(array).any():
        raise ArgumentError("Choice: values holds a missing value (NaN). Drop it or fill it in.")
    if array.dtype.kind == "u" and array.max() >= 2**63:
        return array.astype(float)
    # Narrow types would overflow, and booleans saturate, in the user's arithmetic.
    wide = {"b": np.int64, "i": np.int64, "u": np.int64, "f": np.float64}
    return array.astype(wide.get(array.dtype.kind, array.dtype))
