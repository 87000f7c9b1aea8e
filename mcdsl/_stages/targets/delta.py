"""The delta method."""

from collections.abc import Iterable
from typing import Any, ClassVar

import numpy as np
from attrs import evolve

from mcdsl._errors import FunctionError, Note
from mcdsl._estimate.reading import Reading
from mcdsl._estimate.readout.allowances import TOLERATED_BIAS, for_bias
from mcdsl._estimate.readout.mean import correlation_of
from mcdsl._estimate.readout.regression import EPSILON
from mcdsl._estimate.summary import Summary
from mcdsl._pipeline.pipeline import Stage, require_function
from mcdsl._plan.context import Context
from mcdsl._plan.phases import Phase
from mcdsl._plan.plan import Plan
from mcdsl._stages.targets.of_mean import OfMean, jacobian_of
from mcdsl._types import Array
from mcdsl._values import spell, value_class

_TOLERATED_BEND = 0.5
_TOLERATED_TWIST = 1.5
_STEP = 2
_WELL_ABOVE_ROUNDING = 100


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
            OfMean.of(self.g, plan.estimated, repr(self))

        def target(reading: Reading) -> Reading:
            reading = reading if earlier is None else earlier(reading)
            with np.errstate(all="ignore"):
                return _transformed(reading, OfMean.of(self.g, reading.layout, repr(self)))

        of = "mean of Y" if plan.estimand is None else "those"
        step = f"Estimate g({of}) for g = {spell(self.g)}, with the error √(∇gᵀ·Σ·∇g)."
        return plan.changed(step, target=target)


def propagated(jacobian: Array, spread: Array, correlation: Array) -> tuple[Array, Array]:
    """The spread and correlation of linear combinations, free of overflow."""
    loadings = np.where((jacobian == 0) | (spread == 0), 0, jacobian * spread)
    size = np.abs(loadings).max(axis=1)
    unit = np.nan_to_num(loadings / size[:, None])
    covariance = unit @ correlation @ unit.T
    # Rounding hides a variance below a few eps times that of the terms.
    variance = np.maximum(np.diag(covariance), 0) + 4 * EPSILON
    return np.where(np.isnan(size), np.inf, size * np.sqrt(variance)), correlation_of(covariance)


def _transformed(reading: Reading, g: OfMean) -> Reading:
    summary = reading.summary
    layout, value = g(summary.value)
    if not np.isfinite(value).all():
        raise FunctionError(
            f"{g.label} gave NaN or infinity at the mean {summary.value}. If a mean is 0 only for "
            "want of hits, it takes more draws, or Importance() where they are sampled. If large "
            "means cancel, centre them first."
        )
    if not summary.units:
        # Made-up means, such as a fingerprint's, have no error to carry through.
        bare = Summary.of(value, stderr=0 * value, dof=summary.dof.min(), evaluations=0, units=0)
        return evolve(reading, summary=bare, layout=layout)
    jacobian = jacobian_of(g, summary, value)
    stderr, correlation = propagated(jacobian, summary.stderr, reading.correlation)
    plain_std, plain_correlation = propagated(
        jacobian, summary.plain_std, reading.plain_correlation
    )
    bends, twists = _departures(g, reading, value, jacobian)
    bias = np.nan_to_num(bends.sum(axis=0) / _STEP**2, posinf=0, neginf=0)
    used, slopes = jacobian != 0, np.nan_to_num(np.abs(jacobian))
    cancelled = _is_cancelled(summary, slopes, stderr)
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
        plain_std=np.where(cancelled, np.nan, plain_std),
        bias=slopes @ summary.bias + for_bias(stderr, bias),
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
    notes = _bend_notes(g, bends, twists, bias, stderr)
    notes += (_cancellation_note(g),) * bool(cancelled.any())
    return evolve(
        reading,
        summary=changed,
        layout=layout,
        correlation=correlation,
        plain_correlation=plain_correlation,
        notes=reading.notes + notes + g.notes,
    )


def _departures(g: OfMean, reading: Reading, value: Array, jacobian: Array) -> Array:
    """How far `g` leaves its tangent, `_STEP` standard errors along each axis of the error.

    The part that is the same to either side comes first. Only the other shows a pole in between.
    """
    mean, stderr = reading.summary.value, reading.summary.stderr
    if not np.isfinite(stderr).all():
        return np.zeros((2, 0, len(value)))
    variances, axes = np.linalg.eigh(reading.correlation)
    steps = _STEP * (axes * np.sqrt(np.maximum(variances, 0))).T * stderr
    ends = np.array([[g.near(mean + way * step, len(value)) for step in steps] for way in (1, -1)])
    rises = (ends[0] - ends[1]) / 2 - steps @ np.nan_to_num(jacobian).T
    parts = np.array([np.mean(ends, axis=0) - value, rises])
    return np.where(np.abs(parts) <= 1e-13 * np.abs(value), 0, parts)


def _bend_notes(
    g: OfMean, bends: Array, twists: Array, bias: Array, stderr: Array
) -> tuple[Note, ...]:
    is_twisted = (np.abs(twists) > _TOLERATED_TWIST * stderr).any()
    if is_twisted or not (np.abs(bends) <= _TOLERATED_BEND * stderr).all():
        message = (
            f"{g.label} bends sharply, or is undefined, within the error of the mean, so the delta "
            "method's interval may be wrong. Raise n, or take the interval of the mean through g."
        )
    elif (np.abs(bias) > TOLERATED_BIAS * stderr).any():
        message = (
            f"{g.label} bends a little in each of many means, which adds up to a bias of about "
            f"{bias[np.nanargmax(np.abs(bias) / stderr)]:+.2g}. The interval is widened for it, "
            "roughly. Raise n: the bias falls as 1/n."
        )
    else:
        return ()
    return (Note("nonlinear-delta", message),)


def _is_cancelled(summary: Summary, slopes: Array, stderr: Array) -> Array:
    """The means' errors include their rounding, which is left over where the rest cancels."""
    rounding = EPSILON * (slopes @ np.abs(summary.value))
    far_smaller = _WELL_ABOVE_ROUNDING * stderr < slopes @ summary.stderr
    cancelled: Array = far_smaller & (stderr < 4 * rounding)
    return cancelled


def _cancellation_note(g: OfMean) -> Note:
    message = (
        f"In {g.label} large terms cancel, so the error is mostly rounding and no n will shrink "
        "it. Subtract a rough value of each mean in the Map first."
    )
    return Note("cancellation", message, doubt=False)


def asks_for_means(stages: Iterable[Stage]) -> bool:
    """Whether the target is the mean, or a function of means."""
    return all(isinstance(each, Delta) for each in stages if each.phase == Phase.TARGET)
