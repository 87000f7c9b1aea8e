"""Whether a control's given mean is that of the given grid, or of the limit of finer steps.

Users know sometimes one and sometimes the other, and taking one for the other would bias the
estimate. The corrections measure the gap between the two, and level 0's draws tell which fits.
"""

from collections.abc import Sequence

import numpy as np
from attrs import evolve, frozen

from mcdsl._errors import Note
from mcdsl._estimate.intervals import student_quantile
from mcdsl._estimate.reading import Reading
from mcdsl._estimate.readout.mean import correlation_of, read_mean
from mcdsl._kernel.accumulators.tally import Tally
from mcdsl._plan.average import Average
from mcdsl._plan.lowering import subject_of
from mcdsl._stages.techniques.multilevel.extrapolation import Remainder
from mcdsl._types import Array

_CONTRADICTED = "mean-contradicted"
_FALSE_ALARM = 1e-8
_FEWEST_TO_CONTRADICT = 100
_DOF_FOR_EACH_COEFFICIENT = 4
# An error of two possible values needs more room than a normal one of the same variance.
_CAUTION = 2.0


@frozen(eq=False)
class Corrections:
    """The outputs' columns and then the tracked controls', with a row for each correction."""

    means: Array
    stderrs: Array
    correlations: Sequence[Array]


@frozen(eq=False)
class ControlledLevel:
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
    term: Average, tally: Tally, tracked: list[int], above: Corrections
) -> ControlledLevel:
    outputs = term.unit.columns.outputs
    if not tracked or not len(above.means):
        nothing = np.zeros((outputs, above.means.shape[1] - outputs))
        return ControlledLevel(term.read_mean(tally), nothing, np.zeros(outputs))
    return _GivenMeans(term, tally, tracked, above).controlled()


class _GivenMeans:
    """Arrays have an entry for each column of the tracked controls."""

    def __init__(self, term: Average, tally: Tally, tracked: list[int], above: Corrections):
        self.term, self.tally, self.tracked, self.above = term, tally, tracked, above
        self.outputs = outputs = term.unit.columns.outputs
        self.controls = controls = [term.plan.controls[place] for place in tracked]
        self.owners = np.repeat(np.arange(len(controls)), [each.node.size for each in controls])
        self.given = np.hstack(
            [np.broadcast_to(each.mean.value, each.node.shape).ravel() for each in controls]
        )
        self.seen, noise, self.correlation, self.dof = self._level_zero()
        self.noise = np.hypot(noise, 1e-12 * (np.abs(self.given) + np.abs(self.seen)) + 1e-150)

        means, stderrs = above.means[:, outputs:], above.stderrs[:, outputs:]
        self.remainder = Remainder.of(means, stderrs)
        weights = 1 + self.remainder.weights
        self.gap = (weights * means).sum(axis=0)
        gap_noise = np.hypot.reduce([*weights * stderrs, self.remainder.allowance / 2])
        wide = np.hypot(self.noise, gap_noise)
        self.off_grid = (self.seen - self.given) / self.noise
        self.off_limit = np.nan_to_num((self.seen + self.gap - self.given) / wide)
        # Student's likelihoods, since a few replicates may be all that the noise is known from.
        misfits = np.log1p(np.square([self.off_limit, self.off_grid]) / self.dof)
        odds = (self.dof + 1) / 2 * (misfits[0] - misfits[1]) + np.log(wide / self.noise)
        self.of_limit = 1 / (1 + np.exp(np.clip(odds, -700, 700)))
        self.doubt = np.abs(self.gap) * np.sqrt(_CAUTION * self.of_limit * (1 - self.of_limit))

    def _level_zero(self) -> tuple[Array, Array, Array, float]:
        """The sample means, their standard errors and correlation, and the degrees of freedom."""
        unit, scales = self.term.unit, self.term.kernel().scales
        starts = self.outputs + np.cumsum([0, *(each.node.size for each in unit.controls)])
        places = [unit.controls.index(each) for each in self.controls]
        columns = np.hstack([np.arange(starts[place], starts[place + 1]) for place in places])
        pooled = self.term.plan.points.pool(self.tally.moments)
        scale = 1.0 if scales is None else scales[columns]
        covariance = pooled.covariance[np.ix_(columns, columns)]
        noise, dof = np.sqrt(np.diag(covariance)) / scale, max(float(np.min(pooled.dof)), 1.0)
        return pooled.mean[columns] / scale, noise, correlation_of(covariance), dof

    def controlled(self) -> ControlledLevel:
        reading, first = self._fitted_on_level_zero()
        coefficients = self._fitted_on_all_levels(first)
        summary, extra = reading.summary, (coefficients - first) * self.noise
        stderr = np.hypot(summary.stderr, np.sqrt(np.abs(extra @ self.correlation * extra).sum(1)))
        kept, added = np.nan_to_num(summary.stderr / stderr), np.nan_to_num(extra / stderr[:, None])
        covariance = reading.correlation * np.outer(kept, kept) + added @ self.correlation @ added.T
        shown = list(reading.controls)
        for index, (place, control) in enumerate(zip(self.tracked, self.controls, strict=True)):
            own = coefficients[:, self.owners == index].reshape(np.shape(shown[place].coefficient))
            shown[place] = evolve(
                shown[place], mean=control.mean, coefficient=own if own.ndim else float(own)
            )
        reading = evolve(
            reading,
            summary=evolve(summary, value=summary.value - extra @ self.off_grid, stderr=stderr),
            correlation=correlation_of(covariance),
            controls=tuple(shown),
            notes=self._notes(reading, coefficients),
        )
        return ControlledLevel(
            reading, coefficients * self.of_limit, np.abs(coefficients) @ self.doubt
        )

    def _fitted_on_level_zero(self) -> tuple[Reading, Array]:
        """The reading of Y - b·(C - given), with b fitted around level 0's likely mean of C."""
        term, shift = self.term, self.of_limit * self.gap
        moved = {}
        for index, each in enumerate(self.controls):
            likely = (self.given - shift)[self.owners == index].reshape(each.node.shape)
            moved[each] = evolve(each, mean=evolve(each.mean, value=likely))
        subject = subject_of(term.plan, term.unit)
        controls, stored = (
            tuple(moved.get(c, c) for c in each) for each in (subject.controls, subject.stored)
        )
        subject = evolve(subject, controls=controls, stored=stored)
        reading = read_mean(subject, term.kernel().scales, self.tally.moments)
        coefficients = np.hstack([reading.coefficients[place] for place in self.tracked])
        # The kernel applied its offsets around the given mean already.
        offsets = [
            np.zeros((self.outputs, each.node.size)) if each.offset is None else each.offset
            for each in self.controls
        ]
        value = reading.summary.value + (coefficients - np.hstack(offsets)) @ shift
        return evolve(reading, summary=evolve(reading.summary, value=value)), coefficients

    def _fitted_on_all_levels(self, first: Array) -> Array:
        """The coefficients that are best once the corrections' errors and the doubt count too."""
        is_free = all(each.fitting == "fit" for each in self.controls) and first.any(axis=0).all()
        columns = sum(each.node.size for each in self.term.plan.controls)
        affordable = columns * _DOF_FOR_EACH_COEFFICIENT <= self.dof
        if not (is_free and affordable and np.isfinite(self.remainder.allowance).all()):
            return first
        # In units of level 0's noise, so that controls of any size mix.
        outputs, unknown = self.outputs, self.of_limit * self.remainder.allowance
        among = self.correlation + np.diag(np.square(np.hypot(self.doubt, unknown) / self.noise))
        cross = (first * self.noise) @ self.correlation
        weights = 1 + self.remainder.weights.mean(axis=1)
        for weight, stderr, correlation in zip(
            weights, self.above.stderrs, self.above.correlations, strict=True
        ):
            own = weight * stderr[outputs:] * self.of_limit / self.noise
            among += np.outer(own, own) * correlation[outputs:, outputs:]
            cross += np.outer(weight * stderr[:outputs], own) * correlation[:outputs, outputs:]
        if not (np.isfinite(among).all() and np.isfinite(cross).all()):
            return first
        best: Array = np.linalg.lstsq(among, cross.T, rcond=1e-11)[0].T / self.noise
        return best

    def _notes(self, reading: Reading, coefficients: Array) -> tuple[Note, ...]:
        labels = tuple(each.label for each in self.controls)
        notes = tuple(
            note
            for note in reading.notes
            if note.code != _CONTRADICTED or not note.message.startswith(labels)
        )
        distance = np.minimum(np.abs(self.off_grid), np.abs(self.off_limit))
        wrong = (distance > student_quantile(self.dof, _FALSE_ALARM) + 1) & coefficients.any(axis=0)
        if not wrong.any() or self.tally.moments.units < _FEWEST_TO_CONTRADICT:
            return notes
        column = int(wrong.argmax())
        message = (
            f"{labels[self.owners[column]]}: the draws average {self.seen[column]:.6g} on the "
            f"given grid and {(self.seen + self.gap)[column]:.6g} in the limit, and the stated "
            f"mean {self.given[column]:.6g} is neither. Check it: a wrong mean biases the estimate."
        )
        return (*notes, Note(_CONTRADICTED, message))
