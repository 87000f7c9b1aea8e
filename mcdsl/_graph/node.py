"""The nodes of the graph, and the walks that every reader of it needs."""

import hashlib
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from math import prod
from typing import Any, Literal

import numpy as np
from attrs import frozen

from mcdsl._types import Array, Function, Shape


@frozen(eq=False)
class Op:
    """An operation: `function(*args, **params)` on arrays whose first axis counts draws.

    Attributes:
        name: what readers dispatch on; a ufunc goes by its own name.
        storage: "elementwise" takes `out=`, which may be an argument; "into" takes an `out=` of
            its own; "view" may return part of its first argument; "fresh" allocates.
        cost: rough nanoseconds for each value of its largest operand.
        identity: tells apart operations of one name, within this process.
        least_draws: the fewest draws in a block at which it runs at full speed.
        most_draws: the most draws that it gets through in a fraction of a second.
        expansion: traceable numpy code that takes what `function` takes, and gives the same
            values from simpler operations. A reader that does not know the name falls back to it.
        partials: for each argument, what it adds to the derivative, as traceable code of its
            tangent, the result and all the arguments; None where it adds nothing.
        loop: the step that it repeats, if it is a time loop.
        with_loop: makes the operation for another such step.
        is_parametric: whether it holds a number with a formula over parameters.
    """

    name: str
    function: Function
    storage: Literal["elementwise", "into", "view", "fresh"]
    cost: float = 0.3
    identity: object = None
    least_draws: int = 1
    most_draws: int = 2**30
    expansion: Function | None = None
    partials: tuple[Function | None, ...] | None = None
    loop: "Loop | None" = None
    with_loop: Callable[["Loop"], "Op"] | None = None
    is_parametric: bool = False


class Node:
    """An immutable value in the graph. Equal expressions are equal nodes.

    `shape` is that of one draw, without the batch axis. A constant has no batch axis.
    `is_parametric` tells whether any constant under it has a formula over parameters.
    """

    __slots__ = ("args", "dtype", "is_parametric", "key", "op", "params", "shape")

    def __init__(
        self, op: Op, args: Sequence["Node"], params: Mapping[str, Any], shape: Shape, dtype: Any
    ) -> None:
        self.op = op
        self.args = tuple(args)
        self.params = params
        self.shape = tuple(shape)
        self.dtype: np.dtype[Any] = np.dtype(dtype)
        digest = hashlib.blake2b(digest_size=16)
        digest.update(repr((op.name, op.identity, self.shape, self.dtype.str)).encode())
        self.is_parametric = op.is_parametric
        for arg in self.args:
            digest.update(arg.key)
            self.is_parametric |= arg.is_parametric
        for name, param in params.items():
            digest.update(name.encode() + _content(param))
        self.key: bytes = digest.digest()

    @property
    def size(self) -> int:
        return prod(self.shape)

    @property
    def is_constant(self) -> bool:
        return self.op.name == "constant"

    @property
    def is_opaque(self) -> bool:
        """Whether it calls a function as it is, so that no reader can see what it computes."""
        return self.op.name == "opaque"

    @property
    def value(self) -> Any:
        """A constant's value."""
        return self.params["value"]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Node) and self.key == other.key

    def __hash__(self) -> int:
        return hash(self.key)

    def __repr__(self) -> str:
        return f"<{self.op.name} {self.dtype}{list(self.shape)}>"


@frozen(eq=False, kw_only=True)
class Loop:
    """A step that is repeated along a grid of times.

    Its node's arguments are a sequence for each item, and then a start for each state. Item k of
    a sequence is `sequence.reshape(draws, steps, *item.shape)[:, k]`. The node's value is the
    first state after each step, along a last axis.

    Attributes:
        states, items: leaves for the states before a step, and for what that step takes in.
        clock: leaves for numbers that all draws share, with their values at each step.
        nexts: the states after the step, as graphs over those leaves.
        shows_start: whether the value begins with the first state's start.
        check: is given the value if its last state is not finite, and may raise.
    """

    states: tuple[Node, ...]
    items: tuple[Node, ...]
    clock: Mapping[Node, Array]
    nexts: tuple[Node, ...]
    steps: int
    shows_start: bool = False
    check: Callable[[Array], None] | None = None


class ExactFloat(float):
    """A float that remembers the sympy number it came from, so that formulas stay tidy."""

    expr: Any

    @classmethod
    def of(cls, expr: Any) -> "ExactFloat":
        number = cls(expr)
        number.expr = expr
        return number


def _content(param: Any) -> bytes:
    if isinstance(param, np.ndarray):
        data = repr(param.tolist()).encode() if param.dtype == object else param.tobytes()
        return repr((param.shape, param.dtype.str)).encode() + data
    if isinstance(param, tuple):
        return b"(" + b",".join(_content(each) for each in param) + b")"
    if isinstance(param, np.generic):
        # Its repr would depend on numpy's print options.
        return param.dtype.str.encode() + param.tobytes()
    return repr(param).encode() + (b"exact" if isinstance(param, ExactFloat) else b"")


def _stored(value: Any = None, name: str = "") -> Any:
    return value


def _without_formula(value: Any, formula: bytes) -> Any:
    return value.plain


LEAF = Op("leaf", _stored, "view", cost=0)
CONSTANT = Op("constant", _stored, "view", cost=0)
_FOLDED_FORMULA = Op("constant", _without_formula, "view", cost=0, is_parametric=True)


def leaf(name: str, shape: Shape = (), dtype: Any = np.float64, role: str = "draw") -> Node:
    """An input of the graph. Its `role` keeps it apart from users' inputs of the same name."""
    return Node(LEAF, (), {"name": name, "role": role}, shape, dtype)


def constant(value: Any) -> Node:
    if isinstance(formula := getattr(value, "formula", None), Node):
        params = {"value": value, "formula": formula.key}
        return Node(_FOLDED_FORMULA, (), params, value.shape, value.dtype)
    # Python numbers stay as they are, because numpy promotes them differently from arrays.
    if not isinstance(value, int | float | complex | np.generic):
        value = np.array(value)
        value = value[()] if value.ndim == 0 and value.dtype != object else value
    return Node(CONSTANT, (), {"value": value}, np.shape(value), np.asarray(value).dtype)


def ordered(roots: Iterable[Node], stop: Collection[Node] = ()) -> list[Node]:
    """Every node under `roots` once, each after its arguments; none from below those in `stop`."""
    order: list[Node] = []
    seen: set[bytes] = set()
    # None on the stack says that the node below it has had its arguments placed.
    stack: list[Any] = list(roots)[::-1]
    while stack:
        node = stack.pop()
        if node is None:
            order.append(stack.pop())
        elif node.key not in seen:
            seen.add(node.key)
            if not node.args or (stop and node in stop):
                order.append(node)
            else:
                stack += (node, None, *node.args[::-1])
    return order


def ordered_with_steps(roots: Iterable[Node]) -> list[Node]:
    """Like `ordered`, with the nodes of each time loop's step before that loop."""
    return [
        each
        for node in ordered(roots)
        for each in (*(ordered_with_steps(node.op.loop.nexts) if node.op.loop else ()), node)
    ]


def leaves(roots: Iterable[Node]) -> list[Node]:
    return [node for node in ordered(roots) if node.op is LEAF]


def has_opaque(roots: Iterable[Node]) -> bool:
    return any(node.is_opaque for node in ordered(roots))


def rewrite(roots: Sequence[Node], rule: Callable[[Node], Node]) -> list[Node]:
    """Apply `rule` from the leaves up, to each node after its arguments were rewritten."""
    done: dict[bytes, Node] = {}
    for node in ordered(roots):
        done[node.key] = rule(with_args(node, done))
    return [done[root.key] for root in roots]


def substitute(roots: Sequence[Node], replacements: Mapping[Node, Node]) -> list[Node]:
    """Replace nodes, all at once, by others of the same shape."""
    done: dict[bytes, Node] = {}
    for node in ordered(roots):
        done[node.key] = replacements.get(node) or with_args(node, done)
    return [done[root.key] for root in roots]


def with_args(node: Node, done: Mapping[bytes, Node]) -> Node:
    args = tuple(done[arg.key] for arg in node.args)
    return node if args == node.args else Node(node.op, args, node.params, node.shape, node.dtype)


def evaluate(roots: Sequence[Node], values: Mapping[Node, Array]) -> list[Array]:
    """Compute `roots` node by node from the given nodes' values. Runs use generated code."""
    order = ordered(roots, stop=values)
    last_reader = {arg.key: node.key for node in order if node not in values for arg in node.args}
    kept = {root.key for root in roots}
    known: dict[bytes, Any] = {}
    with np.errstate(all="ignore"):
        for node in order:
            if node.op is LEAF or node in values:
                known[node.key] = values[node]
                continue
            known[node.key] = node.op.function(*(known[a.key] for a in node.args), **node.params)
            for arg in node.args:
                if last_reader[arg.key] == node.key and arg.key not in kept:
                    known.pop(arg.key, None)
    return [known[root.key] for root in roots]


def cost(roots: Iterable[Node]) -> float:
    """Rough nanoseconds for one draw, counted from the graph so that no clock is involved."""
    return sum(
        node.op.cost * max([node.size, *(arg.size for arg in node.args if not arg.is_constant)])
        for node in ordered(roots)
    )
