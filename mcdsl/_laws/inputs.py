"""The inputs of a problem: their laws, and the graph leaves that stand for their draws."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from attrs import frozen

from mcdsl._graph.node import Node, evaluate, leaf
from mcdsl._graph.tracing.capture import Values, batch_length, capture
from mcdsl._laws.base import Law
from mcdsl._laws.probes import far_draws, fixed_rng
from mcdsl._limits import check_limit
from mcdsl._types import Array

_PROBE_DRAWS = 23
_FAR_DRAWS = 257
_FAR_VALUES = 2**18


@frozen(eq=False, slots=False)
class Inputs:
    """Independent inputs.

    Attributes:
        laws: each input's law, keyed by the leaf that stands for its draw. Observed data has none.
        draw: the leaves with their names and probes: what functions are captured on.
    """

    laws: Mapping[Node, Law]
    draw: Values

    @classmethod
    def of(cls, laws: Sequence[Law], names: Sequence[str] | None = None) -> "Inputs":
        for law in laws:
            law.require_bound()
        shapes = [law.draw_shape for law in laws]
        width = sum(int(np.prod(shape)) for shape in shapes)
        check_limit("values in one draw", width, "Sample", "Use fewer inputs or time steps.")
        rng = fixed_rng()
        draws = batch_length(shapes, _PROBE_DRAWS)
        probes = tuple(law.sample(rng, draws) for law in laws)
        nodes = input_leaves(probes, names)

        @functools.cache
        def far_probes() -> list[Array]:
            rng = fixed_rng(1)
            n = batch_length(shapes, min(_FAR_DRAWS, max(_FAR_VALUES // width, _PROBE_DRAWS)))
            return [far_draws(law, rng, n) for law in laws]

        draw = Values(nodes, None if names is None else tuple(names), probes, far_probes)
        return cls(dict(zip(nodes, laws, strict=True)), draw)

    def capture(self, function: Any, label: str, vectorized: bool | None = None) -> Values:
        """Apply a user's function to the draw."""
        return capture(function, self.draw, label, vectorized)

    def on_probes(self, nodes: Sequence[Node]) -> list[Array]:
        """The values of functions of the draw on its fixed draws."""
        return evaluate(nodes, dict(zip(self.draw.nodes, self.draw.probes, strict=True)))

    def named(self, name: Any) -> Node | None:
        names = self.draw.names or ()
        return self.draw.nodes[names.index(name)] if name in names else None


def input_leaves(examples: Sequence[Array], names: Sequence[str] | None) -> tuple[Node, ...]:
    names = names or (["x"] if len(examples) == 1 else [f"x{i}" for i in range(len(examples))])
    return tuple(
        leaf(name, each.shape[1:], each.dtype) for name, each in zip(names, examples, strict=True)
    )
