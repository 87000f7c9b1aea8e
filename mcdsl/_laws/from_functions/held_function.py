"""A user's function inside a law."""

from typing import Any

import numpy as np
from attrs import define

from mcdsl._errors import ArgumentError, FunctionError, McdslError, Note
from mcdsl._graph.node import ordered, substitute
from mcdsl._graph.tracing.capture import capture_literally
from mcdsl._graph.tracing.opaque import Call
from mcdsl._graph.tracing.traced import Traced
from mcdsl._laws.base import Law
from mcdsl._laws.inputs import Inputs
from mcdsl._types import Array, Shape
from mcdsl._values import is_sympy, spell


def require_function(given: Any, label: str) -> None:
    if not (callable(given) or is_sympy(given)) or isinstance(given, Law):
        raise ArgumentError(
            f"{label} must be a function or a sympy expression, not {spell(given)}."
        )


@define(eq=False)
class HeldFunction:
    """A function of the draws of `law`, checked like any other in a pipeline.

    Its values are never kept, so an edited global takes effect at once. Only the way to call it
    is remembered between blocks, and each run's questions about the law find that out afresh.
    """

    function: Any
    law: Law
    label: str
    _call: Call | None = None

    def _captured(self) -> tuple[Inputs, Any]:
        inputs = Inputs.of([self.law])
        values = capture_literally(self.function, inputs.draw, self.label)
        if values.names is not None or len({node.shape for node in values.nodes}) > 1:
            raise FunctionError(
                f"{self.label} must return one array, whose first axis counts draws."
            )
        function = self.function
        if is_sympy(function):
            from mcdsl._graph.tracing.from_sympy import numpy_function

            function = numpy_function(function, None, 1, self.label)
        called = [
            node.op.function.call  # type: ignore[attr-defined]
            for node in ordered(values.nodes)
            if node.is_opaque
        ]
        self._call = called[-1] if called else Call(function, None, False)
        return inputs, values

    @property
    def draw_shape(self) -> Shape:
        nodes = self._captured()[1].nodes
        return (*nodes[0].shape, *([len(nodes)] if len(nodes) > 1 else []))

    @property
    def notes(self) -> tuple[Note, ...]:
        return tuple(self._captured()[1].notes)

    def __call__(self, draws: Any) -> Any:
        parts: list[Any]
        if isinstance(draws, Traced):
            inputs, values = self._captured()
            nodes = substitute(values.nodes, {inputs.draw.nodes[0]: draws.node})
            parts = [Traced(node) for node in nodes]
        else:
            parts = self._called(np.asarray(draws))
        return parts[0] if len(parts) == 1 else np.stack(parts, axis=-1)

    def _called(self, draws: Array) -> list[Array]:
        if self._call is None:
            self._captured()
        call: Any = self._call
        try:
            with np.errstate(all="ignore"):
                parts = call(draws)[1]
        except McdslError:
            raise
        except Exception as error:
            raise FunctionError(f"{self.label} raised {type(error).__name__}: {error}") from error
        parts = [part if part.ndim else np.full(len(draws), part) for part in parts]
        if any(len(part) != len(draws) for part in parts):
            raise FunctionError(f"{self.label} must return one value for each draw.")
        return parts
