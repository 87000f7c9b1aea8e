"""Quantile functions as operations of the graph, which readers can expand and differentiate."""

import functools
import hashlib
import math
from typing import TYPE_CHECKING, Any

import numpy as np
from attrs import evolve, frozen

from mcdsl._graph.node import Node, Op, constant
from mcdsl._graph.ops import OPS
from mcdsl._graph.tracing.state import outside_any_trace
from mcdsl._graph.tracing.traced import Traced
from mcdsl._types import Array, Shape

_COST = 15.0
# A table's scratch arrays stay in the cache up to here.
_MOST_DRAWS = 2**15


class QuantileOperation:
    """Gives `transform` and `from_normal`, each of which is traced as one node.

    The node is `inverse_cdf(u, of=law)` or `inverse_cdf_of_normal(z, of=law)`. Where no table
    can stand for the law, it expands to a `solved_` twin that has no expansion.
    """

    if TYPE_CHECKING:

        @property
        def discrete(self) -> bool: ...

        @property
        def draw_shape(self) -> Shape: ...

    @property
    def _content(self) -> bytes | None:
        """What decides every quantile, or None if only a call of foreign code can tell."""
        raise NotImplementedError

    def _computed(self, noise: Any, is_normal: bool) -> Any:
        """The draws for an array of uniforms, or of normals."""
        raise NotImplementedError

    def _expanded(self, noise: Traced, is_normal: bool) -> Any:
        """The same from simpler operations, or None if there is no such way."""
        raise NotImplementedError

    def transform(self, noise: Any) -> Any:
        return self._draws(noise, is_normal=False)

    def from_normal(self, normal: Any) -> Any:
        return self._draws(normal, is_normal=True)

    def _draws(self, noise: Any, is_normal: bool) -> Any:
        if not isinstance(noise, Traced):
            return self._computed(noise, is_normal)
        # Building a table runs other libraries on plain numbers, which says nothing of the trace.
        with outside_any_trace():
            node = None if self._content is None else _node(_op(self, is_normal), noise, self)
        return self._computed(noise, is_normal) if node is None else Traced(node)


@frozen(eq=False, repr=False)
class _Operand:
    """A law as a node's parameter, which readers print often and must not take for an array."""

    law: Any
    text: str

    def __repr__(self) -> str:
        return self.text


def digest(*parts: Any) -> bytes:
    """A key for text, bytes and arrays."""
    found = hashlib.blake2b(digest_size=16)
    for part in map(np.asarray, parts):
        found.update(repr((part.shape, part.dtype.str)).encode() + part.tobytes())
    return found.digest()


def looked_up(table: Array | Node, places: Any) -> Any:
    """`table[places]`, which is traced. A long table is best kept as its constant node."""
    if not isinstance(places, Traced):
        return np.take(table.value if isinstance(table, Node) else table, places, axis=0)
    table = table if isinstance(table, Node) else constant(table)
    shape = (*places.node.shape, *table.shape[1:])
    return Traced(Node(OPS["lookup"], (places.node, table), {}, shape, table.dtype))


def inverse_cdf(uniform: Array, of: _Operand) -> Any:
    return of.law._computed(uniform, is_normal=False)


def inverse_cdf_of_normal(normal: Array, of: _Operand) -> Any:
    return of.law._computed(normal, is_normal=True)


def log_pdf(x: Array, of: _Operand) -> Any:
    return of.law.log_pdf(x)


def _op(law: QuantileOperation, is_normal: bool) -> Op:
    function = inverse_cdf_of_normal if is_normal else inverse_cdf
    return Op(
        function.__name__,
        function,
        "fresh",
        _COST,
        identity=law._content,
        most_draws=_MOST_DRAWS,
        expansion=functools.partial(_expansion, is_normal),
        partials=None if law.discrete else (functools.partial(_slope, law, is_normal),),
    )


def _node(op: Op, values: Traced, law: QuantileOperation) -> Node:
    shape = np.broadcast_shapes(values.node.shape, law.draw_shape)
    operand = _Operand(law, repr(law))
    return Node(op, (values.node,), {"of": operand}, shape, np.int64 if law.discrete else float)


def _expansion(is_normal: bool, noise: Any, of: _Operand) -> Any:
    law = of.law
    if (draws := law._expanded(noise, is_normal)) is not None:
        return draws
    if not isinstance(noise, Traced):
        return law._computed(noise, is_normal)
    op = _op(law, is_normal)
    solved = evolve(op, name=f"solved_{op.name}", expansion=None)
    return Traced(_node(solved, noise, law))


def _slope(law: Any, is_normal: bool, tangent: Any, draws: Traced, noise: Any) -> Any:
    """The noise's density over the law's."""
    if law._has_traceable_density:
        log_slope = -law.log_pdf(draws)
    else:
        op = Op("log_pdf", log_pdf, "fresh", _COST, identity=law._content)
        log_slope = -Traced(_node(op, draws, law))
    if is_normal:
        log_slope = log_slope - (np.square(noise) + math.log(2 * math.pi)) / 2
    return tangent * np.exp(log_slope)
