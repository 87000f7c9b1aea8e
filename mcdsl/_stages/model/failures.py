"""Calls that failed: counting them, and estimating from the others alone."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from attrs import evolve, frozen

from mcdsl._errors import FunctionError, Note
from mcdsl._estimate.reading import Reading
from mcdsl._estimate.readout.mean import correlation_of
from mcdsl._estimate.readout.subject import Observed, Subject
from mcdsl._estimate.summary import Layout, Summary
from mcdsl._graph.node import Node
from mcdsl._graph.tracing.traced import build
from mcdsl._plan.plan import Plan
from mcdsl._run.calls.results import Order, Result
from mcdsl._types import Array, Json

_MOST_SHOWN = 5
_KEY_LENGTH = 12


@frozen(eq=False)
class Failures:
    """The failed calls of a run, pilots included.

    Attributes:
        found: a line on each, by key, or "" past the first few. It is saved with the run.
        treatment: what is done with them, in words.
    """

    found: Json
    label: str
    treatment: str
    is_doubt: bool

    def add(self, order: Order, result: Result) -> None:
        line = f"at {order} it {result.failure}" if len(self.found) < _MOST_SHOWN else ""
        self.found.setdefault(order.key[:_KEY_LENGTH], line)

    def noted(self, subject: Subject, observed: Observed, reading: Reading) -> Reading:
        if not (count := len(self.found)):
            return reading
        shown = "; ".join(filter(None, self.found.values())) + "; ..." * (count > _MOST_SHOWN)
        message = f"{count:,} call{'s' * (count > 1)} of {self.label} failed: {shown}. "
        note = Note("failed-calls", message + self.treatment, self.is_doubt)
        return evolve(reading, notes=(*reading.notes, note))


def given_success(plan: Plan, failed: Node) -> Plan:
    """E[Y | success] = c + (E[Z] - c)/(1 - P(failure)), where Z is Y, or c for a failed call.

    Dropping the failed calls instead would break strata, mirrors, controls and weights. Any c is
    right, and a typical value of Y loses no digits.
    """
    values, layout = plan.integrand, plan.layout
    centres = [
        np.nan_to_num(probes[0], posinf=0, neginf=0)
        if node.dtype != bool and not plan.sampling.weighted
        else np.zeros(node.shape, node.dtype)
        for node, probes in zip(values.nodes, values.probes, strict=True)
    ]
    nodes = [
        build(functools.partial(_replaced, centre), failed, node)
        for node, centre in zip(values.nodes, centres, strict=True)
    ]
    integrand = evolve(
        values,
        nodes=(*nodes, failed),
        names=values.names and (*values.names, "failed calls"),
        probes=(*values.probes, np.zeros(len(values.probes[0]), bool)),
    )
    controls = [
        each if each.offset is None else evolve(each, offset=np.pad(each.offset, ((0, 1), (0, 0))))
        for each in plan.controls
    ]
    centre = np.concatenate([np.ravel(each) for each in centres]).astype(float)
    later: Callable[[Reading], Reading] = plan.target or (lambda reading: reading)
    return plan.changed(
        integrand=integrand,
        controls=tuple(controls),
        target=lambda reading: later(_ratio(reading, layout, centre)),
    )


def _replaced(centre: Array, failed: Any, values: Any) -> Any:
    return np.where(failed[(slice(None), *[None] * centre.ndim)], centre, values)


def _ratio(reading: Reading, layout: Layout, centre: Array) -> Reading:
    whole, size = reading.summary, layout.size
    summary, failing = whole.pick(np.arange(size)), float(whole.value[size])
    if whole.low[size] > 0 or (whole.units and failing >= 1):
        raise FunctionError(
            "No call of the Model succeeded, or too few to estimate from. "
            + " ".join(note.message for note in reading.notes if note.code == "failed-calls")
        )
    jacobian = np.eye(size, size + 1)
    if whole.high[size] > 0:
        value = centre + (summary.value - centre) / (1 - failing)
        jacobian = np.column_stack([np.eye(size), value - centre]) / (1 - failing)
        summary = _rescaled(summary, value, 1 - failing)

    def carried(spread: Array, correlation: Array) -> tuple[Array, Array]:
        with np.errstate(all="ignore"):
            loadings = np.where(jacobian == 0, 0, jacobian * spread)
            covariance = loadings @ correlation @ loadings.T
            return np.sqrt(np.maximum(np.diag(covariance), 0)), correlation_of(covariance)

    stderr, correlation = carried(whole.stderr, reading.correlation)
    plain_std, plain_correlation = carried(whole.plain_std, reading.plain_correlation)
    if whole.high[size] > 0:
        # The two errors cancel where every success gave one value, which is no proof of it.
        is_flat = stderr <= 1e-6 * summary.stderr
        gap = np.where(is_flat & (summary.unseen == 0), np.abs(summary.value - centre), 0)
        summary = evolve(
            summary,
            stderr=np.fmax(stderr, gap / summary.units),
            plain_std=plain_std,
            unseen_below=summary.unseen_below + gap,
        )
    return evolve(
        reading,
        summary=summary,
        layout=layout,
        correlation=np.nan_to_num(correlation),
        plain_correlation=np.nan_to_num(plain_correlation),
        controls=tuple(
            evolve(control, coefficient=_without_last(control.coefficient, layout))
            for control in reading.controls
        ),
    )


def _rescaled(summary: Summary, value: Array, success: float) -> Summary:
    return evolve(
        summary,
        value=value,
        bias=summary.bias / success,
        trials=np.round(summary.trials * success),
        unseen_below=summary.unseen_below / success,
        unseen_above=summary.unseen_above / success,
        bounded_units=0 * summary.bounded_units,
    )


def _without_last(coefficient: Array, layout: Layout) -> Any:
    kept = coefficient[:-1].reshape(layout.shape + coefficient.shape[1:])
    return kept if kept.ndim else float(kept)
