"""The numbers from which every interval and warning of an estimate follows."""

import itertools
import math
from typing import Any, Self

import attrs
import numpy as np
from attrs import frozen

from mcdsl._estimate.distribution import Distribution
from mcdsl._expectation import Expectation
from mcdsl._types import Array, Shape

Ticks = tuple[tuple[str, ...] | None, ...]
"""For each axis of a part, a label for each place along it, or None where they go by number."""


@frozen
class Layout:
    """How a flat list of outputs maps to what the user's function returned."""

    names: tuple[str, ...] | None
    shapes: tuple[Shape, ...]
    ticks: tuple[Ticks, ...] | None = None

    @property
    def size(self) -> int:
        return sum(math.prod(shape) for shape in self.shapes)

    @property
    def shape(self) -> Shape:
        """The shape of `Estimate.value`."""
        return self.shapes[0] if self.names is None and len(self.shapes) == 1 else (self.size,)

    def positions(self, part: int) -> Array:
        """Where one part's values stand in the flat list, in that part's shape."""
        start = sum(math.prod(shape) for shape in self.shapes[:part])
        return start + np.arange(math.prod(self.shapes[part])).reshape(self.shapes[part])

    def ticks_of(self, part: int) -> Ticks:
        return self.ticks[part] if self.ticks else (None,) * len(self.shapes[part])

    @property
    def shared_ticks(self) -> Ticks | None:
        """The labels of several named parts, if they all have the same."""
        alike = self.ticks and len(set(self.ticks)) == len(set(self.shapes)) == 1
        return self.ticks_of(0) if alike and len(self.names or ()) > 1 else None

    @property
    def holds_indices(self) -> bool:
        """Whether these are Sobol indices, with their groups along the last axis."""
        return self.names == ("first", "total") and any((self.shared_ticks or ())[-1:])

    def places(self, part: int) -> list[tuple[str | int, ...]]:
        """For each value of one part, its label or its number along each axis."""
        axes = zip(self.ticks_of(part), self.shapes[part], strict=True)
        return list(itertools.product(*(labels or range(length) for labels, length in axes)))

    def labels(self) -> list[str]:
        """A name for each flat output; empty for a lone number."""
        whole = self if self.names or len(self.shapes) == 1 else Layout(None, (self.shape,))
        return [
            name + (f"[{', '.join(map(str, place))}]" if place else "")
            for part, name in enumerate(self.names or [""])
            for place in whole.places(part)
        ]

    def shaped(self, flat: Array) -> Any:
        return flat.reshape(self.shape) if self.shape else float(flat[0])


@frozen(eq=False, kw_only=True)
class Summary:
    """One entry for each flat output, except in the last four fields.

    Attributes:
        dof: the degrees of freedom behind `stderr`.
        plain_std: the standard deviation of one plain evaluation of the integrand.
        bias: an allowance for bias, added to each side of the interval.
        trials: the number of draws where the output is a plain indicator, else 0.
        unseen_below: where no spread was seen and yet some may exist, how far below `value`
            an unseen unit could lie; else 0. `unseen_above` is its twin.
        low: the least value of the integrand that was seen. `high` is its twin.
        bounded_mean: an unbiased mean of independent units that keep to the integrand's bounds.
        bounded_variance: those units' variance; NaN where they are not identically distributed.
        bounded_units: how many such units there are in effect; 0 where there are none.
        carriers: how many units carry the variance in effect, (Σd²)²/Σd⁴; inf where unknown.
        tail: the estimated extreme-value index of the units; the variance is infinite from ½ up.
        rate: the power of 1/n at which the interval can be hoped to narrow.
        evaluations: how often the integrand was evaluated, pilots included.
        units: how many draws, or sets of mirrored draws, the estimate averages.
        weighted: whether the draws carry importance weights.
        distribution: what the outputs that are no means are read from, and pooled by.
    """

    value: Array
    stderr: Array
    dof: Array
    plain_std: Array
    bias: Array
    trials: Array
    unseen_below: Array
    unseen_above: Array
    low: Array
    high: Array
    bounded_mean: Array
    bounded_variance: Array
    bounded_units: Array
    carriers: Array
    tail: Array
    rate: Array
    evaluations: int
    units: int
    weighted: bool = False
    distribution: Distribution | None = None

    @classmethod
    def of(
        cls, value: Array, *, evaluations: int, units: int, weighted: bool = False, **known: Any
    ) -> Self:
        """A summary in which what is not `known` raises no doubt and offers no special interval."""
        neutral = {
            "low": np.nan,
            "high": np.nan,
            "plain_std": np.nan,
            "carriers": np.inf,
            "rate": 0.5,
        }
        columns: dict[str, Any] = {
            name: np.full(len(value), known.pop(name, neutral.get(name, 0.0)), dtype=float)
            for name in cls.columns()[1:]
        }
        return cls(
            value=value, evaluations=evaluations, units=units, weighted=weighted, **columns, **known
        )

    @classmethod
    def columns(cls) -> list[str]:
        """The fields that hold one entry for each output."""
        return [field.name for field in attrs.fields(cls)][:-4]

    @property
    def unseen(self) -> Array:
        unseen: Array = np.maximum(self.unseen_below, self.unseen_above)
        return unseen

    def pick(self, positions: Array) -> Self:
        return attrs.evolve(
            self,
            distribution=self.distribution and self.distribution.pick(positions),
            **{name: getattr(self, name)[positions] for name in self.columns()},
        )


@frozen(eq=False)
class FittedControl:
    """One entry of `Estimate.controls`.

    Attributes:
        name: the stage, as DSL text.
        mean: the control's exact mean.
        coefficient: b in Y - b(C - mean). It has the outputs' axes, then the control's.
    """

    name: str
    mean: Expectation
    coefficient: Any
