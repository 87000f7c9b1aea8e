"""Widening an interval that was stopped by an error with few degrees of freedom.

Such an error is rough, and a tolerance picks the round in which it happens to be low. So it is
not believed to have fallen steeply since the round before.
"""

from collections.abc import Sequence

import numpy as np
from attrs import evolve

from mcdsl._estimate.history import Look
from mcdsl._estimate.intervals import student_quantile
from mcdsl._estimate.summary import Summary

# The cheapest pair with which each kind of replicates covered 95% of the tuning set of problems.
_FASTEST_BELIEVED_RATE = 0.75
_FACTOR_ON_FIRST_LOOK = 1.15


def with_look(looks: Sequence[Look], summary: Summary) -> tuple[Look, ...]:
    """The look at this round, after that at the round before."""
    before = [look for look in looks if look.units < summary.units][-1:]
    return (*before, Look(summary.units, summary.stderr * (summary.unseen == 0)))


def widened(summary: Summary, looks: Sequence[Look], level: float) -> Summary:
    believed = _FACTOR_ON_FIRST_LOOK * summary.stderr
    for look in looks:
        if (share := look.units / summary.units) < 1:
            # A step beyond a doubling is taken from so far off that only 1/n could end it.
            fall = share * max(share, 0.5) ** (_FASTEST_BELIEVED_RATE - 1)
            believed = np.maximum(summary.stderr, fall * look.stderr)
    with np.errstate(all="ignore"):
        quantile = student_quantile(summary.dof, (1 - level) / 2)
        allowance = np.where(summary.unseen > 0, 0, quantile * (believed - summary.stderr))
    return evolve(summary, bias=np.fmax(summary.bias, allowance))
