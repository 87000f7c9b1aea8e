"""Reading each value of a node as a sum of terms in scalar variables."""

import functools
import math
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from mcdsl._exact.algebra.elementwise import apply
from mcdsl._exact.algebra.feasibility import require_readable
from mcdsl._exact.algebra.functions import Algebra
from mcdsl._exact.algebra.linear import (
    LinearForms,
    long_sums,
    sources,
    starts_of,
    with_logarithms_taken,
)
from mcdsl._exact.algebra.statistics import Statistics
from mcdsl._exact.algebra.terms import NOTHING, Sum, added
from mcdsl._exact.algebra.variables import Draws, Gaussian, Variable, unique
from mcdsl._exact.errors import OutOfReachError
from mcdsl._exact.numbers.reals import HALF, ONE, Real
from mcdsl._exact.numbers.recognise import exact, exact_sum
from mcdsl._exact.quantity import (
    TYPICAL_PROBES,
    Quantity,
    has_independent_coordinates,
    marginals,
)
from mcdsl._graph.kinds import MIXING, REARRANGING
from mcdsl._graph.node import Node, evaluate, ordered
from mcdsl._graph.ops import flat, make
from mcdsl._types import Array

Place: TypeAlias = tuple[Node, int]
"""One value of a node, counted through its flattened shape."""

_FOLDS = {
    **dict.fromkeys(("prod", "cumprod"), np.multiply),
    **dict.fromkeys(("max", "cummax"), np.maximum),
    **dict.fromkeys(("min", "cummin"), np.minimum),
    "any": np.logical_or,
    "all": np.logical_and,
}
_ALONG_AXES = (*_FOLDS, "sum", "mean", "cumsum", "sort", "median")

_ROWS_AT_ONCE = 64
_WEIGHTS_IN_A_STEP = 2000


class Expansion:
    """Leaves that have no law in the quantity are held fixed, and end up inside the coefficients.

    With `merge`, a sum or a maximum whose law is known becomes one variable. That fails later
    if the function also uses its parts, and the caller then tries without.
    """

    def __init__(
        self, quantity: Quantity, algebra: Algebra, merge: bool, positive: Sequence[Node] = ()
    ) -> None:
        self.quantity, self.algebra = quantity, algebra
        self.statistics = Statistics() if merge else None
        self.root = with_logarithms_taken(quantity.node)
        normals = [each for each, law in quantity.laws.items() if law is None]
        self.forms = LinearForms(self.root, normals)
        self._noise_starts = starts_of(dict.fromkeys([*normals, *quantity.laws]))
        self.random: set[Node] = set()
        self.positive = set(positive)
        order = ordered([self.root])
        for node in order:
            if node not in self.forms.fixed and (
                node in quantity.laws or not self.random.isdisjoint(node.args)
            ):
                self.random.add(node)
            elif _keeps_positive(node, self.positive):
                self.positive.add(node)
        require_readable([node for node in order if node in self.random], quantity.dimensions)
        self._summands = long_sums(order)
        self._sums: dict[Place, Sum] = {}
        self._gaussians: dict[Any, Gaussian] = {}
        self._rows: dict[Place, Array] = {}
        self._rows_asked: dict[Node, int] = {}
        self._sources = functools.cache(sources)
        self._numbering = functools.cache(_numbering)
        self._marginals = functools.cache(lambda each: marginals(quantity.laws[each], each.size))

    def sums(self) -> list[Sum]:
        self.algebra.budget.spend(self.root.size)
        return [self.at((self.root, place)) for place in range(self.root.size)]

    def at(self, wanted: Place) -> Sum:
        stack: list[tuple[Place, list[Place] | None]] = [(wanted, None)]
        while stack:
            place, needs = stack.pop()
            if needs is not None:
                self._sums[place] = self._value(*place, [self._sums[each] for each in needs])
            elif place not in self._sums:
                needs = self._needs(*place)
                self.algebra.budget.spend(1 + len(needs) / 4)
                stack.append((place, needs))
                stack.extend((each, None) for each in reversed(needs))
        return self._sums[wanted]

    def _is_long_form(self, node: Node) -> bool:
        return node.op.name in MIXING and node in self.forms.affine

    def _needs(self, node: Node, place: int) -> list[Place]:
        name = node.op.name
        if node not in self.random or self._is_long_form(node) or not node.args:
            return []
        first = node.args[0]
        if name in REARRANGING:
            which, where = self._sources(node)
            return [(node.args[which[place]], int(where[place]))]
        if node in self._summands:
            return [self._broadcast(each, node, place) for each in self._summands[node]]
        if name == "lookup":
            return [(first, place // (node.size // first.size))]
        if name == "interp":
            return [(first, place)]
        if name == "matmul":
            row, column = divmod(place, node.args[1].size // first.shape[-1])
            used = np.flatnonzero(node.args[1].value.reshape(first.shape[-1], -1)[:, column])
            return [(first, row * first.shape[-1] + int(each)) for each in used]
        if name not in _ALONG_AXES:
            args = [arg for arg in node.args if not _is_no_bound(name, arg)]
            return [self._broadcast(arg, node, place) for arg in args]
        axes = np.atleast_1d(node.params["axis"]) - 1
        if node.shape == first.shape:
            stride = math.prod(node.shape[axes[0] + 1 :])
            position = place // stride % node.shape[axes[0]]
            if name != "sort":
                return [(node, place - stride)] * bool(position) + [(first, place)]
            return [(first, place + (k - position) * stride) for k in range(node.shape[axes[0]])]
        numbers = np.moveaxis(
            np.arange(first.size).reshape(first.shape), axes, range(-len(axes), 0)
        )
        return [(first, int(each)) for each in numbers.reshape(node.size, -1)[place]]

    def _broadcast(self, arg: Node, node: Node, place: int) -> Place:
        return arg, int(self._numbering(arg.shape, node.shape)[place])

    def _value(self, node: Node, place: int, args: list[Sum]) -> Sum:
        name = node.op.name
        if node not in self.random:
            return Sum.of(self._held(node, place))
        if name == "leaf":
            return self._coordinate(node, place)
        if self._is_long_form(node):
            offset = exact_sum(self.forms.offset(node).flat[place])
            return self._gaussian(0, self._row(node, place)) + Sum.of(offset)
        if name in REARRANGING or (name in ("maximum", "minimum") and len(args) == 1):
            return args[0]
        if node in self._summands:
            return self._merged(added(args))
        if name == "matmul":
            matrix = node.args[1].value.reshape(node.args[0].shape[-1], -1)
            column = matrix[:, place % matrix.shape[1]]
            args = [arg.scaled(exact(w)) for arg, w in zip(args, column[column != 0], strict=True)]
        if name in MIXING:
            self.algebra.budget.spend(sum(len(arg.terms) for arg in args) / 8)
            summed = self._merged(added(args))
            return summed.scaled(ONE / len(args)) if name == "mean" else summed
        if name in ("sort", "median"):
            return self._ranked(node, place, args)
        function: Any = _FOLDS.get(name, node.op.function)
        if function in (np.maximum, np.minimum) and self.statistics is not None:
            extreme = self.statistics.ranked(args, len(args) if function is np.maximum else 1)
            if extreme is not None:
                return extreme
        if name in _FOLDS:
            if name in ("any", "all") and node.args[0].dtype != bool:
                raise OutOfReachError(f"no rule covers {name}() of numbers")
            fold = functools.partial(apply, self.algebra, node, place, function.__name__)
            return functools.reduce(lambda a, b: fold([a, b]), args)
        result = apply(self.algebra, node, place, name, args)
        return self._merged(result) if name in ("add", "subtract") else result

    def _held(self, node: Node, place: int) -> Real:
        if node.is_constant and not node.shape:
            return exact(node.value)
        if node in self.forms.fixed:
            if node.op.name == "multiply" and not node.shape:
                return self._held(node.args[0], 0) * self._held(node.args[1], 0)
            return exact(self.forms.offset(node).flat[place])
        if node.dtype.kind not in "biuf":
            raise OutOfReachError("it mixes the input with values that are not real numbers")
        one = make("index", flat(node), key=(slice(None), place)) if node.shape else node
        return Real("positive node" if node in self.positive else "node", one)

    def _coordinate(self, node: Node, place: int) -> Sum:
        law = self.quantity.laws[node]
        if law is None:
            return self._gaussian(self.forms.starts[node] + place, np.ones(1))
        start, is_alone = self._noise_starts[node], has_independent_coordinates(law)
        noise = 1 << (start + place) if is_alone else ((1 << node.size) - 1) << start
        marginal = self._marginals(node)[place]
        return Sum.of(Variable(marginal, noise, lambda d: d[node][:, place] * 1.0))

    def _row(self, node: Node, place: int) -> Array:
        if (node, place) not in self._rows:
            # Whoever has asked for a few rows will want the next ones too.
            asked = self._rows_asked[node] = self._rows_asked.get(node, 0) + 1
            places = np.arange(place, min(place + (_ROWS_AT_ONCE if asked > 2 else 1), node.size))
            rows = self.forms.weights(node, places)
            self._rows.update({(node, int(p)): row for p, row in zip(places, rows, strict=True)})
        return self._rows.pop((node, place))

    def _gaussian(self, start: int, weights: Array) -> Sum:
        self.algebra.budget.spend(len(weights) / _WEIGHTS_IN_A_STEP)
        used = np.flatnonzero(weights)
        if not np.isfinite(weights).all():
            raise OutOfReachError("a coefficient is not finite")
        if not len(used):
            return NOTHING
        start, weights, scale = start + int(used[0]), weights[used[0] : used[-1] + 1] + 0.0, ONE
        if len(weights) == 1:
            weights, scale = np.ones(1), exact_sum(weights[0])
        if not 1e-100 < np.abs(weights).max() < 1e100:
            raise OutOfReachError("a variance would overflow or underflow")
        key = (start, weights.tobytes())
        if key not in self._gaussians:
            self._gaussians[key] = Gaussian.of(start, np.frombuffer(key[1]))
        return Sum.of(self._gaussians[key]).scaled(scale)

    def _merged(self, x: Sum) -> Sum:
        """`x` with one variable in place of a linear form in several, where its law is known."""
        if len(x.varying) < 2:
            return x
        if x.slopes is None:
            return x if self.statistics is None else self.statistics.total(x)
        slopes: dict[Any, Real] = {v: c for v, c in x.slopes.items() if isinstance(v, Gaussian)}
        if len(slopes) < 2 or not all(c.known and not c.is_complex for c in slopes.values()):
            return x if self.statistics is None else self.statistics.total(x)
        weights, sizes = np.zeros((2, self.forms.width))
        for gaussian, slope in slopes.items():
            weights[gaussian.start : gaussian.stop] += gaussian.weights * slope.value
            sizes[gaussian.start : gaussian.stop] += np.abs(gaussian.weights * slope.value)
        weights[np.abs(weights) < 1e-15 * sizes] = 0
        rest = Sum({term: c for term, c in x.terms.items() if term.lone not in slopes})
        return self._gaussian(0, weights) + rest

    def _ranked(self, node: Node, place: int, args: list[Sum]) -> Sum:
        if node.op.name == "median":
            ranks = [(len(args) + 1) // 2, len(args) // 2 + 1]
        else:
            ranks = [int(np.unravel_index(place, node.shape)[node.params["axis"] - 1]) + 1] * 2
        found = [self.statistics.ranked(args, rank) if self.statistics else None for rank in ranks]
        if found[0] is None or found[1] is None:
            raise OutOfReachError(f"no rule covers this {node.op.name}")
        return (found[0] + found[1]).scaled(HALF)

    def require_faithful(self, sums: Sequence[Sum]) -> None:
        """Refuse sums that differ from the graph on the probes."""
        probes = self.quantity.probes
        flattened: dict[Any, Array] = {
            each: probe.reshape(len(probe), -1) for each, probe in probes.items()
        }
        normals = [flattened[each] for each in self.forms.starts]
        draws: Draws = {**flattened, None: np.hstack(normals) if normals else np.zeros(0)}
        (wanted,) = evaluate([self.quantity.node], probes)
        variables = unique(variable for each in sums for variable in each.variables)
        values: dict[Any, Any] = {variable: variable.read(draws) for variable in variables}
        for each, truth in zip(sums, wanted.reshape(len(wanted), -1).T * 1.0, strict=True):
            with np.errstate(all="ignore"):
                parts = [term.evaluate(values) * c.value for term, c in each.terms.items()]
                size = sum(map(np.abs, parts), np.abs(truth))
                slack = 1e-6 * (size + size[:TYPICAL_PROBES].max())
                close = np.abs(sum(parts) - truth) <= slack
            finite = np.isfinite(size)
            if not (finite[:TYPICAL_PROBES].all() and close[finite].all()):
                raise OutOfReachError(
                    "it is not finite, or not what its formula says, on some draws"
                )


def _is_no_bound(name: str, arg: Node) -> bool:
    """Whether this is the infinite end of the likes of `np.clip(x, 0, np.inf)`."""
    end = {"maximum": -math.inf, "minimum": math.inf}.get(name)
    return end is not None and arg.is_constant and bool(np.all(arg.value == end))


def _numbering(shape: tuple[int, ...], into: tuple[int, ...]) -> Array:
    return np.broadcast_to(np.arange(math.prod(shape)).reshape(shape), into).ravel()


def _keeps_positive(node: Node, positive: set[Node]) -> bool:
    name = node.op.name
    if node.is_constant:
        return node.dtype.kind in "iuf" and bool(np.all(np.asarray(node.value) > 0))
    if name in ("power", "sqrt"):
        return node.args[0] in positive
    keeping = ("add", "multiply", "divide", "square", "sum", "mean", "index", "reshape")
    return name == "exp" or (name in keeping and positive.issuperset(node.args))
