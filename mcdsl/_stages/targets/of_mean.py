"""A user's function of the means, and its derivatives."""

from typing import Any

import numpy as np
from attrs import frozen

from mcdsl._errors import FunctionError, McdslError, Note
from mcdsl._estimate.summary import Layout, Summary
from mcdsl._graph.derivatives import derivative
from mcdsl._graph.node import constant, evaluate, leaf
from mcdsl._graph.tracing.bound import may_take_apart, passed_over
from mcdsl._graph.tracing.opaque import split
from mcdsl._graph.tracing.parameters import Parameters
from mcdsl._graph.tracing.traced import Traced, UntraceableError, trace
from mcdsl._types import Array
from mcdsl._values import is_sympy

_MOST_TRACED_MEANS = 64


@frozen(eq=False)
class OfMean:
    """The user's function, over the flat vector of means."""

    function: Any
    layout: Layout
    label: str
    keywords: tuple[str, ...] | None
    spread_out: bool

    @classmethod
    def of(cls, function: Any, layout: Layout, label: str) -> "OfMean":
        names = layout.names
        if is_sympy(function):
            from mcdsl._graph.tracing.from_sympy import numpy_function

            count = len(getattr(function, "variables", ())) or 1
            return cls(
                numpy_function(function, names, count, label), layout, label, names, count > 1
            )
        parameters = Parameters.of(function)
        keywords = None if names is None else parameters.keywords(names, label, "no output")
        if keywords is not None:
            return cls(function, layout, label, keywords, False)
        count = len(parameters.required)
        if may_take_apart(function, layout.size) and (
            count > 1 or not _wants_vector(function, layout.size)
        ):
            count = layout.size
        if count not in (0, 1, layout.size):
            raise FunctionError(
                f"{label} takes {count} values, and there are {layout.size} means."
                + parameters.advice(count - 1)
            )
        return cls(function, layout, label, None, count > 1 or bool(names))

    @property
    def notes(self) -> tuple[Note, ...]:
        given = self.keywords or (self.layout.size if self.spread_out else 1)
        return passed_over(self.function, given, self.label)

    def apply(self, means: Array) -> Any:
        if self.keywords is not None:
            names = self.layout.names or ()
            return self.function(
                **{
                    name: means[self.layout.positions(names.index(name))[()]]
                    for name in self.keywords
                }
            )
        if self.spread_out or not self.layout.shape:
            return self.function(*means)
        try:
            return self.function(means.reshape(self.layout.shape).copy())
        except IndexError:
            # Written like a Map, for a batch.
            return self.function(means.reshape(1, *self.layout.shape).copy())[0]

    def __call__(self, means: Array) -> tuple[Layout, Array]:
        try:
            names, parts = split(self.apply(means), None)
            arrays = [np.asarray(part).astype(float, casting="same_kind") for part in parts]
        except McdslError:
            raise
        except Exception as error:
            raise FunctionError(
                f"{self.label} raised {type(error).__name__} at the mean {means}: {error}"
            ) from error
        layout = Layout(names and tuple(map(str, names)), tuple(array.shape for array in arrays))
        return layout, np.concatenate([array.ravel() for array in arrays])

    def near(self, means: Array, size: int) -> Array:
        """The value at a point near the mean, where the function may be undefined."""
        try:
            return self(means)[1]
        except FunctionError:
            return np.full(size, np.nan)


@np.errstate(all="ignore")
def _wants_vector(function: Any, size: int) -> bool:
    """Whether it fails on separate means because they are numbers, whatever their values."""
    try:
        function(*np.linspace(0.7, 0.3, size))
    except Exception as error:
        return isinstance(error, IndexError | TypeError | AttributeError) or "matmul" in str(error)
    return False


def jacobian_of(g: OfMean, summary: Summary, value: Array) -> Array:
    """From the graph where `g` can be traced, and else from central differences."""
    traced = _traced_jacobian(g, summary.value, value)
    return _numeric_jacobian(g, summary, len(value)) if traced is None else traced


def _traced_jacobian(g: OfMean, means: Array, value: Array) -> Array | None:
    if len(means) > _MOST_TRACED_MEANS:
        return None
    inputs = [leaf(str(place), role="mean") for place in range(len(means))]

    def on_stand_ins(*stand_ins: Traced) -> list[Any]:
        packed = np.empty(len(stand_ins), object)
        for place, each in enumerate(stand_ins):
            packed[place] = each
        parts = split(g.apply(packed), None)[1]
        return [
            cell.node
            for part in parts
            for cell in ([part] if isinstance(part, Traced) else np.ravel(part))
        ]

    try:
        nodes = trace(on_stand_ins, *inputs)
    except (UntraceableError, Exception):  # The user's function may raise anything at a stand-in.
        return None
    try:
        slopes = [slope for each in inputs for slope in derivative(nodes, {each: constant(1.0)})]
    except NotImplementedError:
        return None
    table = np.ravel(evaluate([*nodes, *slopes], dict(zip(inputs, means[:, None], strict=True))))
    agrees = len(nodes) == len(value) and np.allclose(table[: len(nodes)], value, 1e-10, 0)
    return table[len(nodes) :].reshape(len(means), -1).T if agrees else None


def _numeric_jacobian(g: OfMean, summary: Summary, size: int) -> Array:
    scale = np.where(np.isfinite(summary.stderr), summary.stderr, 0)
    steps = np.maximum(
        1e-3 * scale, np.minimum(1e-6 * np.abs(summary.value), np.where(scale > 0, scale, np.inf))
    )
    steps = np.maximum(steps, 1e-12 * np.abs(summary.value))
    steps[steps == 0] = 1e-8
    columns = [
        (g.near(summary.value + step, size) - g.near(summary.value - step, size)) / (2 * step.max())
        for step in np.diag(steps)
    ]
    return np.column_stack(columns)
