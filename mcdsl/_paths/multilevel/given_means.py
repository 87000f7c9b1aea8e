"""Whether a control's given mean is that of the given grid, or of the limit of finer steps.

Users know sometimes one and sometimes the other, and taking one for the other would bias the
estimate. The corrections measure the gap between the two, and level 0's draws tell which fits.
"""

import numpy as np
from attrs import evolve, frozen

from mcdsl._errors import Note
from mcdsl._estimate.intervals import student_quantile
from mcdsl._moments import Moments
from mcdsl._paths.multilevel.extrapolation import Remainder
from mcdsl._plan.estimator import Term
from mcdsl._plan.readout import Reading, read
from mcdsl._types import Array

_CONTRADICTED = "mean-contradicted"
_FALSE_ALARM = 1e-8
_FEWEST_TO_CONTRADICT = 100
# An error of two possible values needs more room than a normal one of the same variance.
_CAUTION = 2.0


@frozen(eq=False)
class Controlled:
    """Level 0, read with its controls.

    Attributes:
        loadings: of shape (outputs, tracked columns); each correction is to lose this
            combination of the controls' own corrections.
        ambiguity: the standard error that comes of not knowing which mean was given.
    """

    reading: Reading
    loadings: Array
    ambiguity: Array


def read_controlled(
    term: Term, moments: Moments, tracked: list[int], means: Array, stderrs: Array
) -> Controlled:
    """`means` and `stderrs` are those of the tracked columns' corrections, a row for each level."""
    outputs = term.unit.columns.outputs
    if not tracked or not len(means):
        return Controlled(
            term.read_mean(moments), np.zeros((outputs, means.shape[1])), np.zeros(outputs)
        )
    controls = [term.plan.controls[place] for place in tracked]
    owners = np.repeat(np.arange(len(controls)), [each.node.size for each in controls])
    given = np.concatenate([np.broadcast_to(c.mean.value, c.node.shape).ravel() for c in controls])
    seen, noise, dof = _level_zero(term, moments, tracked)
    noise = np.hypot(noise, 1e-12 * (np.abs(given) + np.abs(seen)) + 1e-150)

    remainder = Remainder.of(means, stderrs)
    gap = ((1 + remainder.weights) * means).sum(axis=0)
    gap_noise = np.linalg.norm((1 + remainder.weights) * stderrs, axis=0)
    wide = np.hypot(noise, np.hypot(gap_noise, remainder.allowance / 2))
    on_grid, in_limit = (seen - given) / noise, np.nan_to_num((seen + gap - given) / wide)
    # Student's likelihoods, since a few replicates may be all that the noise is known from.
    odds = (dof + 1) / 2 * (np.log1p(in_limit**2 / dof) - np.log1p(on_grid**2 / dof))
    odds += np.log(np.minimum(wide / noise, 1e100))
    of_limit = 1 / (1 + np.exp(np.clip(odds, -700, 700)))

    shift = of_limit * gap
    moved = {
        id(each): evolve(
            each,
            mean=evolve(each.mean, value=(given - shift)[owners == i].reshape(each.node.shape)),
        )
        for i, each in enumerate(controls)
    }
    plan, unit = (
        evolve(whole, controls=tuple(moved.get(id(each), each) for each in whole.controls))
        for whole in (term.plan, term.unit)
    )
    reading = read(plan, unit, term.kernel().scales, moments)
    coefficients = np.hstack([reading.coefficients[place] for place in tracked])
    offsets = [np.zeros((outputs, c.node.size)) if c.offset is None else c.offset for c in controls]
    # The corrections take the shift away again, each with its own part.
    value = reading.summary.value + (coefficients - np.hstack(offsets)) @ shift

    labels = tuple(each.label for each in controls)
    notes = [
        n for n in reading.notes if n.code != _CONTRADICTED or not n.message.startswith(labels)
    ]
    off = np.minimum(np.abs(on_grid), np.abs(in_limit)) > student_quantile(dof, _FALSE_ALARM) + 1
    off &= coefficients.any(axis=0)
    if off.any() and moments.units >= _FEWEST_TO_CONTRADICT:
        column = int(off.argmax())
        message = (
            f"{labels[owners[column]]}: the draws average {seen[column]:.6g} on the given grid "
            f"and {(seen + gap)[column]:.6g} in the limit, and the stated mean "
            f"{given[column]:.6g} is neither. Check it: a wrong mean biases the estimate."
        )
        notes.append(Note(_CONTRADICTED, message))
    shown = zip(reading.controls, term.plan.controls, strict=True)
    reading = evolve(
        reading,
        summary=evolve(reading.summary, value=value),
        controls=tuple(evolve(fitted, mean=control.mean) for fitted, control in shown),
        notes=tuple(notes),
    )
    doubt = np.abs(gap) * np.sqrt(_CAUTION * of_limit * (1 - of_limit))
    return Controlled(reading, coefficients * of_limit, np.abs(coefficients) @ doubt)


def _level_zero(term: Term, moments: Moments, tracked: list[int]) -> tuple[Array, Array, float]:
    """The tracked columns' sample means, their standard errors, and the degrees of freedom."""
    unit, scales = term.unit, term.kernel().scales
    starts = unit.columns.outputs + np.cumsum([0, *(each.node.size for each in unit.controls)])
    places = [unit.controls.index(term.plan.controls[place]) for place in tracked]
    columns = np.concatenate([np.arange(starts[place], starts[place + 1]) for place in places])
    pooled, scale = term.plan.points.pool(moments), 1.0 if scales is None else scales[columns]
    noise = np.sqrt(np.diag(pooled.covariance)[columns])
    return pooled.mean[columns] / scale, noise / scale, max(float(np.min(pooled.dof)), 1.0)
