"""Points for a function that gives many outcomes in a call, which may depend on each other."""

import threading
from collections.abc import Sequence

import numpy as np
from attrs import frozen

from mcdsl._errors import FunctionError
from mcdsl._kernel.points import Filler, Points
from mcdsl._kernel.random_draws import SharedSamplerError, Supply, fill_at_random
from mcdsl._kernel.streams import Stream
from mcdsl._kernel.tools import NUMPY_TOOLS, Tools
from mcdsl._plan.plan import Plan
from mcdsl._stages.techniques.points.replicates import Replicates
from mcdsl._types import Array

# It divides the round numbers that people give for n.
_REPLICATES = 50
_FEWEST_EVALUATIONS = 10 * _REPLICATES


@frozen(eq=False)
class WholeCalls(Replicates):
    """Each call of a sampler falls within one replicate, so replicates are independent."""

    @classmethod
    def within(cls, plan: Plan, budget: int) -> "WholeCalls | None":
        """None where the points are placed already, or are too few to share out."""
        fits = type(plan.points) is Points and budget >= _FEWEST_EVALUATIONS
        return cls(_REPLICATES) if fits else None

    @property
    def rate(self) -> float:
        return 0.5

    def filler(
        self, supplies: Sequence[Supply], stream: Stream, block: int, tools: Tools = NUMPY_TOOLS
    ) -> Filler:
        maker = threading.current_thread()

        def fill(inputs: Sequence[Array], start: int) -> Array:
            each = len(inputs[0]) // self.count
            for first in range(0, len(inputs[0]), each):
                parts = [values[first : first + each] for values in inputs]
                fill_at_random(supplies, parts, stream.generator(start + first))
            again = [np.empty_like(part) for part in parts]
            fill_at_random(supplies, again, stream.generator(start + first))
            if not all(np.array_equal(*pair, True) for pair in zip(parts, again, strict=True)):
                if threading.current_thread() is not maker:
                    raise SharedSamplerError(repr(supplies[0]))
                raise FunctionError(
                    f"{supplies[0]!r} gave other outcomes when it was given the same generator "
                    "again. Draw every number from rng, and keep nothing between calls."
                )
            return np.full(self.count, each)

        return fill
