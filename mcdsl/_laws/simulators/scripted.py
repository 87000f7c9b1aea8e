"""A generator that draws nothing: it asks for standard draws, and applies formulas to them."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.random import SFC64, Generator

from mcdsl._graph.parameters import plain
from mcdsl._graph.tracing.one_draw.branches import current_way
from mcdsl._graph.tracing.one_draw.value import One, holds_draws
from mcdsl._graph.tracing.state import StandIn, UntraceableError
from mcdsl._graph.tracing.transposed import Transposed, turned
from mcdsl._laws.dependent.quantiles import required
from mcdsl._laws.simulators.methods import METHODS, NUMBERS, RULES, Method, NoFormulaError
from mcdsl._laws.simulators.standards import GAMMA, NORMAL, UNIFORM, Standard
from mcdsl._types import Function, Shape

Supplier = Callable[[Standard, Shape, Sequence[Any]], Any]
"""Gives fresh values of a standard law, in a shape and with parameters."""

_NEVER_NEGATIVE = frozenset({"sqrt", "exp", "absolute", "square"})
# Nothing that is drawn from these is ever used. Seeding new ones would be slow.
_UNUSED_BITS = SFC64(0)


class Scripted(Generator):
    """Works on numbers and on stand-ins, whichever `supply` gives.

    One that `is_replay` repeats calls that a trace has checked, and is made for each outcome.
    """

    def __init__(self, supply: Supplier, label: str, is_replay: bool = False) -> None:
        super().__init__(_UNUSED_BITS if is_replay else SFC64(0))
        self._supply, self._label, self._is_replay = supply, label, is_replay

    def require_untouched(self) -> None:
        """Whatever got past the formulas has moved the real stream."""
        if Generator.bit_generator.__get__(self).random_raw() != SFC64(0).random_raw():
            raise UntraceableError("it reaches the generator's own bits")

    def _apply(self, method: Method, *args: Any, **options: Any) -> Any:
        try:
            is_one_number = len(args) <= len(method.parameters) and not options
            if self._is_replay and is_one_number and NUMBERS.issuperset(map(type, args)):
                return _as_numpy_gives(method.formula(self._one, *args))
            given, size = method.arguments(args, options)
            own = {n: _operand(e) for n, e in given.items() if n in method.parameters}
            self._check(method.name, given | own)
            shapes = [_shape(each) for each in own.values()]
            shape = np.broadcast_shapes(*shapes) if size is None else _size(size)
            if np.broadcast_shapes(shape, *shapes) != shape:
                raise NoFormulaError
            own = {name: self._required(each, method.name, name) for name, each in own.items()}
            result = method.formula(lambda law, *p: self._supply(law, shape, p), **(given | own))
        except NoFormulaError:
            raise UntraceableError(f"this form of rng.{method.name} is not traced") from None
        return result if shape else _as_numpy_gives(result)

    def _one(self, standard: Standard, *parameters: Any) -> Any:
        return self._supply(standard, (), parameters)

    def _check(self, name: str, given: dict[str, Any]) -> None:
        """Raise what numpy would, since no probe may reach this call."""
        if not (self._is_replay or any(isinstance(each, StandIn) for each in given.values())):
            getattr(Generator(_UNUSED_BITS), name)(
                **{key: plain(each) for key, each in given.items()}
            )

    def _required(self, value: Any, method: str, name: str) -> Any:
        if name not in RULES or not isinstance(value, StandIn):
            return value
        batch: Any = getattr(value, "batch", value.T if type(value) is Transposed else value)
        if name in ("scale", "sigma") and batch.node.op.name in _NEVER_NEGATIVE:
            return value
        label = f"{self._label}: {name} of rng.{method}"
        value = _where_reached(value) if type(value) is One else value
        return value_by_value(lambda each: required(each, RULES[name], label), value)

    def choice(
        self,
        a: Any,
        size: Any = None,
        replace: bool = True,
        p: Any = None,
        axis: int = 0,
        shuffle: bool = True,
    ) -> Any:
        table, p = _table(a, "choice"), _operand(p)
        shape = () if size is None else _size(size)
        self._check("choice", {"a": table, "p": p, "axis": axis})
        if not replace:
            if p is not None or len(shape) != 1 or shape[0] > len(table) or not shuffle:
                raise UntraceableError("this form of rng.choice is not traced")
            return self.permutation(table)[: shape[0]]
        if p is None:
            return _looked_up(table, self.integers(len(table), size=size))
        if _shape(p) != table.shape:
            raise UntraceableError("this form of rng.choice is not traced")
        edges = np.cumsum(p)

        def places(level: Any) -> Any:
            if isinstance(edges, StandIn):
                return (edges[:-1] <= np.expand_dims(level * edges[-1], -1)).sum(axis=-1)
            return np.searchsorted(edges[:-1] / edges[-1], level, side="right")

        level = self._supply(UNIFORM, shape, ())
        is_turned = type(level) is Transposed
        return _looked_up(table, places(level.T).T if is_turned else places(level))

    def permutation(self, x: Any, axis: int = 0) -> Any:
        table = _table(x, "permutation")
        return _looked_up(table, np.argsort(self._supply(UNIFORM, table.shape, ())))

    def multivariate_normal(
        self, mean: Any, cov: Any, size: Any = None, *rules: Any, **options: Any
    ) -> Any:
        mean, cov = _operand(mean), np.asarray(cov, float)
        Generator(_UNUSED_BITS).multivariate_normal(
            np.zeros(len(mean)), cov, None, *rules, **options
        )
        vectors, variances, _ = np.linalg.svd(cov)
        shape = (*(() if size is None else _size(size)), len(cov))
        return mean + self._supply(NORMAL, shape, ()) @ (vectors * np.sqrt(variances)).T

    def dirichlet(self, alpha: Any, size: Any = None) -> Any:
        alpha = np.asarray(alpha, float)
        self._check("dirichlet", {"alpha": alpha})
        if alpha.max() < 0.1:
            raise UntraceableError("rng.dirichlet is not traced where every alpha is tiny")
        parts = self._supply(GAMMA, (*(() if size is None else _size(size)), len(alpha)), [alpha])
        return parts / parts.sum(axis=-1, keepdims=True)


def value_by_value(function: Function, *operands: Any) -> Any:
    """`function` of batches, for operands in any of the ways in which a trace holds them."""
    kinds = set(map(type, operands))
    if One in kinds:
        return One.elementwise(function, *operands)
    return function(*map(turned, operands)).T if Transposed in kinds else function(*operands)


def _as_numpy_gives(number: Any) -> Any:
    return number.item() if isinstance(number, np.ndarray | np.floating) else number


def _where_reached(value: One) -> Any:
    """A valid parameter for the draws that take another way, on which a graph computes it too."""
    reached = current_way().reached()
    return value if reached is None else np.where(One(reached), value, 1)


def _operand(given: Any) -> Any:
    if holds_draws(given):
        return One.of(given)
    is_sequence = isinstance(given, list | tuple | range) or hasattr(type(given), "to_numpy")
    return np.asarray(given) if is_sequence else given


def _shape(operand: Any) -> Shape:
    return getattr(operand, "shape", ())


def _size(size: Any) -> Shape:
    if any(isinstance(each, StandIn) for each in (size if type(size) in (tuple, list) else [size])):
        raise UntraceableError("it draws a random number of values")
    return tuple(map(operator.index, size if np.ndim(size) else [size]))


def _table(given: Any, method: str) -> Any:
    table = np.asarray(given)
    table = table if table.ndim else np.arange(operator.index(given))
    if table.ndim != 1 or table.dtype.kind not in "biuf":
        raise UntraceableError(f"rng.{method} is traced only among numbers")
    return table


def _looked_up(table: Any, places: Any) -> Any:
    if not isinstance(places, StandIn):
        return table[places]
    if table.dtype == np.int64 and (table == np.arange(len(table))).all():
        return places
    return value_by_value(lambda each: np.clip(each, 0, len(table) - 1).look_up(table), places)


def _scripted(method: Method) -> Function:
    return lambda rng, *args, **options: rng._apply(method, *args, **options)


def _untraced(name: str, rng: Scripted) -> Any:
    raise UntraceableError(f"rng.{name} is not traced")


for _method in METHODS:
    setattr(Scripted, _method.name, _scripted(_method))
for _name in dir(Generator):
    if _name not in vars(Scripted) and (_name[0] != "_" or _name == "__reduce_ex__"):
        setattr(Scripted, _name, property(functools.partial(_untraced, _name)))
