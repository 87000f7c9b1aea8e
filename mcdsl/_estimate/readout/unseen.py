"""Looking where a run's draws did not go, since no statistic of the draws can."""

import math
from collections.abc import Callable

import numpy as np
from attrs import frozen

from mcdsl._errors import Note
from mcdsl._estimate.doubts import is_heavy, is_sparse
from mcdsl._estimate.readout.subject import Subject
from mcdsl._estimate.summary import Summary
from mcdsl._laws.probes import far_normals, fixed_rng, widened_normals
from mcdsl._types import Array

_SPREADS = np.array([1.5, 2.2, 3.2, 4.5])
_FEW_DIMENSIONS = 3
_FAR_UNITS, _FAR_OPAQUE_UNITS = 512, 64
_FAR_VALUES = 2**19
_TOLERATED_ERRORS = 0.5
UNSEEN_TAIL = "unseen-tail"


def _far_table(subject: Subject) -> Array:
    costly = subject.is_opaque
    units = max(16, min(_FAR_OPAQUE_UNITS if costly else _FAR_UNITS, _FAR_VALUES // subject.width))
    rng = fixed_rng(3)
    return subject.evaluate(subject.probe(rng, units, lambda shape: far_normals(rng, units, shape)))


def _wide_table(subject: Subject) -> tuple[Array, Array, int]:
    """Columns drawn with widened noise, their importance weights, and the dimensions widened."""
    rng, spreads = fixed_rng(7), np.repeat(_SPREADS, _FAR_UNITS // len(_SPREADS))
    drawn = [np.zeros((len(spreads), 0))]

    def normals(shape: tuple[int, ...]) -> Array:
        drawn.append(widened_normals(rng, spreads, (math.prod(shape),)))
        return drawn[-1].reshape(len(spreads), *shape)

    table = subject.evaluate(subject.probe(rng, len(spreads), normals))
    noise = np.hstack(drawn)
    log_ratios = np.outer(1 - _SPREADS**-2, np.square(noise).sum(axis=1) / 2)
    log_ratios -= noise.shape[1] * np.log(_SPREADS)[:, None]
    weights = np.exp(-np.logaddexp.reduce(log_ratios)) * len(_SPREADS) / len(spreads)
    return table, weights, noise.shape[1]


def far_columns(subject: Subject) -> Array | None:
    """The columns of units far into the tails."""
    return subject.once(_far_table)


@frozen(eq=False)
class Beyond:
    """What residuals beyond those seen add to each output's mean and to a unit's variance.

    `thorough` says that the noise has so few dimensions that nothing large can have been missed.
    """

    mean: Array
    variance: Array
    thorough: bool


def beyond(subject: Subject, residuals: Callable[[Array], Array], reach: Array) -> Beyond | None:
    """The part of the law whose residuals exceed `reach`, found by sampling widened noise."""
    if not subject.is_cheap or (wide := subject.once(_wide_table)) is None:
        return None
    table, weights, dimensions = wide
    gaps = residuals(table)
    excess = np.maximum(np.abs(gaps) - reach, 0)
    weighted = excess * weights[:, None]
    # The same wide draws serve every run, so one lucky draw must not decide.
    mean = np.abs((np.sign(gaps) * weighted * (weighted < weighted.max(axis=0))).sum(axis=0))
    variance = (weighted * (excess + 2 * reach)).sum(axis=0)
    return Beyond(mean, variance, dimensions == subject.width <= _FEW_DIMENSIONS)


def doubts_of(summary: Summary, added: Array, result: str) -> list[Note]:
    """A doubt, if what rarer values add to a result matters and no other doubt says so."""
    matters = (
        (added > _TOLERATED_ERRORS * summary.stderr) & ~is_heavy(summary) & ~is_sparse(summary)
    )
    if not matters.any():
        return []
    message = (
        "Values rarer and larger than any that was drawn add about "
        f"{added[matters].max():.1g} to {result}, and the interval leaves them out. "
        "Raise n, or aim Importance at them."
    )
    return [Note(UNSEEN_TAIL, message)]
