"""What a finished run can tell about its mirrors."""

import math

import numpy as np
from attrs import evolve

from mcdsl._errors import Note
from mcdsl._estimate.reading import Reading
from mcdsl._estimate.readout import tails
from mcdsl._estimate.readout.subject import Observed, Subject
from mcdsl._graph.node import evaluate
from mcdsl._laws.probes import fixed_rng
from mcdsl._types import Array

_FEWEST_TO_CONTRADICT = 100
_CONTRADICTION = 7
# With a tail index of 1 or more, the largest value has a larger share in all but 1 run of 10⁵.
_SHARE_OF_THE_LARGEST = 0.05
_CANCELLED = 0.25
_DRAWS, _COSTLY_DRAWS, _MOST_VALUES = (2**14,), (2**7, 2**10), 2**21
_STANDARD_ERRORS_BELOW_ONE = 3


def keeps_the_law(subject: Subject, observed: Observed, reading: Reading) -> Reading:
    """A draw and its images must agree on average, or a mirror changes the law."""
    moments, mean = observed.moments, observed.pooled.mean
    if subject.weighted or subject.has_offsets or moments.units < _FEWEST_TO_CONTRADICT:
        return reading
    own, plain = slice(0, subject.columns.outputs), subject.columns.plain
    noise = np.sqrt(np.diag(observed.pooled.spread)[plain] / moments.units)
    gap = np.abs(mean[plain] - mean[own]) - 1e-12 * np.abs(mean[own])
    sound = tails.carriers(moments) > _FEWEST_TO_CONTRADICT
    if not (sound & (gap > _CONTRADICTION * noise)).any():
        return reading
    message = (
        "Draws and their mirror images give different means, so the mirror changes the law "
        "and biases the estimate. Use Antithetic() for the law's own reflection."
    )
    return evolve(reading, notes=(*reading.notes, Note("mirror-contradicted", message)))


def leaves_a_mean(subject: Subject, observed: Observed, reading: Reading) -> Reading:
    """A mirror cancels 1/z as well as z, so the tails that it cancels must be judged apart."""
    moments, summary = observed.moments, reading.summary
    own, plain = slice(0, subject.columns.outputs), subject.columns.plain
    centre, spread = observed.pooled.mean[plain], np.diag(observed.pooled.spread)
    largest = np.maximum(moments.high - centre, centre - moments.low)
    suspect = np.square(largest) > _SHARE_OF_THE_LARGEST * spread[plain] * moments.units
    scales = np.square(observed.scales)
    suspect &= spread[own] / scales[own] < _CANCELLED * spread[plain] / scales[plain]
    if not suspect.any() or (lacking := subject.once(_may_lack_a_mean)) is None:
        return reading
    if not (lacking := lacking & suspect).any():
        return reading
    plain_error = np.sqrt(spread[plain] / summary.evaluations) / observed.scales[plain]
    summary = evolve(
        summary,
        stderr=np.where(lacking, np.fmax(summary.stderr, plain_error), summary.stderr),
        unseen_below=summary.unseen_below * ~lacking,
        unseen_above=summary.unseen_above * ~lacking,
        rate=np.where(lacking, 0.5, summary.rate),
    )
    message = (
        "The mirror cancels values so large that the mean may not exist, as that of 1/z does "
        "not. The error is that of plain Monte Carlo. Check that the mean exists."
    )
    return evolve(reading, summary=summary, notes=(*reading.notes, Note("no-mean", message)))


def _may_lack_a_mean(subject: Subject) -> Array:
    """A few draws clear an ordinary tail, which spares a costly model the rest."""
    for draws in _COSTLY_DRAWS if subject.is_opaque else _DRAWS:
        if not (lacking := _index_may_be_one(subject, draws)).any():
            break
    return lacking


def _index_may_be_one(subject: Subject, draws: int) -> Array:
    """For each output, whether Hill's estimate from fixed draws leaves room for an index of 1."""
    draws = max(min(draws, _MOST_VALUES // max(subject.width, subject.columns.total)), 64) | 1
    plain = subject.parts[-len(subject.integrand) :]
    table = np.column_stack(evaluate(plain, subject.probe(fixed_rng(12), draws)))
    sizes = np.nan_to_num(np.abs(table - np.nanmedian(table, axis=0)))
    kept = int(2 * math.sqrt(draws))
    top = np.sort(sizes, axis=0)[-kept - 1 :]
    # Where most values tie, as the misses of a rare event do, there is no tail to judge.
    index = np.where(top[0] > 0, np.log(top[1:] / top[0]).mean(axis=0), 0)
    lacking: Array = index > 1 - _STANDARD_ERRORS_BELOW_ONE / math.sqrt(kept)
    return lacking
