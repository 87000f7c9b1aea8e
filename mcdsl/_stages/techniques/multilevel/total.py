"""From each level's moments to the reading of their sum."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from attrs import evolve, frozen

from mcdsl._errors import Note
from mcdsl._estimate.reading import Reading
from mcdsl._estimate.readout.mean import correlation_of
from mcdsl._estimate.summary import Summary
from mcdsl._kernel.accumulators.tally import Tally
from mcdsl._plan.average import Average
from mcdsl._stages.techniques.multilevel.blind_spots import Missed
from mcdsl._stages.techniques.multilevel.extrapolation import Remainder
from mcdsl._stages.techniques.multilevel.given_means import Corrections, read_controlled
from mcdsl._types import Array

# With no hit in n units the 95% bound is 3.7/n, which is about two such standard errors.
_UNSEEN_STDERR = 2.0
_WEIGHTED_RANGE = 10.0
_FEW_CARRIERS = 30
_FASTEST_DECAY = 6.0
_TOO_COARSE = 4.0


@frozen(eq=False)
class Total:
    """The reading of the limit, and each level's part in it.

    Attributes:
        means: each level's mean, of shape (levels, outputs). `stderrs` are their errors.
        errors: what each level adds to the standard error, extrapolation included.
        correlations: between the outputs' errors, for each level.
        stalled: for how many of the last levels the corrections have clearly not shrunk.
        is_blind: whether the finest steps are too long for the coefficients.
    """

    reading: Reading
    means: Array
    stderrs: Array
    errors: Array
    correlations: Sequence[Array]
    stalled: int
    is_blind: bool


def add_up(
    terms: Sequence[Average],
    totals: Sequence[Tally],
    tracked: list[int],
    evaluations: int,
    missed: Missed,
) -> Total:
    outputs = terms[0].unit.columns.outputs
    units = np.array([each.units for each in totals], float)[:, None]
    above = [term.read_mean(each) for term, each in zip(terms[1:], totals[1:], strict=True)]
    width = outputs + sum(terms[0].plan.controls[place].node.size for place in tracked)
    values = np.reshape([each.summary.value for each in above], (-1, width))
    seen = np.reshape([_seen_stderr(each.summary) for each in above], (-1, width))
    corrections = Corrections(values, seen, [each.correlation for each in above])
    base = read_controlled(terms[0], totals[0], tracked, corrections)
    first = base.reading.summary

    def stacked(name: str) -> Array:
        return np.array([getattr(each.summary, name)[:outputs] for each in (base.reading, *above)])

    mix = np.hstack([np.eye(outputs), -base.loadings])
    mixed = [_combined(mix, *pair) for pair in zip(seen, corrections.correlations, strict=True)]
    means = np.vstack([first.value, values @ mix.T])
    stderrs = np.vstack([np.hypot(_seen_stderr(first), base.ambiguity), *(s for s, _ in mixed)])
    correlations = [base.reading.correlation, *(c for _, c in mixed)]

    # A correction that showed no spread is no larger than what level 0 showed or allows for.
    reach = (
        _WEIGHTED_RANGE * first.stderr * units[0] ** 0.5
        if first.weighted
        else first.high - first.low
    )
    reach = np.maximum(reach, first.unseen)
    below, over = (np.minimum(stacked(f"unseen_{side}"), reach) for side in ("below", "above"))
    silent = ~stderrs.any(axis=0)
    stderrs = np.hypot(stderrs, _UNSEEN_STDERR * np.maximum(below, over) / units)
    carriers = np.where(np.maximum(below, over) > 0, 0.0, stacked("carriers"))
    for level in range(2, len(units)):
        # A variance that rests on a few hits is more often too low than too high.
        floor = stderrs[level - 1] * np.sqrt(units[level - 1] / units[level] / _FASTEST_DECAY)
        stderrs[level] = np.maximum(stderrs[level], floor * (carriers[level] < _FEW_CARRIERS))

    is_erratic = np.arange(len(units))[:, None] <= missed.erratic
    remainder = Remainder.of(means[1:], np.hypot(stderrs, means * is_erratic)[1:])
    weights = np.vstack([np.ones(outputs), 1 + remainder.weights])
    errors = weights * stderrs
    stderr = np.hypot.reduce(errors, axis=0)
    shares = np.nan_to_num(errors / stderr) ** 2
    # An allowance for what was not seen is no sample variance, and so is not in doubt.
    doubts = np.where(carriers > 0, shares**2 / carriers, 0.0)
    # Plain Monte Carlo needs a grid whose bias is below this error, for every path.
    left = np.abs((remainder.weights * means[1:]).sum(axis=0))
    plain_cost = 2 ** len(above) * np.maximum(np.nan_to_num(left / stderr, posinf=1), 1)
    value, std = (weights * means).sum(axis=0), np.hypot.reduce(stacked("plain_std"))
    overlooked = missed.allowance(value, std, (first.low >= 0) | (first.high <= 0))
    summary = Summary.of(
        value,
        stderr=stderr,
        dof=np.minimum(1 / (shares**2 / np.maximum(stacked("dof"), 1e-9)).sum(axis=0), units.sum()),
        plain_std=std * np.sqrt(plain_cost),
        bias=np.hypot(remainder.allowance, overlooked),
        unseen_below=(below / units).sum(axis=0) * units.sum() * silent,
        unseen_above=(over / units).sum(axis=0) * units.sum() * silent,
        low=first.low,
        high=first.high,
        carriers=1 / doubts.sum(axis=0),
        tail=stacked("tail")[doubts.argmax(axis=0), np.arange(outputs)],
        evaluations=evaluations,
        units=int(units.sum()),
        weighted=first.weighted,
    )
    covariance: Any = sum(
        np.outer(share, share) * each for share, each in zip(shares**0.5, correlations, strict=True)
    )
    stalled = int((remainder.stalled * (remainder.allowance > stderr)).max())
    blind = missed.doubts(overlooked, stderr, std)
    notes = [*base.reading.notes, *blind, *_notes(stalled, remainder, stderrs * units**0.5, first)]
    reading = evolve(
        base.reading, summary=summary, correlation=correlation_of(covariance), notes=tuple(notes)
    )
    return Total(reading, means, stderrs, errors, correlations, stalled, bool(blind))


def _seen_stderr(summary: Summary) -> Array:
    return np.where(summary.unseen > 0, 0.0, summary.stderr)


def _combined(mix: Array, stderr: Array, correlation: Array) -> tuple[Array, Array]:
    """The standard errors and correlation of linear combinations, free of overflow."""
    loadings = np.where(mix == 0, 0.0, mix * stderr)
    size = np.abs(loadings).max(axis=1)
    scaled = np.nan_to_num(loadings / size[:, None])
    covariance = scaled @ correlation @ scaled.T
    return size * np.sqrt(np.maximum(np.diag(covariance), 1e-15)), correlation_of(covariance)


def _notes(stalled: int, remainder: Remainder, spreads: Array, first: Summary) -> list[Note]:
    notes = []
    if stalled:
        message = (
            "The last corrections did not shrink, so the bias left is unknown and there may be "
            "no limit. Check that the Map means the same for any number of steps."
        )
        notes.append(Note("levels-not-converging", message))
    elif np.isinf(remainder.allowance).any():
        message = "The run ended before it had the levels to judge its bias. Let it run longer."
        notes.append(Note("levels-not-converging", message))
    if (
        len(spreads) > 2
        and (spreads[1:-1].max(axis=0) > _TOO_COARSE * first.plain_std).any()
        and first.plain_std.all()
    ):
        message = (
            "A correction varies far more than the integrand itself, so coarse paths say little "
            "about fine ones. Cutting each given step into several saves time, if the Map reads "
            "the same dates as before."
        )
        notes.append(Note("grid-too-coarse", message, doubt=False))
    return notes
