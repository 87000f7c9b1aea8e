"""The law of a simulator's outcome, for one that is called as it is."""

import math
from typing import Any

import numpy as np
from attrs import frozen
from numpy.random import Generator

from mcdsl._errors import FunctionError
from mcdsl._graph.node import Node, Op
from mcdsl._graph.ops import make
from mcdsl._graph.tracing.stand_in import Traced
from mcdsl._laws.base import Law, Noise
from mcdsl._laws.simulators.simulator import Outputs, Simulator
from mcdsl._laws.simulators.streams import LEADING_DRAWS, SEED_DRAWS, generators
from mcdsl._types import Array, Shape
from mcdsl._values import function_identity, value_class

# Rough nanoseconds for a call. Code for a batch is at its worst on one outcome.
_COST_OF_ONE, _COST_OF_A_BATCH_OF_ONE = 5e3, 5e4
_MOST_DRAWS = 1024

SEEDS = Noise("uniform", (SEED_DRAWS,))
"""Noise that gives each outcome a stream, and no leading draws."""


@frozen
class Form:
    """The names and the shapes of a simulator's outputs, and which of them are booleans."""

    names: tuple[Any, ...] | None
    shapes: tuple[Shape, ...]
    booleans: tuple[bool, ...]

    @classmethod
    def of(cls, outputs: Outputs) -> "Form":
        names, parts = outputs
        return cls(names, tuple(p.shape[1:] for p in parts), tuple(p.dtype == bool for p in parts))


@value_class
class Outcomes(Law):
    """A draw is all the outputs of one outcome, end to end.

    Its noise is the leading draws and then the seed of the outcome's stream.

    Attributes:
        in_batches: whether one call may give many draws.
        reason: why the simulator was not traced.
    """

    simulator: Simulator
    form: Form
    in_batches: bool = False
    reason: str = ""

    def __repr__(self) -> str:
        return self.simulator.label

    def _arguments(self) -> tuple[tuple[Any, ...], dict[str, Any]]:
        return (self.simulator.function,), dict(self.simulator.values)

    @property
    def draw_shape(self) -> Shape:
        shapes = self.form.shapes
        return shapes[0] if len(shapes) == 1 else (sum(map(math.prod, shapes)),)

    @property
    def noise(self) -> Noise:
        return Noise("uniform", (LEADING_DRAWS + SEED_DRAWS,))

    @property
    def has_sampler(self) -> bool:
        return self.in_batches

    def transform(self, noise: Any) -> Any:
        if isinstance(noise, Traced):
            return Traced(self.node(noise.node))
        return self._joined(self.simulator.one_by_one(generators(noise)))

    def sample(self, rng: Generator, n: int) -> Array:
        if not self.in_batches:
            return np.asarray(self.transform(rng.random((n, SEED_DRAWS))))
        return self._joined(self.simulator.batch(rng, n))

    def node(self, noise: Node) -> Node:
        """The draw, from the law's own noise or from `SEEDS`."""
        simulator = self.simulator
        op = Op(
            "opaque",
            _Transform(self, simulator.label, self.reason),
            "fresh",
            (_COST_OF_A_BATCH_OF_ONE if simulator.count else _COST_OF_ONE) / noise.size,
            identity=(function_identity(simulator.function), repr(simulator.values)),
            most_draws=_MOST_DRAWS,
        )
        return Node(op, [noise], {}, self.draw_shape, np.float64)

    def outputs(self, draw: Node) -> list[Node]:
        """The outputs within a draw."""
        shapes, nodes, start = self.form.shapes, [], 0
        for shape, is_boolean in zip(shapes, self.form.booleans, strict=True):
            node = draw if len(shapes) == 1 else part_of(draw, start, shape)
            nodes.append(make("astype", node, dtype="bool") if is_boolean else node)
            start += node.size
        return nodes

    def _joined(self, outputs: Outputs) -> Array:
        (names, parts), form = outputs, self.form
        if names and form.names and {*names} == {*form.names}:
            names, parts = form.names, [parts[names.index(name)] for name in form.names]
        if (names, tuple(part.shape[1:] for part in parts)) != (form.names, form.shapes):
            raise self.simulator.unalike()
        for part, is_boolean in zip(parts, form.booleans, strict=True):
            if is_boolean and part.dtype != bool and not np.isin(part, (0, 1)).all():
                raise FunctionError(
                    f"{self.simulator.label} returned booleans for most outcomes and other numbers "
                    "for some. Return 0.0 and 1.0 in place of False and True."
                )
        if len(parts) == 1:
            return parts[0].astype(float)
        return np.hstack([part.reshape(len(part), -1) for part in parts], dtype=float)


@frozen(eq=False)
class _Transform:
    """An opaque node's function, with what `source()` says of it."""

    law: Outcomes
    label: str
    reason: str

    def __call__(self, noise: Array) -> Any:
        return self.law.transform(noise)


def part_of(vector: Node, start: int, shape: Shape) -> Node:
    """The entries from `start` on, in `shape`."""
    key = slice(start, start + math.prod(shape)) if shape else start
    part = make("index", vector, key=(slice(None), key))
    return part if part.shape == shape else make("reshape", part, shape=shape)
