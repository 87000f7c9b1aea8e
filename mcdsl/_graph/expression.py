"""A graph as a function again, named by the numpy expression that it stands for."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mcdsl._graph.backends.numpy_code import index_text
from mcdsl._graph.node import Node, evaluate, ordered, substitute
from mcdsl._graph.tracing.traced import Traced
from mcdsl._values import spell

_LONGEST = 400
_ATOM = 9
_INFIX = {
    "less": ("<", 1),
    "less_equal": ("<=", 1),
    "equal": ("==", 1),
    "not_equal": ("!=", 1),
    "greater": (">", 1),
    "greater_equal": (">=", 1),
    "bitwise_or": ("|", 2),
    "bitwise_and": ("&", 3),
    "add": ("+", 4),
    "subtract": ("-", 4),
    "multiply": ("*", 5),
    "divide": ("/", 5),
    "matmul": ("@", 5),
    "power": ("**", 7),
}
_SPELLED = {"cummax": "maximum.accumulate", "cummin": "minimum.accumulate"}


class GraphFunction:
    """`node` as a function of the draw, whose inputs are `leaves`, taken by `names` if given."""

    def __init__(self, node: Node, leaves: Sequence[Node], names: Sequence[str] | None) -> None:
        self._node, self._leaves, self._names = node, tuple(leaves), names
        parameters = ", ".join(leaf.params["name"] for leaf in leaves)
        self.__name__ = f"lambda {parameters}: {expression_text(node)}"

    def __call__(self, /, *args: Any, **named: Any) -> Any:
        given = dict(
            zip(self._leaves, args or [named[name] for name in self._names or ()], strict=True)
        )
        if all(isinstance(each, Traced) for each in given.values()):
            return Traced(
                substitute([self._node], {leaf: each.node for leaf, each in given.items()})[0]
            )
        return evaluate([self._node], {leaf: np.asarray(each) for leaf, each in given.items()})[0]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, GraphFunction) and other._node == self._node

    def __hash__(self) -> int:
        return hash(self._node)


def expression_text(root: Node) -> str:
    """Numpy code for `root`. Large constants and very long parts are abbreviated."""
    texts: dict[Node, tuple[str, int]] = {}
    for node in ordered([root]):
        text, binding = _text(node, [texts[arg] for arg in node.args])
        texts[node] = (text, binding) if len(text) <= _LONGEST else ("...", _ATOM)
    return texts[root][0]


def _text(node: Node, args: list[tuple[str, int]]) -> tuple[str, int]:
    """The node's text, and how tightly that binds."""
    name = node.op.name

    def operand(place: int, least: int) -> str:
        text, binding = args[place]
        return text if binding >= least else f"({text})"

    if name == "leaf":
        return node.params["name"], _ATOM
    if node.is_constant:
        text = spell(node.value) if node.size <= 8 else f"<{node.size:,} values>"
        return (
            (f"np.array({text})", _ATOM)
            if node.shape
            else (text, 6 if text.startswith("-") else _ATOM)
        )
    if name in _INFIX:
        symbol, binding = _INFIX[name]
        return (
            f"{operand(0, binding + (binding in (1, 7)))} {symbol} {operand(1, binding + 1)}",
            binding,
        )
    if name == "negative":
        return f"-{operand(0, 7)}", 6
    if name == "index":
        return f"{operand(0, _ATOM)}[{index_text(node.params['key'], spell)}]", _ATOM
    if name == "astype":
        return f"{operand(0, _ATOM)}.astype({node.params['dtype']!r})", _ATOM
    if name == "reshape":
        return f"{operand(0, _ATOM)}.reshape({', '.join(map(str, (-1, *node.shape)))})", _ATOM
    listed = ", ".join(text for text, _ in args)
    if loop := node.op.loop:
        names = ", ".join(each.params["name"] for each in (*loop.states, *loop.items))
        step = ", ".join(map(expression_text, loop.nexts))
        return f"time_loop(lambda {names}: ({step},), {listed})", _ATOM
    if name == "lookup":
        return f"{operand(1, _ATOM)}[{args[0][0]}]", _ATOM
    listed = f"[{listed}]" if name in ("stack", "concatenate") else listed
    options = "".join(f", {key}={spell(value)}" for key, value in node.params.items())
    module = "np." if name in _SPELLED or hasattr(np, name) else ""
    return f"{module}{_SPELLED.get(name, name)}({listed}{options})", _ATOM
