"""What the read-out needs to know of a plan, and all that it may know."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, Literal, TypeVar

import numpy as np
from attrs import frozen

from mcdsl._errors import McdslError
from mcdsl._estimate.reading import Reading
from mcdsl._estimate.summary import Layout
from mcdsl._expectation import Expectation
from mcdsl._graph.node import Node, evaluate, has_opaque
from mcdsl._kernel.accumulators.moments import Columns, Moments
from mcdsl._kernel.points import Points, Pooled
from mcdsl._kernel.random_draws import Supply
from mcdsl._laws.base import Law
from mcdsl._types import Array

_WIDEST_CHEAP_UNIT, _DEAREST_CHEAP_UNIT = 16, 2000

Found = TypeVar("Found")


@frozen(eq=False)
class Control:
    """A function of the draw with a known mean.

    Attributes:
        probes: its values on the inputs' fixed draws.
        fitting: "fit" on the whole sample, still awaiting a "pilot", or "fixed".
        offset: a coefficient of shape (outputs, size) that the kernel applies itself. A fitted
            coefficient adds to it.
        inspect: sees the control's sample means before they are used, and may object.
        mean_is_given: whether the mean is the user's word, which the draws may contradict.
    """

    label: str
    node: Node
    probes: Array
    mean: Expectation
    fitting: Literal["fit", "pilot", "fixed"] = "fit"
    offset: Array | None = None
    inspect: Callable[[Array], None] | None = None
    mean_is_given: bool = True


@frozen(eq=False, kw_only=True)
class Subject:
    """One kind of unit, whose mean is to be read.

    Attributes:
        laws: the law of each input. Observed data has none.
        integrand: the outputs, as graphs over the inputs.
        controls: in the order in which they were written. `stored` is that of their columns.
        parts: the columns, as graphs over the feeds.
        feeds: the leaves that the points fill, and what with.
        images: for each image within a unit, each input's draw as a graph over the feeds.
        evaluations: how often a unit evaluates the integrand.
        averaged: whether an image gives the integrand, and not a combination of evaluations.
        cost: rough nanoseconds for one unit.
        probe: gives values for the feeds from a generator, a count and a source of normals.
        plain_std: gives plain Monte Carlo's spread from the mean, where the integrand was replaced.
        checks: the stages' own checks, each of which may amend the reading.
        is_pilot: whether the reading only steers a choice, and so is worth no search for jumps.
        probed: what `once` has found, which every reading of a run shares.
    """

    label: str
    layout: Layout
    laws: Mapping[Node, Law]
    integrand: tuple[Node, ...]
    controls: tuple[Control, ...]
    stored: tuple[Control, ...]
    points: Points
    columns: Columns
    parts: tuple[Node, ...]
    feeds: Mapping[Node, Supply]
    images: tuple[Mapping[Node, Node], ...]
    evaluations: int
    weighted: bool
    averaged: bool
    cost: float
    probe: Callable[..., dict[Node, Array]]
    plain_std: Callable[[Array], Array] | None
    checks: tuple["Check", ...]
    probed: dict[Any, Any]
    is_pilot: bool = False

    @property
    def width(self) -> int:
        """How many values the points fill for one unit."""
        return sum(leaf.size for leaf in self.feeds)

    @functools.cached_property
    def is_opaque(self) -> bool:
        """Whether a unit calls what may be a costly model."""
        return has_opaque([*self.integrand, *(control.node for control in self.controls)])

    @property
    def is_cheap(self) -> bool:
        """Whether a few hundred units more cost next to nothing."""
        small = self.width <= _WIDEST_CHEAP_UNIT and self.cost <= _DEAREST_CHEAP_UNIT
        return small and not self.is_opaque

    @property
    def has_offsets(self) -> bool:
        return any(control.offset is not None for control in self.controls)

    @property
    def indicators(self) -> Array:
        """For each output, whether it is true or false on each draw."""
        return self.where(lambda node: node.dtype == bool)

    def where(self, holds: Callable[[Node], bool]) -> Array:
        """For each output, whether something holds of the node that it is part of."""
        return np.repeat([holds(n) for n in self.integrand], [n.size for n in self.integrand])

    def evaluate(self, feeds: Mapping[Node, Array]) -> Array:
        """The columns for the given feeds, of shape (units, columns)."""
        return np.column_stack(evaluate(self.parts, feeds))

    def once(self, probe: Callable[..., Found], *arguments: Any) -> Found | None:
        """What `probe` finds on fixed draws, or None if the user's function breaks down there."""
        key = (probe, *arguments)
        if key not in self.probed:
            try:
                self.probed[key] = probe(self, *arguments)
            except McdslError:
                self.probed[key] = None
        found: Found | None = self.probed[key]
        return found


@frozen(eq=False)
class Observed:
    """What the units showed. Each column is multiplied by its entry of `scales`."""

    moments: Moments
    pooled: Pooled
    scales: Array


Check = Callable[[Subject, Observed, Reading], Reading]
