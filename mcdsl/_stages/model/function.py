"""The function in a model's node: from a batch of draws, through the gate, to their outputs."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from attrs import frozen

from mcdsl._errors import ArgumentError
from mcdsl._graph.costly import CostlyFunction, are_values_made_up
from mcdsl._graph.node import Node
from mcdsl._graph.ops import OPS
from mcdsl._run.calls.gate import Gate
from mcdsl._run.calls.results import Form, Result, orders_of
from mcdsl._stages.model.failures import Failures
from mcdsl._stages.model.repeats import Repeats
from mcdsl._types import Array

_GOLDEN = 0.6180339887498949
_SPREAD_ABOUT_AN_EXAMPLE = 1e-6


@frozen(eq=False, kw_only=True)
class Gated(CostlyFunction):
    """It gives an array for each part of the form, and then, if it skips, which calls failed.

    Attributes:
        names: those of the arguments, which are keywords if `by_name`.
        fallback: the value that `on_failure` gives, if it does.
    """

    function: Any
    gate: Gate
    names: tuple[str, ...]
    by_name: bool
    fallback: Result | None
    skips: bool
    failures: Failures
    repeats: Repeats
    reason = "it is costly"

    @property
    def label(self) -> str:
        return self.gate.label

    @property
    def form(self) -> Form:
        form = self.gate.form
        if self.fallback is None or all(np.isin(e, (0, 1)).all() for e in self.fallback.parts):
            return form
        return Form(form.names, form.shapes, (False,) * len(form.flags))

    def __call__(self, *arrays: Array) -> Any:
        if are_values_made_up():
            outputs, failed = self._made_up(arrays), np.arange(len(arrays[0])) % 5 == 4
        else:
            outputs, failed = self._real(arrays)
        outputs += [failed] * self.skips
        return outputs[0] if len(outputs) == 1 else tuple(outputs)

    def probes(self, draws: int) -> list[Array]:
        """Outputs to trace the later Maps on. The first is the example itself, if there is one."""
        example, outputs = self.gate.example, list[Array]()
        for place, shape in enumerate(self.form.shapes):
            wave = _wave(draws, shape, place)
            if example is None:
                outputs.append(0.5 + 0.4 * wave)
            elif example.parts[place].dtype == bool:
                outputs.append(wave > 0)
            else:
                wave[0] = 0
                outputs.append(example.parts[place] * (1 + _SPREAD_ABOUT_AN_EXAMPLE * wave))
        return self._typed(outputs)

    def _typed(self, outputs: Sequence[Array]) -> list[Array]:
        pairs = zip(outputs, self.form.flags, strict=True)
        return [each > 0 if flag else each.astype(float) for each, flag in pairs]

    def _real(self, arrays: Sequence[Array]) -> tuple[list[Array], Array]:
        orders = orders_of(arrays, self.names, self.by_name)
        if self.gate.is_calling:
            self.repeats.look_at(orders)
        outputs, failed = self.probes(len(orders)), np.zeros(len(orders), bool)
        for row, (order, result) in enumerate(zip(orders, self.gate.results(orders), strict=True)):
            if result is None:
                continue
            parts: Sequence[Array] = result.parts
            if result.failure:
                failed[row], parts = True, self._in_place_of_a_failure()
                if self.gate.is_calling:
                    self.failures.add(order, result)
            for output, part in zip(outputs, parts, strict=False):
                output[row] = part
        return outputs, failed

    def _in_place_of_a_failure(self) -> Sequence[Array]:
        """Nothing where the call is skipped, or where no call has shown the form yet."""
        fallback, form = self.fallback, self.form
        if fallback is None:
            return ()
        if fallback.names is None and fallback.form.shapes == ((),):
            return fallback.parts * len(form.shapes)
        names, parts = fallback.names, fallback.parts
        if names and form.names and {*names} == {*form.names}:
            names, parts = form.names, tuple(parts[names.index(name)] for name in form.names)
        if not form.holds(Result(names, parts)):
            raise ArgumentError(
                f"{self.label}: on_failure is {fallback.form}, and the model returns {form}. Give "
                "one number, or a value like the model's."
            )
        return parts

    def _made_up(self, arrays: Sequence[Array]) -> list[Array]:
        """Values of either sign and many sizes, which move a little with every input."""
        draws = len(arrays[0])
        numbers = [each.reshape(draws, -1) for each in arrays if each.dtype.kind in "biuf"]
        table = np.nan_to_num(np.arcsinh(np.hstack([np.zeros((draws, 1)), *numbers])))
        drift = np.tanh(table @ _wave(table.shape[1], (), 0) / 10)
        waves = [_wave(draws, shape, place) for place, shape in enumerate(self.form.shapes)]
        return self._typed([np.sinh((12 * wave**3 + wave).T + drift).T for wave in waves])


def failures_of(model: Node) -> Node:
    """Whether the call failed, for the node of a model that skips failures."""
    function: Any = model.op.function
    return Node(OPS["item"], [model], {"position": len(function.form.shapes)}, (), bool)


def _wave(draws: int, shape: tuple[int, ...], place: int) -> Array:
    """Fixed numbers that fill (-1, 1) evenly, in no pattern."""
    steps = np.arange(1, draws * math.prod(shape) + 1) + 1000 * place
    wave: Array = (2 * (steps**2 * _GOLDEN % 1) - 1).reshape(draws, *shape)
    return wave
