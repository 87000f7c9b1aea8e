"""A user's function of a generator, and reading what it returns."""

import contextlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from attrs import evolve, frozen
from numpy.random import Generator

from mcdsl._errors import FunctionError, McdslError
from mcdsl._graph.parameters import plain
from mcdsl._graph.tracing.bound import BoundFunction
from mcdsl._graph.tracing.error_modes import failure, for_users_code
from mcdsl._graph.tracing.opaque import as_array, kept, split
from mcdsl._graph.tracing.parameters import Parameters
from mcdsl._laws.simulators.methods import NUMBERS
from mcdsl._types import Array, Function
from mcdsl._values import Filled, is_sympy, spell

Outputs = tuple[tuple[Any, ...] | None, list[Array]]
"""The names, if any, and each output with the outcomes along its first axis."""


@frozen(eq=False)
class Simulator:
    """`function(rng)` gives one outcome, or `function(rng, n)` gives n.

    Attributes:
        values: its bound arguments.
        count: the name of the argument `n`, if it has one.
    """

    function: Function
    values: Mapping[str, Any]
    count: str | None
    label: str

    @classmethod
    def of(cls, given: Any, label: str) -> "Simulator":
        parameters = Parameters.of(given)
        if parameters.objection(1) and parameters.objection(2):
            advice = parameters.advice(2 if parameters.count > 1 else 1)
            raise FunctionError(
                f"{label}: write f(rng) to give one outcome, or f(rng, n) to give n of them, where "
                f"rng is a numpy Generator.{advice}"
            )
        count = parameters.required[1] if parameters.count == 2 else None
        if not isinstance(given, BoundFunction):
            return cls(given, {}, count, label)
        if any(map(is_sympy, given.values.values())):
            given()
        return cls(given.function, given.values, count, label)

    def with_numbers(self) -> "Simulator":
        """Without the formulas that bound values may hold."""
        return evolve(self, values={name: plain(each) for name, each in self.values.items()})

    def call(self, rng: Generator, n: int | None = None) -> Any:
        if self.count is None:
            return self.function(rng, **self.values)
        if not self.values:
            return self.function(rng, n)
        return self.function(rng, **{self.count: n}, **self.values)

    def one_by_one(self, generators: Iterable[Generator]) -> Outputs:
        """One outcome from each generator."""
        if self.count is not None:
            batches = [self.batch(rng, 1) for rng in generators]
            self._require_alike({(names, len(parts)) for names, parts in batches})
            columns = zip(*(parts for _, parts in batches), strict=True)
            return batches[0][0], [self._stacked([e[0] for e in each]) for each in columns]
        function = Filled(self.function, **self.values) if self.values else self.function
        with self._running():
            results = [e if type(e) in NUMBERS else kept(e) for e in map(function, generators)]
        kinds = set(map(type, results))
        if not kinds & {dict, tuple}:
            return None, [self._stacked(results)]
        self._require_alike(kinds)
        if kinds == {tuple}:
            self._require_alike(set(map(len, results)))
            return None, [self._stacked(each) for each in zip(*results, strict=True)]
        self._require_alike(set(map(frozenset, results)))
        names = tuple(results[0])
        return names, [self._stacked([each[name] for each in results]) for name in names]

    def batch(self, rng: Generator, n: int) -> Outputs:
        with self._running():
            names, parts = split(self.call(rng, n), n)
            arrays = [self._numbers(as_array(part)) for part in parts]
        if any(array.ndim for array in arrays):
            arrays = [array if array.ndim else np.full(n, array) for array in arrays]
        for array in arrays:
            if array.shape[:1] != (n,):
                advice = f"If {self.count} is a parameter, use pipeline.bind({self.count}=...)."
                if n % 2 and array.shape[:1] == (n - 1,):
                    advice += " If it mirrors half of its draws, leave that to Antithetic()."
                raise FunctionError(
                    f"{self.label} returned shape {array.shape} for {self.count}={n}. With two "
                    f"arguments it must give {self.count} independent outcomes along the first "
                    f"axis. {advice}"
                )
        return names, arrays

    @contextlib.contextmanager
    def _running(self) -> Iterator[None]:
        try:
            with for_users_code():
                yield
        except McdslError:
            raise
        except Exception as error:
            raise failure(self.label, error) from error

    def _stacked(self, results: Sequence[Any]) -> Array:
        try:
            array = as_array(results)
        except ValueError:
            raise self.unalike() from None
        return self._numbers(array)

    def _numbers(self, array: Array) -> Array:
        if array.dtype.kind in "biuf":
            return array
        if array.dtype.kind == "c":
            raise FunctionError(
                f"{self.label} gives complex values. Return .real and .imag as two outputs."
            )
        odd = next((e for e in array.flat if not isinstance(e, int | float | np.number)), array)
        advice = "Is a `return` missing?" if odd is None else "Return numbers or booleans."
        raise FunctionError(f"{self.label} returned {spell(odd)}. {advice}")

    def _require_alike(self, forms: set[Any]) -> None:
        if len(forms) > 1:
            raise self.unalike()

    def unalike(self) -> FunctionError:
        return FunctionError(
            f"{self.label} must return the same outputs, of the same shapes, for every outcome. "
            "Reduce a list of varying length to numbers, such as its sum and its length."
        )
