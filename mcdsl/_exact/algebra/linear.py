"""Long linear forms of standard normals, worked out in numpy."""

import collections
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from mcdsl._graph.kinds import REARRANGING, is_linear
from mcdsl._graph.node import Node, constant, evaluate, ordered, rewrite
from mcdsl._graph.ops import apply, as_float, make
from mcdsl._types import Array

_LONG_SUM = 16
_MULTIPLYING = ("full", "power", "multiply", "divide", "sqrt", "square", "cumprod", *REARRANGING)


def sources(node: Node) -> tuple[Array, Array]:
    """For each value of a node that only rearranges: which argument it is from, and from where."""
    starts = np.cumsum([0, *(arg.size for arg in node.args)])
    numbered = [
        np.arange(start, start + arg.size).reshape(1, *arg.shape)
        for start, arg in zip(starts, node.args, strict=False)
    ]
    numbers = node.op.function(*numbered, **node.params).ravel()
    which = np.searchsorted(starts, numbers, side="right") - 1
    return which, numbers - starts[which]


def starts_of(leaves: Iterable[Node]) -> dict[Node, int]:
    """Where each leaf's values begin when all are laid side by side."""
    leaves = list(leaves)
    starts = itertools.accumulate((each.size for each in leaves), initial=0)
    return dict(zip(leaves, starts, strict=False))


def long_sums(order: Sequence[Node]) -> dict[Node, list[Node]]:
    """The terms of each long chain a + b + c + …, whose partial sums nothing else reads."""
    readers = collections.Counter(arg for node in order for arg in node.args)
    terms: dict[Node, list[Node]] = {}
    for node in order:
        if node.op.name == "add" and node.dtype == np.float64:
            first, rest = (
                terms.pop(a) if a in terms and readers[a] == 1 else [a] for a in node.args
            )
            first += rest
            terms[node] = first
    return {node: each for node, each in terms.items() if len(each) >= _LONG_SUM}


class LinearForms:
    """Which nodes are affine in the given leaves, and with what weights."""

    def __init__(self, root: Node, leaves: Iterable[Node]) -> None:
        self.starts = starts_of(leaves)
        self.width = sum(each.size for each in self.starts)
        self.affine: set[Node] = set()
        self.fixed: set[Node] = set()
        self._seen: set[Node] = set()
        self._offsets: dict[Node, Array] = {}
        self.read(root)

    def read(self, root: Node) -> None:
        for node in ordered([root], stop=self._seen):
            self._seen.add(node)
            is_full = node.op.name == "full"
            if node.is_constant or is_full or (node.args and self.fixed.issuperset(node.args)):
                self.fixed.add(node)
            elif node in self.starts or (node.dtype == np.float64 and self._keeps_affine(node)):
                self.affine.add(node)

    def _keeps_affine(self, node: Node) -> bool:
        is_known = all(arg in self.affine or arg in self.fixed for arg in node.args)
        return is_known and is_linear(node, [arg in self.affine for arg in node.args])

    def offset(self, node: Node) -> Array:
        """The values of an affine or fixed node where all the leaves are zero."""
        if node not in self._offsets:
            order = ordered([node])
            zeros = {e: np.zeros((1, *e.shape), e.dtype) for e in order if e.op.name == "leaf"}
            (value,) = evaluate([node], zeros)
            self._offsets[node] = np.asarray(value) if node.is_constant else value[0]
        return self._offsets[node]

    def weights(self, node: Node, places: Array) -> Array:
        """One row for each of the node's values at `places`, by a sweep back to the leaves."""
        count = len(places)
        seed = np.zeros((count, node.size))
        seed[np.arange(count), places] = 1
        pending = {node: seed.reshape(count, *node.shape)}
        result = np.zeros((count, self.width))
        for each in reversed(ordered([node], stop=self.fixed)):
            if each not in pending:
                continue
            weight = pending.pop(each)
            if each in self.starts:
                result[:, self.starts[each] :][:, : each.size] = weight.reshape(count, -1)
            for place, arg in enumerate(each.args):
                if arg in self.affine:
                    part = self._pulled_back(each, place, weight)
                    pending[arg] = pending[arg] + part if arg in pending else part
        return result

    def _pulled_back(self, node: Node, place: int, weight: Array) -> Any:
        name, arg, count = node.op.name, node.args[place], len(weight)
        if name in REARRANGING:
            which, where = sources(node)
            taken, part = which == place, np.zeros((count, arg.size))
            if len(np.unique(where[taken])) == taken.sum():
                part[:, where[taken]] = weight.reshape(count, -1)[:, taken]
            else:
                np.add.at(part.T, where[taken], weight.reshape(count, -1)[:, taken].T)
            return part.reshape(count, *arg.shape)
        if name == "matmul":
            return _times_transposed(weight, node.args[1].value)
        if name == "cumsum":
            axis = node.params["axis"]
            return np.flip(np.cumsum(np.flip(weight, axis), axis), axis)
        if name in ("sum", "mean"):
            weight = np.expand_dims(weight, node.params["axis"])
            weight = weight * (node.size / arg.size) if name == "mean" else weight
            return np.broadcast_to(weight, (count, *arg.shape))
        if name == "multiply":
            weight = weight * self.offset(node.args[1 - place])
        elif name == "divide":
            weight = weight / self.offset(node.args[1])
        elif name == "negative" or (name == "subtract" and place):
            weight = -weight
        spread = tuple(a + 1 for a, n in enumerate(arg.shape) if n != node.shape[a])
        return weight.sum(axis=spread, keepdims=True) if spread else weight


def _times_transposed(weight: Array, matrix: Array) -> Any:
    """`weight @ matrix.T`, in a way whose bits do not depend on BLAS's number of threads."""
    if matrix.ndim == 1:
        return weight[..., None] * matrix
    flat = weight.reshape(-1, matrix.shape[1])
    if flat.size * len(matrix) < 1e7 or len(matrix) < 16:
        return np.einsum("...j,ij->...i", weight, matrix)
    if np.count_nonzero(flat) > 16 * len(flat):
        from threadpoolctl import threadpool_limits

        with threadpool_limits(1):
            return weight @ matrix.T
    result = np.zeros((len(flat), len(matrix)))
    for row, each in zip(result, flat, strict=True):
        used = np.flatnonzero(each)
        if len(used):
            row[:] = (matrix[:, used] * each[used]).sum(axis=1)
    return result.reshape(*weight.shape[:-1], len(matrix))


class Logarithms:
    """The logarithms of nodes that are built from exponentials and positive numbers."""

    def __init__(self) -> None:
        self._known: dict[Node, Node | None] = {}

    def of(self, node: Node) -> Node | None:
        for each in ordered([node], stop=self._known):
            if each not in self._known and not each.is_constant:
                self._known[each] = _logarithm(each, self._of_argument)
        return self._of_argument(node)

    def _of_argument(self, node: Node) -> Node | None:
        if not node.is_constant:
            return self._known[node]
        positive = node.dtype.kind in "if" and np.all(np.asarray(node.value) > 0)
        return constant(np.log(node.value * 1.0)) if positive else None


def with_logarithms_taken(root: Node) -> Node:
    """`root` with logarithms and products of exponentials turned into sums of their exponents."""
    logarithms = Logarithms()

    def rule(node: Node) -> Node:
        name = node.op.name
        if name == "log" and node.args[0].shape:
            return logarithms.of(node.args[0]) or node
        if name in ("prod", "cumprod") and (taken := logarithms.of(node.args[0])) is not None:
            summed = _summed("sum" if name == "prod" else "cumsum", taken, node.params["axis"])
            return apply(np.exp, summed)
        return _summed(name, node.args[0], node.params["axis"]) if name in ("sum", "mean") else node

    if not any(each.op.name in ("log", "prod", "cumprod") for each in ordered([root])):
        return root
    return rewrite([root], rule)[0]


def _summed(name: str, node: Node, axis: Any) -> Node:
    """A sum or a mean, with an added number kept outside, where it stays exact."""
    if name != "cumsum" and node.op.name == "add" and node.dtype == np.float64:
        for number, rest in (node.args, node.args[::-1]):
            if number.is_constant and not number.shape and rest.dtype == np.float64:
                inner = _summed(name, rest, axis)
                if name == "mean":
                    return apply(np.add, inner, number)
                count = constant(float(rest.size // inner.size))
                return apply(
                    np.add,
                    inner,
                    apply(np.multiply, make("full", inner, number, shape=inner.shape), count),
                )
    return make(name, node, axis=axis)


def _logarithm(node: Node, of: Callable[[Node], Node | None]) -> Node | None:
    name = node.op.name
    if name == "exp" and node.dtype == np.float64:
        return as_float(node.args[0])
    if name not in _MULTIPLYING or node.dtype.kind not in "if":
        return None
    logs: list[Any] = [of(arg) for arg in node.args]
    if name == "full":
        return logs[1] and make("full", node.args[0], logs[1], **node.params)
    if name == "power" and logs[0] is not None:
        return apply(np.multiply, logs[0], node.args[1])
    if None in logs:
        return None
    if name in ("multiply", "divide"):
        return apply(np.add if name == "multiply" else np.subtract, *logs)
    if name in ("sqrt", "square"):
        return apply(np.multiply, logs[0], constant(0.5 if name == "sqrt" else 2.0))
    if name == "cumprod":
        return make("cumsum", *logs, **node.params)
    return make(node.op, *logs, **node.params)
