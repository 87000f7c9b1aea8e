"""The delta method."""

from typing import Any, ClassVar

import numpy as np
from attrs import evolve, frozen

from mcdsl._errors import FunctionError, McdslError, Note
from mcdsl._estimate.reading import Reading
from mcdsl._estimate.readout.mean import correlation_of
from mcdsl._estimate.summary import Layout, Summary
from mcdsl._graph.derivatives import derivative
from mcdsl._graph.node import constant, evaluate, leaf
from mcdsl._graph.tracing.opaque import split
from mcdsl._graph.tracing.parameters import Parameters
from mcdsl._graph.tracing.traced import Traced, UntraceableError, trace
from mcdsl._pipeline.pipeline import Stage, require_function
from mcdsl._plan.context import Context
from mcdsl._plan.phases import Phase
from mcdsl._plan.plan import Plan
from mcdsl._types import Array
from mcdsl._values import is_sympy, spell, value_class

_MOST_TRACED_MEANS = 64
_MOST_CHECKED_AXES = 8
_TOLERATED_BEND = 0.5


@value_class
class Delta(Stage):
    """Changes the target to `g(mean)`, with the error √(∇gᵀ·Σ·∇g).

    `g` takes the mean: a number, a vector, or named outputs by keyword. It must be close to
    linear within the mean's error, and the estimate warns when it is not.

    >>> from mcdsl import Map, Sample, Uniform
    >>> moments = Sample(Uniform()) >> Map(lambda u: {"top": u**2, "bottom": u})
    >>> round((moments >> Delta(lambda top, bottom: top / bottom)).run(n=1e6, seed=1).value, 2)
    0.67
    """

    g: Any
    phase: ClassVar[Phase] = Phase.TARGET

    def __attrs_post_init__(self) -> None:
        require_function(self.g, "Delta")

    def apply(self, plan: Plan, context: Context) -> Plan:
        earlier = plan.target
        if earlier is None:
            # A misspelt name should not wait for the end of a long run.
            _OfMean.of(self.g, plan.layout, repr(self))

        def target(reading: Reading) -> Reading:
            reading = reading if earlier is None else earlier(reading)
            with np.errstate(all="ignore"):
                return _transformed(reading, _OfMean.of(self.g, reading.layout, repr(self)))

        step = f"Estimate g(mean of Y) for g = {spell(self.g)}, with the error √(∇gᵀ·Σ·∇g)."
        return plan.changed(step, target=target)


@frozen(eq=False)
class _OfMean:
    """The user's function, over the flat vector of means."""

    function: Any
    layout: Layout
    label: str
    keywords: tuple[str, ...] | None
    spread_out: bool

    @classmethod
    def of(cls, function: Any, layout: Layout, label: str) -> "_OfMean":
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
        if count not in (0, 1, layout.size):
            raise FunctionError(f"{label} takes {count} values, and there are {layout.size} means.")
        return cls(function, layout, label, None, count > 1 or bool(names))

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


def _traced_jacobian(g: _OfMean, means: Array, value: Array) -> Array | None:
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
        slopes = [slope for each in inputs for slope in derivative(nodes, {each: constant(1.0)})]
        table = np.ravel(
            evaluate([*nodes, *slopes], dict(zip(inputs, means[:, None], strict=True)))
        )
        agrees = np.allclose(table[: len(nodes)], value, rtol=1e-10, atol=0)
    except (UntraceableError, Exception):
        return None
    return table[len(nodes) :].reshape(len(means), -1).T if agrees else None


def _numeric_jacobian(g: _OfMean, summary: Summary, size: int) -> Array:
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


def _propagated(jacobian: Array, spread: Array, correlation: Array) -> tuple[Array, Array]:
    """The spread and correlation of linear combinations, free of overflow."""
    loadings = np.where((jacobian == 0) | (spread == 0), 0, jacobian * spread)
    size = np.abs(loadings).max(axis=1)
    unit = np.nan_to_num(loadings / size[:, None])
    covariance = unit @ correlation @ unit.T
    # Rounding hides a variance below eps times that of the terms.
    variance = np.maximum(np.diag(covariance), np.finfo(float).eps)
    return np.where(np.isnan(size), np.inf, size * np.sqrt(variance)), correlation_of(covariance)


def _transformed(reading: Reading, g: _OfMean) -> Reading:
    summary = reading.summary
    layout, value = g(summary.value)
    if not np.isfinite(value).all():
        raise FunctionError(
            f"{g.label} gave NaN or infinity at the mean {summary.value}. If a mean is 0 only for "
            "want of hits, raise n or add Importance()."
        )
    jacobian = _traced_jacobian(g, summary.value, value)
    if jacobian is None:
        jacobian = _numeric_jacobian(g, summary, len(value))
    stderr, correlation = _propagated(jacobian, summary.stderr, reading.correlation)
    plain_std, plain_correlation = _propagated(
        jacobian, summary.plain_std, reading.plain_correlation
    )
    used, slopes = jacobian != 0, np.nan_to_num(np.abs(jacobian))
    rising, falling = slopes * (jacobian > 0), slopes * (jacobian < 0)

    def among(values: Array, otherwise: Any) -> Array:
        return np.where(used, values, otherwise)

    # An unseen part of one mean adds to the error of the others; it does not replace it.
    only_unseen = among(summary.unseen > 0, True).all(axis=1) & used.any(axis=1)
    below = rising @ summary.unseen_below + falling @ summary.unseen_above
    above = rising @ summary.unseen_above + falling @ summary.unseen_below
    changed = Summary.of(
        value,
        stderr=stderr,
        dof=summary.dof.min(),
        plain_std=plain_std,
        bias=slopes @ summary.bias,
        unseen_below=below * only_unseen,
        unseen_above=above * only_unseen,
        carriers=among(np.where(summary.unseen > 0, 0, summary.carriers), np.inf).min(axis=1)
        + np.where(only_unseen, np.inf, 0),
        tail=among(summary.tail, 0).max(axis=1),
        rate=among(summary.rate, 1).min(axis=1),
        evaluations=summary.evaluations,
        units=summary.units,
        weighted=summary.weighted,
    )
    notes = reading.notes + _bend_notes(g, reading, value, stderr)
    return evolve(
        reading,
        summary=changed,
        layout=layout,
        correlation=correlation,
        plain_correlation=plain_correlation,
        notes=notes,
    )


def _bend_notes(g: _OfMean, reading: Reading, value: Array, stderr: Array) -> tuple[Note, ...]:
    """Step two standard errors each way along the main axes of the error, and look for a bend."""
    summary = reading.summary
    if not np.isfinite(summary.stderr).all():
        return ()
    variances, axes = np.linalg.eigh(reading.correlation)
    steps = (2 * axes * np.sqrt(np.maximum(variances, 0))).T[-_MOST_CHECKED_AXES:] * summary.stderr
    bends = [
        np.abs(
            (g.near(summary.value + step, len(value)) + g.near(summary.value - step, len(value)))
            / 2
            - value
        )
        for step in steps
    ]
    if (np.max(bends, axis=0) <= _TOLERATED_BEND * stderr + 1e-13 * np.abs(value)).all():
        return ()
    message = (
        f"{g.label} bends sharply, or is undefined, within the error of the mean, so the delta "
        "method's interval may be wrong. Raise n, or take the interval of the mean through g."
    )
    return (Note("nonlinear-delta", message),)
