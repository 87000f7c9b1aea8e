"""Nodes with their inputs' laws, rewritten over the simplest inputs that will do."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import permutations, repeat
from typing import Any

import numpy as np
from attrs import evolve, frozen

from mcdsl._exact.errors import OutOfReachError
from mcdsl._graph.node import (
    Node,
    constant,
    evaluate,
    has_opaque,
    leaf,
    leaves,
    ordered,
    substitute,
)
from mcdsl._graph.ops import as_float, make
from mcdsl._graph.tracing.capture import formula
from mcdsl._graph.written import recording
from mcdsl._laws import Choice, Normal, Uniform
from mcdsl._laws.base import Law
from mcdsl._laws.from_functions.pushforward import Pushforward
from mcdsl._laws.joint.independent import Independent
from mcdsl._laws.probes import fixed_rng, widened_normals
from mcdsl._laws.scalar import ScalarLaw
from mcdsl._types import Array

TYPICAL_PROBES = 12
_FAR_PROBES = 20
_MOST_ORDERS = 4096
_WIDEST_SPREAD = 5.0
_OVERFLOWING = ("multiply", "power", "square", "prod", "cumprod")


@frozen(eq=False, slots=False)
class Quantity:
    """A random quantity: a node over independent leaves.

    Attributes:
        laws: the law of each leaf that is integrated; None stands for standard normals.
    """

    node: Node
    laws: Mapping[Node, Law | None]

    @classmethod
    def of(cls, node: Node, laws: Mapping[Node, Law], label: str) -> "Quantity":
        simple: dict[Node, Law | None] = {}
        used = {each: laws[each] for each in leaves([node]) if each in laws}
        # What is traced here is over private leaves, which no audit of a run could fill.
        with recording():
            replacements = {e: _simplest(e, law, simple, label) for e, law in used.items()}
        (node,) = substitute([node], replacements)
        node = _with_normal_scores(node, simple)
        if any(each.op.loop is not None for each in ordered(replacements.values())):
            raise OutOfReachError("no rule can follow a path that is built step by step")
        return cls(node, {each: simple[each] for each in leaves([node]) if each in simple})

    @property
    def dimensions(self) -> int:
        return sum(each.size for each in self.laws)

    @property
    def is_finite(self) -> bool:
        """Whether the inputs have finitely many values."""
        return all(
            law is not None and law.discrete and all(np.isfinite(end).all() for end in law.support)
            for law in self.laws.values()
        )

    @cached_property
    def is_opaque(self) -> bool:
        return has_opaque([self.node])

    @cached_property
    def probes(self) -> dict[Node, Array]:
        """Fixed draws of each leaf: typical ones, then ones ever farther into the tails."""
        rng = fixed_rng(2)
        spread = np.r_[np.ones(TYPICAL_PROBES), np.linspace(1.5, _WIDEST_SPREAD, _FAR_PROBES)]
        probes = {}
        for each, law in self.laws.items():
            if law is not None and (law.noise is None or law.discrete):
                probes[each] = law.sample(rng, len(spread))
                continue
            shape = each.shape if law is None or law.noise is None else law.noise.shape
            normals = widened_normals(rng, spread, shape)
            with np.errstate(all="ignore"):
                probes[each] = normals if law is None else _inside(law, law.from_normal(normals))
        return probes

    def without_overflow(self) -> "Quantity":
        """The same quantity with products of integers taken in floats, which do not wrap round."""
        order = ordered([self.node])
        if not any(_may_overflow(each) for each in order):
            return self
        done: dict[Node, Node] = {}
        for each in order:
            args = [done[arg] for arg in each.args]
            if _may_overflow(each):
                args = [as_float(arg) if not arg.is_constant else arg for arg in args]
            done[each] = each if tuple(args) == each.args else _rebuilt(each, args)
        typical = {each: probe[:TYPICAL_PROBES] for each, probe in self.probes.items()}
        before, after = evaluate([self.node, done[self.node]], typical)
        if not np.allclose(before * 1.0, after * 1.0, rtol=1e-9, atol=0, equal_nan=True):
            raise OutOfReachError("its integers overflow (convert the draw with .astype(float))")
        return Quantity(done[self.node], self.laws)


def _inside(law: Law, draws: Any) -> Array:
    """The draws, kept off the ends of the support, to which they can only have been rounded."""
    low, high = law.support
    return np.asarray(np.clip(draws, np.nextafter(low + 1e-300, high), np.nextafter(high, low)))


def _with_normal_scores(root: Node, laws: dict[Node, Law | None]) -> Node:
    """Standard uniforms that are used only through `ndtri` are standard normals."""
    order = ordered([root])
    for node in order:
        law = laws.get(node.args[0]) if node.op.name == "ndtri" else None
        is_standard = isinstance(law, Uniform) and all(
            map(np.all, map(np.equal, law.parameters, (0, 1)))
        )
        if is_standard and sum(node.args[0] in each.args for each in order) == 1:
            normals = leaf(f"{node.args[0].params['name']}'", node.shape)
            laws[normals] = None
            (root,) = substitute([root], {node: normals})
    return root


def _may_overflow(node: Node) -> bool:
    return node.dtype == np.int64 and node.op.name in _OVERFLOWING


def _rebuilt(node: Node, args: Sequence[Node]) -> Node:
    if node.op.name not in ("opaque", "item", "lookup"):
        try:
            return make(node.op, *args, **node.params)
        except TypeError:
            pass
    cast = [
        new if new.dtype == old.dtype else make("astype", new, dtype=old.dtype.name)
        for new, old in zip(args, node.args, strict=True)
    ]
    return Node(node.op, cast, node.params, node.shape, node.dtype)


def _simplest(draw: Node, law: Any, simple: dict[Node, Law | None], label: str) -> Node:
    """The node for a draw of `law`. The leaves under it are entered in `simple`."""
    name = f"{draw.params['name']}'"
    if hasattr(law, "equivalent") and (same := law.equivalent()) is not law:
        return _simplest(leaf(name, draw.shape, _dtype(same)), same, simple, label)
    noise = law.noise
    if isinstance(law, Pushforward):
        inner = leaf(name, law.law.draw_shape, _dtype(law.law))
        return formula(law._function, label, _simplest(inner, law.law, simple, label))
    if isinstance(law, Independent):
        parts = [leaf(f"{name}{k}", (), _dtype(each)) for k, each in enumerate(law.laws)]
        return make(
            "stack", *map(_simplest, parts, law.laws, repeat(simple), repeat(label)), axis=1
        )
    if (
        not has_independent_coordinates(law)
        and law.p is None
        and (table := _orders(law)) is not None
    ):
        return _simplest(draw, Choice(table), simple, label)
    if noise is not None and noise.kind == "normal":
        normals = leaf(name, noise.shape)
        simple[normals] = None
        return formula(_step_by_step(law).transform, label, normals)
    if isinstance(law, Choice) and (law.outcomes.ndim > 1 or law.outcomes.dtype.kind not in "iuf"):
        places = Choice(range(len(law.outcomes)), law.probabilities, law.size, law.replace)
        place = leaf(name, places.draw_shape, np.int64)
        simple[place] = places
        return make("lookup", place, constant(law.outcomes))
    # Only a quantile function is known to be monotone, which an axis of quadrature must be.
    is_quantile = isinstance(law, ScalarLaw | Choice) or (law.discrete and not law.draw_shape)
    if noise is not None and not is_quantile:
        uniforms = leaf(name, noise.shape)
        simple[uniforms] = Uniform(size=noise.shape or None)
        return formula(law.transform, label, uniforms)
    simple[draw] = law
    return draw


def _orders(law: Choice) -> Array | None:
    """Every result of a few picks without replacement."""
    values, picks = len(law.outcomes), law.noise.size
    if picks > 8 or math.perm(values, picks) > _MOST_ORDERS:
        return None
    table: Array = law.outcomes[np.array(list(permutations(range(values), picks)))]
    return table.reshape(-1, *law.draw_shape)


def _step_by_step(law: Any) -> Any:
    """A path built forward has the same law as any other, and the sparsest, tidiest weights."""
    return evolve(law, construction=None) if getattr(law, "construction", None) else law


def _dtype(law: Law) -> Any:
    return np.float64 if isinstance(law, Normal) else law.sample(fixed_rng(), 1).dtype


def marginals(law: Any, count: int) -> list[Any]:
    """The law of each coordinate. Equal laws are one object."""
    if law is None or not law.draw_shape:
        return [law] * count
    if isinstance(law, Choice):
        if law.p is not None and not law.replace:
            raise OutOfReachError("weighted picks without replacement have no simple law")
        return [Choice(law.values, law.p)] * count
    if not isinstance(law, ScalarLaw):
        raise OutOfReachError(f"{law!r} has no quantiles to integrate over")
    if law.parameters and not any(np.ndim(each) for each in law.parameters):
        return [law.marginal((0,) * len(law.draw_shape))] * count
    distinct: dict[Law, Law] = {}
    each = (law.marginal(index) for index in np.ndindex(law.draw_shape))
    return [distinct.setdefault(one, one) for one in each]


def has_independent_coordinates(law: Law | None) -> bool:
    return not isinstance(law, Choice) or law.replace or np.prod(law.draw_shape) == 1
