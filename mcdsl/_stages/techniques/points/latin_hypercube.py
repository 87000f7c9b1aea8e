"""Latin hypercube points."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from attrs import frozen

from mcdsl._kernel.points import Filler
from mcdsl._kernel.random_draws import Supply
from mcdsl._kernel.streams import Stream
from mcdsl._kernel.tools import NUMPY_TOOLS, Tools
from mcdsl._laws.base import Placement
from mcdsl._pipeline.pipeline import Stage
from mcdsl._plan.context import Context
from mcdsl._plan.phases import Phase
from mcdsl._plan.plan import Plan
from mcdsl._stages.techniques.points.directions import aligned
from mcdsl._stages.techniques.points.replicates import (
    Replicates,
    by_replicate,
    checked_replicates,
    noises,
    require_free_points,
)
from mcdsl._types import Array
from mcdsl._values import value_class

_FEWEST_IN_A_BLOCK = 16


@value_class
class LatinHypercube(Stage):
    """Stratifies every coordinate of the base noise at once, in independent replicates.

    It removes the variance of the part of the integrand that is a sum of functions of one
    coordinate. A replicate that spans several blocks is a Latin hypercube within each.

    >>> from mcdsl import Map, Sample, Uniform
    >>> squares = Sample(Uniform(size=3)) >> Map(lambda u: (u**2).sum(axis=-1))
    >>> round((squares >> LatinHypercube()).run(n=100_000, seed=1).value, 4)
    1.0
    """

    replicates: Any = 16
    phase: ClassVar[Phase] = Phase.POINTS
    placement: ClassVar[Placement] = "even"

    def __attrs_post_init__(self) -> None:
        checked_replicates(self.replicates, "LatinHypercube")

    def apply(self, plan: Plan, context: Context) -> Plan:
        label, count = repr(self), int(self.replicates)
        require_free_points(plan, label)
        plan = plan.changed(sampling=plan.sampling.in_base_noise(label))
        return plan.changed(
            f"Place the points in {count} independent Latin hypercubes. "
            "The independent unit is a replicate's mean.",
            sampling=aligned(plan, None, context, label)[0],
            points=LatinPoints(count),
        )


@frozen(eq=False)
class LatinPoints(Replicates):
    def cells(self, units: int) -> int:
        # Each block is a hypercube of its own, and only the last is not a power of two long.
        return math.gcd(units // self.count, _FEWEST_IN_A_BLOCK)

    def filler(
        self, supplies: Sequence[Supply], stream: Stream, block: int, tools: Tools = NUMPY_TOOLS
    ) -> Filler:
        kinds = noises(supplies)

        def fill(inputs: Sequence[Array], start: int) -> Array:
            rng, size = stream.generator(start), len(inputs[0]) // self.count
            for kind, values in zip(kinds, inputs, strict=True):
                cells = by_replicate(values, self.count)
                tools.uniforms(cells.reshape(-1), rng)
                cells += np.arange(size, dtype=float)
                cells *= 1 / size
                tools.shuffle(cells, rng)
                tools.to_noise(kind.kind, cells.reshape(-1))
            return np.full(self.count, size)

        return fill
