"""Something that a run measures beside the moments, and what it makes of it."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from attrs import frozen

from mcdsl._estimate.reading import Reading
from mcdsl._graph.node import Node
from mcdsl._kernel.accumulators.base import Gauge


@frozen(eq=False)
class ImageValues:
    """What one image of a unit evaluates, as graphs over the feeds."""

    outputs: Sequence[Node]
    controls: Sequence[Node]
    weight: Node | None
    draws: Mapping[Node, Node]


@frozen(eq=False)
class Watch:
    """An accumulator's part in a plan.

    Attributes:
        values: what the kernel is to compute for the gauge, or None if there is nothing to watch.
        read: the reading of the mean, amended by the gauge's accumulator.
    """

    gauge: Gauge
    values: Callable[[Sequence[ImageValues]], Sequence[Node] | None]
    read: Callable[[Any, Reading], Reading] = lambda accumulator, reading: reading
