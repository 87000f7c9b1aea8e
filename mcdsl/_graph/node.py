"""The nodes of the graph, and the walks that every reader of it needs."""

import functools
import hashlib
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from math import prod
from typing import Any, Literal, TypeVar

import numpy as np
from attrs import field, frozen

from mcdsl._graph.memo import MEMO
from mcdsl._types import Array, Function, Shape

_T = TypeVar("_T")
_LARGEST_LASTING_CONSTANT = 2**16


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
    is_lasting: bool = field(init=False)

    @is_lasting.default
    def _is_known_by_its_name(self) -> bool:
        if self.loop is not None:
            return not self.is_parametric and all(node.is_lasting for node in self.loop.nexts)
        is_named = self.identity is None or isinstance(self.function, np.ufunc)
        return is_named and not self.is_parametric and self.name != "opaque"


class Node:
    """An immutable value in the graph. Equal expressions are equal nodes.

    `shape` is that of one draw, without the batch axis. A constant has no batch axis.
    `is_parametric` tells whether any constant under it has a formula over parameters.
    `is_lasting` tells whether its key will always mean the same, as that of a user's function or
    object need not.
    """

    __slots__ = (
        "args",
        "dtype",
        "is_constant",
        "is_lasting",
        "is_parametric",
        "key",
        "op",
        "params",
        "shape",
        "size",
    )

    def __init__(
        self, op: Op, args: Sequence["Node"], params: Mapping[str, Any], shape: Shape, dtype: Any
    ) -> None:
        self.op = op
        self.args = tuple(args)
        self.params = params
        self.shape = tuple(shape)
        self.dtype: np.dtype[Any] = np.dtype(dtype)
        self.size: int = prod(self.shape)
        self.is_constant = op.name == "constant"
        digest = _digest_of(op, self.shape, self.dtype).copy()
        is_large = op is CONSTANT and self.size > _LARGEST_LASTING_CONSTANT
        self.is_lasting = op.is_lasting and not (self.dtype.hasobject or is_large)
        self.is_parametric = op.is_parametric
        for arg in self.args:
            digest.update(arg.key)
            self.is_parametric |= arg.is_parametric
            self.is_lasting &= arg.is_lasting
        for name, param in params.items():
            digest.update(name.encode() + content(param))
        self.key: bytes = digest.digest()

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


def _digest_of(op: Op, shape: Shape, dtype: np.dtype[Any]) -> Any:
    if op.identity is None:
        return _plain_digest(op.name, shape, dtype)
    return hashlib.blake2b(repr((op.name, op.identity, shape, dtype.str)).encode(), digest_size=16)


@functools.lru_cache(maxsize=1024)
def _plain_digest(name: str, shape: Shape, dtype: np.dtype[Any]) -> Any:
    return hashlib.blake2b(repr((name, None, shape, dtype.str)).encode(), digest_size=16)


def remembered(what: Hashable, roots: Sequence[Node], compute: Callable[[], _T]) -> _T:
    """The result of `compute`, which depends on `what` and `roots` alone and is never changed."""
    if not all(root.is_lasting for root in roots):
        return compute()
    key = (what, *[root.key for root in roots])
    return MEMO.recall(key, compute, lambda _: sum(map(weight, ordered(roots))))


def weight(node: Node) -> int:
    """The memory that a node takes, in plain nodes."""
    return 1 + node.size // 64 if node.is_constant else 1


def content(param: Any) -> bytes:
    if isinstance(param, np.ndarray):
        data = repr(param.tolist()).encode() if param.dtype == object else param.tobytes()
        return repr((param.shape, param.dtype.str)).encode() + data
    if isinstance(param, tuple):
        return b"(" + b",".join(content(each) for each in param) + b")"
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
    if type(value) in (float, int, np.float64):
        # By its text, since -0.0 equals 0.0 and NaN nothing.
        kind: Any = type(value)
        return _number(kind, float.hex(value) if isinstance(value, float) else value)
    if isinstance(formula := getattr(value, "formula", None), Node):
        params = {"value": value, "formula": formula.key}
        return Node(_FOLDED_FORMULA, (), params, value.shape, value.dtype)
    # Python numbers stay as they are, because numpy promotes them differently from arrays.
    if not isinstance(value, int | float | complex | np.generic):
        value = np.array(value)
        value = value[()] if value.ndim == 0 and value.dtype != object else value
    return Node(CONSTANT, (), {"value": value}, np.shape(value), np.asarray(value).dtype)


@functools.lru_cache(maxsize=4096)
def _number(kind: type, spelled: str | int) -> Node:
    value = kind(float.fromhex(spelled)) if isinstance(spelled, str) else spelled
    return Node(CONSTANT, (), {"value": value}, (), np.asarray(value).dtype)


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
    return any(node.is_opaque for node in ordered(each for each in roots if not each.is_lasting))


def rewrite(roots: Sequence[Node], rule: Callable[[Node], Node]) -> list[Node]:
    """Apply `rule` from the leaves up, to each node after its arguments were rewritten."""
    done: dict[bytes, Node] = {}
    for node in ordered(roots):
        done[node.key] = rule(with_args(node, done))
    return [done[root.key] for root in roots]


def substitute(roots: Sequence[Node], replacements: Mapping[Node, Node]) -> list[Node]:
    """Replace nodes, all at once, by others of the same shape."""

    def replaced() -> list[Node]:
        done: dict[bytes, Node] = {}
        for node in ordered(roots):
            done[node.key] = replacements.get(node) or with_args(node, done)
        return [done[root.key] for root in roots]

    involved = [*roots, *replacements, *replacements.values()]
    return list(remembered((substitute, len(roots)), involved, replaced))


def with_args(node: Node, done: Mapping[bytes, Node]) -> Node:
    args = tuple(done[arg.key] for arg in node.args)
    return node if args == node.args else Node(node.op, args, node.params, node.shape, node.dtype)


def evaluate(roots: Sequence[Node], values: Mapping[Node, Array]) -> list[Array]:
    """Compute `roots` node by node from the given nodes' values. Runs use generated code."""
    known = {node.key: each for node, each in values.items()}
    with np.errstate(all="ignore"):
        for node, args, spent in _schedule(roots, values):
            if node.op is LEAF:
                raise KeyError(node)
            known[node.key] = node.op.function(*[known[key] for key in args], **node.params)
            for key in spent:
                del known[key]
    return [known[root.key] for root in roots]


def _schedule(
    roots: Sequence[Node], given: Collection[Node]
) -> list[tuple[Node, list[bytes], set[bytes]]]:
    """The nodes to compute, with their arguments' keys and those that they read last."""

    def listed() -> list[tuple[Node, list[bytes], set[bytes]]]:
        steps, needed = [], {root.key for root in roots}
        for node in reversed(ordered(roots, stop=given)):
            if node not in given:
                args = [arg.key for arg in node.args]
                steps.append((node, args, set(args) - needed))
                needed.update(args)
        return steps[::-1]

    return remembered((_schedule, len(roots)), [*roots, *given], listed)


def cost(roots: Iterable[Node]) -> float:
    """Rough nanoseconds for one draw, counted from the graph so that no clock is involved."""

    def counted() -> float:
        return sum(
            node.op.cost * max([node.size, *(arg.size for arg in node.args if not arg.is_constant)])
            for node in ordered(listed)
        )

    listed = list(roots)
    return remembered(cost, listed, counted)
