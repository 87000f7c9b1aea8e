"""A law with random parameters, where it must serve as one law, as inside another."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from attrs import frozen

from mcdsl._graph.node import Node, Op, evaluate, leaf, substitute
from mcdsl._graph.ops import make
from mcdsl._graph.tracing.capture import formula
from mcdsl._graph.tracing.state import outside_any_trace
from mcdsl._graph.tracing.traced import Traced, build
from mcdsl._graph.written import recording, untraced
from mcdsl._laws.base import Law, Noise
from mcdsl._laws.dependent.quantiles import required
from mcdsl._laws.dependent.scope import Scope
from mcdsl._laws.inputs import Requirement
from mcdsl._laws.mixed import Arithmetic, Mixed, among_draws, stretched
from mcdsl._types import Array, Function, Shape
from mcdsl._values import value_class


@frozen(eq=False)
class Drawing:
    """One draw as a graph over independent leaves, with users' functions called as they are.

    Attributes:
        laws: those of the leaves, the draw's own noise first.
    """

    laws: Mapping[Node, Law]
    node: Node
    requirements: Sequence[Requirement]

    @classmethod
    def of(cls, law: Law, name: str, **context: Any) -> "Drawing":
        """`context` is for its `Scope`."""
        with outside_any_trace(), recording(), untraced(), among_draws(False):
            node = (scope := Scope(name=name, **context)).drawn(law)
        return cls(dict(reversed(scope.laws.items())), node, scope.requirements)

    @property
    def width(self) -> int | None:
        """How many values of base noise it takes, if it is a transform of them."""
        noises = [law.noise for law in self.laws.values()]
        return None if None in noises else sum(each.size for each in noises if each)

    @property
    def inexactness(self) -> float:
        return math.hypot(*(law.inexactness for law in self.laws.values()))

    @property
    def caveats(self) -> tuple[Any, ...]:
        return tuple(note for law in self.laws.values() for note in law.caveats)

    def guarded(self) -> Node:
        """The draw, whose graph raises an error where a parameter is outside its domain."""
        guards = [build(required, r.node, r.rule, r.label) for r in self.requirements]
        if not guards:
            return self.node
        return Node(_AFTER, [*guards, self.node], {}, self.node.shape, self.node.dtype)

    def over(self, row: Node, node: Node, method: Function = lambda law: law.from_normal) -> Node:
        """`node` with each leaf made by `method(law)` from its part of a row of noise."""
        draws, start = {}, 0
        with outside_any_trace(), recording(), untraced():
            for each, law in self.laws.items():
                noise: Any = law.noise
                key = slice(None), slice(start, start := start + noise.size)
                part = make("reshape", make("index", row, key=key), shape=noise.shape)
                draws[each] = formula(method(law), repr(law), part)
        return substitute([node], draws)[0]


def _last(*values: Array) -> Array:
    return np.array(values[-1])


_AFTER = Op("after", _last, "fresh")


class GraphLaw(Arithmetic, Law):
    """A law that is given by a `Drawing`."""

    @functools.cached_property
    def _drawing(self) -> Drawing:
        return Drawing.of(self, repr(self))

    def _stretched(self, factor: Any, shift: Any) -> Mixed:
        return stretched(self, factor, shift)

    @functools.cached_property
    def _guarded(self) -> Node:
        return self._drawing.guarded()

    @functools.cached_property
    def _over_noise(self) -> tuple[Node, Node, Node]:
        """The leaf of noise, and the draw without and with its guards."""
        drawing = self._drawing
        row = leaf("normals", (drawing.width or 0,), role="noise")
        return row, drawing.over(row, drawing.node), drawing.over(row, self._guarded)

    @property
    def draw_shape(self) -> Shape:
        return self._drawing.node.shape

    @property
    def noise(self) -> Noise | None:
        width = self._drawing.width
        return None if width is None else Noise("normal", (width,))

    @property
    def has_sampler(self) -> bool:
        return True

    @property
    def discrete(self) -> bool:
        """Whether it jumps with its noise: see `Scores`."""
        return any(law.discrete for law in self._drawing.laws.values())

    @property
    def inexactness(self) -> float:
        return self._drawing.inexactness

    @property
    def caveats(self) -> tuple[Any, ...]:
        return self._drawing.caveats

    def sample(self, rng: np.random.Generator, n: int) -> Array:
        draws = {node: law.sample(rng, n) for node, law in self._drawing.laws.items()}
        return evaluate([self._guarded], draws)[0]

    def transform(self, noise: Any) -> Any:
        row, _, guarded = self._over_noise
        if isinstance(noise, Traced):
            return Traced(substitute([guarded], {row: noise.node})[0])
        return evaluate([guarded], {row: noise})[0]

    def from_normal(self, normal: Any) -> Any:
        if isinstance(normal, Traced):
            return self.transform(normal)
        # Checks come here with normals far beyond any that a run draws.
        row, plain, _ = self._over_noise
        return evaluate([plain], {row: normal})[0]


@value_class
class Hierarchy(GraphLaw, Mixed):
    """A `Mixed` whose parameters are all numbers or laws of this package."""
