"""From moments to a summary."""

import functools
import math
from typing import Any

import numpy as np
from attrs import evolve

from mcdsl._errors import FunctionError, Note
from mcdsl._estimate.doubts import is_heavy, is_sparse
from mcdsl._estimate.reading import Reading
from mcdsl._estimate.readout import jumps, tails, unseen
from mcdsl._estimate.readout.allowances import TOLERATED_BIAS, for_bias, for_grain, for_variance
from mcdsl._estimate.readout.controls import apply_controls
from mcdsl._estimate.readout.no_spread import unshown
from mcdsl._estimate.readout.regression import EPSILON, least_squares
from mcdsl._estimate.readout.subject import Observed, Subject
from mcdsl._estimate.summary import FittedControl, Summary
from mcdsl._kernel.accumulators.moments import Moments
from mcdsl._types import Array

_MOST_OF_A_JUMP = 0.9


def read_mean(subject: Subject, scales: Array | None, moments: Moments) -> Reading:
    """The reading of the mean. Moments are in the kernel's scaled columns; the result is not."""
    if not np.isfinite(moments.comoment).all():
        raise FunctionError(f"{subject.label} gave values too large to square. Scale them down.")
    with np.errstate(all="ignore"):
        scales = np.ones(subject.columns.total) if scales is None else scales
        observed = Observed(moments, subject.points.pool(moments), scales)
        reading = _Readout(subject, observed).reading()
        for check in subject.checks:
            reading = check(subject, observed, reading)
    return reading


def correlation_of(covariance: Array) -> Array:
    spread = np.sqrt(np.maximum(np.diag(covariance), 0))
    spread[spread == 0] = np.inf
    correlation: Array = np.clip(covariance / spread / spread[:, None], -1, 1)
    np.fill_diagonal(correlation, 1)
    return correlation


class _Readout:
    def __init__(self, subject: Subject, observed: Observed) -> None:
        self.subject, self.observed, self.scales = subject, observed, observed.scales
        self.moments, self.pooled = observed.moments, observed.pooled
        self.own, self.plain = slice(0, subject.columns.outputs), subject.columns.plain
        self.controlled = apply_controls(subject, observed)
        self.uncontrolled = ~self.controlled.coefficients.any(axis=1)
        self.mix = self.controlled.mix(self.scales)
        self.low = self.moments.low / self.scales[self.plain]
        self.high = self.moments.high / self.scales[self.plain]

    def reading(self) -> Reading:
        subject, controlled, layout = self.subject, self.controlled, self.subject.layout
        value = controlled.fit.value / self.scales[self.own]
        plain_std, plain_correlation = self._plain_spread(value)
        sampled = self._sampling_error()
        stderr, flat = self._with_rounding(sampled, value, plain_std)
        summary, step = self._summary(value, stderr, plain_std, flat)
        summary, beyond = self._with_far_tail(summary, flat)
        tail_notes = unseen.doubts_of(summary, beyond, "the mean")
        summary, fit_notes = self._with_overfitting(summary, flat)
        summary = self._with_grain(summary, flat, step)
        summary = evolve(summary, bias=summary.bias + self._table_error(summary, plain_std))
        # What the draws did not show is no reason for two outputs' errors to cancel.
        share = np.clip(np.nan_to_num(sampled / summary.stderr, nan=1), 0, 1) * (
            summary.unseen == 0
        )
        correlation = correlation_of(controlled.fit.covariance) * np.outer(share, share)
        np.fill_diagonal(correlation, 1)
        coefficients = [controlled.coefficients[:, controlled.columns[c]] for c in subject.controls]
        return Reading(
            summary=summary,
            layout=layout,
            correlation=correlation,
            plain_correlation=plain_correlation,
            coefficients=tuple(coefficients),
            controls=tuple(
                FittedControl(
                    c.label, c.mean, _number_or_array(b.reshape(layout.shape + c.node.shape))
                )
                for c, b in zip(subject.controls, coefficients, strict=True)
            ),
            notes=(*controlled.notes, *tail_notes, *fit_notes),
            beyond=beyond,
        )

    def _summary(
        self, value: Array, stderr: Array, plain_std: Array, flat: Array
    ) -> tuple[Summary, Array]:
        """What the draws show, and the step that units may take where they showed none."""
        subject, units = self.subject, self.moments.units
        constant = flat & (self.low == self.high) & self.uncontrolled
        constant &= not subject.weighted or self.low == 0
        value = np.where(constant, self.low, value)
        hidden = unshown(subject, self.controlled, value, (self.low, self.high), flat, constant)
        below, above = hidden.below, hidden.above
        stderr = np.maximum(stderr * ~constant, np.maximum(below, above) / units)
        if self.controlled.fit.dof <= 0:
            stderr, below, above = np.where(hidden.exact, 0, np.inf), 0 * below, 0 * above
        return Summary.of(
            value,
            stderr=stderr,
            dof=self.controlled.fit.dof,
            plain_std=subject.plain_std(value) if subject.plain_std else plain_std * ~constant,
            trials=self._trials() * ~hidden.exact,
            unseen_below=below,
            unseen_above=above,
            low=self.low,
            high=self.high,
            carriers=np.where(flat, np.inf, tails.carriers(self.moments)),
            tail=np.where(flat, 0, tails.tail_index(self.moments)),
            rate=np.where(below + above > 0, 1, subject.points.rate),
            evaluations=units * subject.evaluations,
            units=units,
            weighted=subject.weighted,
            **self._bounded(),
        ), hidden.step

    def _sampling_error(self) -> Array:
        fit, is_fitted = self.controlled.fit, self.controlled.fitted.any(axis=1)
        stderr: Array = np.sqrt(np.maximum(np.diag(fit.covariance), fit.resolution))
        if self.pooled.replicates is not None:
            stderr = tails.replicate_floor(self.moments, stderr, is_fitted)
            if any(law.discrete for law in self.subject.laws.values()):
                # Every replicate may round a rare value's count alike, and with the rest of the
                # noise fitted away nothing would show it.
                largest = np.sqrt(self.moments.largest.max(axis=1, initial=0)) / self.moments.units
                stderr = np.hypot(stderr, largest * is_fitted)
        return stderr / self.scales[self.own]

    def _with_rounding(self, stderr: Array, value: Array, plain_std: Array) -> tuple[Array, Array]:
        """The standard error, and where the units showed no spread beyond rounding."""
        controlled, fit = self.controlled, self.controlled.fit
        sizes = np.abs(controlled.coefficients)
        size = np.abs(value) + sizes @ np.abs(controlled.means)
        if not self.subject.weighted and self.subject.plain_std is None:
            size += plain_std
        flat = stderr * np.sqrt(self.pooled.independent) <= 16 * EPSILON * size
        flat |= np.diag(fit.covariance) <= 64 * fit.resolution
        # An exact mean is that of the formula, which the rounded function follows less closely.
        rounding = EPSILON * size * np.where(self.uncontrolled, 2, 32)
        return np.hypot(np.hypot(stderr, rounding), sizes @ controlled.errors), flat

    def _with_overfitting(self, summary: Summary, flat: Array) -> tuple[Summary, list[Note]]:
        """A fit follows its own units, which hides some of their variance and biases the mean."""
        left_out = self.moments.left_out
        if self.pooled.replicates is not None or not len(left_out):
            return summary, []
        units, total, factor = left_out.T * (self.controlled.fitted.any(axis=1) & ~flat)
        stderr = summary.stderr * np.sqrt(1 + np.maximum(factor - 1, 0) * units / summary.units)
        bias = np.abs(total) / summary.units / self.scales[self.own]
        allowance = for_bias(stderr, bias) + for_variance(summary.stderr, stderr)
        summary = evolve(summary, bias=summary.bias + allowance)
        if not (bias > TOLERATED_BIAS * stderr).any():
            return summary, []
        message = (
            f"Fitting the controls on {summary.units:,} units biases the estimate by about "
            f"{np.nanmax(bias / summary.stderr):.1f} standard errors. Raise n, use fewer or tamer "
            "controls, or give coefficient='pilot'."
        )
        return summary, [Note("overfitted-controls", message)]

    def _with_grain(self, summary: Summary, flat: Array, step: Array) -> Summary:
        """Allow for the few units that decide on which side of a jump a cell falls."""
        if self.subject.points.groups == 1:
            return summary
        scale = self.scales[self.own]
        grain = step / summary.units
        if not flat.all():
            found = jumps.grain(self.subject, self.observed, self.mix, summary.stderr * scale)
            seen = np.broadcast_to(self.pooled.graininess, len(self.scales))[self.own]
            grain = np.where(flat, grain, np.maximum(found, seen * self.uncontrolled) / scale)
        stderr, allowance = for_grain(summary.stderr, grain, self.subject.points.replicated)
        carriers, tail = summary.carriers, summary.tail
        if self.moments.largest.size and (few := is_sparse(summary) | is_heavy(summary)).any():
            # Few units may carry the variance, if it is known how far such a unit lies.
            # Next to the outermost strata, a step may be the foot of a tail.
            inner = jumps.in_strata(self.subject, self.observed, self.mix)[2:-2]
            height = inner.max(axis=0, initial=0)
            known = few & (height > _MOST_OF_A_JUMP * np.sqrt(self.moments.largest[:, -1]))
            carriers, tail = np.where(known, np.inf, carriers), np.where(known, 0, tail)
        bias = summary.bias + allowance
        return evolve(summary, stderr=stderr, bias=bias, carriers=carriers, tail=tail)

    def _table_error(self, summary: Summary, plain_std: Array) -> Array:
        """A bound on the bias from drawing through approximate quantile functions."""
        subject = self.subject
        inverted = [law for leaf, law in subject.laws.items() if subject.feeds.get(leaf) is not law]
        if not (inexactness := math.hypot(*(law.inexactness for law in inverted))):
            return np.zeros(len(plain_std))
        if len(subject.images) == 1:
            # A control is drawn with the same error, and takes its part of it away.
            left = np.abs((self.mix @ self.pooled.spread * self.mix).sum(axis=1))
            plain_std = np.sqrt(left) / self.scales[self.own]
        if subject.weighted:
            plain_std = np.minimum(plain_std, 2 * np.abs(summary.value))
        return inexactness * plain_std

    def _plain_spread(self, value: Array) -> tuple[Array, Array]:
        scale, covariance = self.scales[self.plain], self.pooled.spread[self.plain, self.plain]
        if self.subject.weighted:
            mean = self.pooled.mean[self.plain]
            covariance = covariance + np.outer(mean, mean) - np.outer(value * scale, value * scale)
        spread = np.sqrt(np.maximum(np.diag(covariance), 0)) / scale
        # An indicator's variance follows from its mean, which may be known where no draw hit.
        missed = (self.low == self.high) & self.subject.indicators
        spread = np.where(missed, np.sqrt(np.abs(value * (1 - value))), spread)
        return spread, correlation_of(covariance)

    def _trials(self) -> Array:
        """The number of draws, for outputs that are plain means of zeros and ones."""
        if self.plain != self.own or self.subject.points.groups > 1:
            return np.zeros(len(self.low))
        units, mean = self.moments.units, self.moments.mean[0, self.own]
        squares = np.diag(self.moments.comoment[0])[self.own]
        binary = (self.low == 0) & (self.high == 1)
        binary &= np.abs(squares - units * mean * (1 - mean)) <= 1e-11 * squares
        binary |= self.subject.indicators
        trials: Array = units * (binary & self.uncontrolled)
        return trials

    def _bounded(self) -> dict[str, Any]:
        """The mean without its controls, whose units keep to the integrand's bounds."""
        if self.subject.weighted:
            return {}
        columns = self.plain if self.subject.has_offsets else self.own
        pooled, scale = self.pooled, self.scales[columns]
        variance = np.diag(pooled.covariance)[columns] * pooled.independent / scale / scale
        return {
            "bounded_mean": pooled.mean[columns] / scale,
            "bounded_variance": variance if pooled.alike else np.nan,
            "bounded_units": pooled.independent,
        }

    def _with_far_tail(self, summary: Summary, flat: Array) -> tuple[Summary, Array]:
        """The summary after a look at wider draws, and what those add to each mean."""
        subject, scale = self.subject, self.scales[self.own]
        watched = ~flat & (summary.trials == 0)
        # An opaque function may be a costly model, to be called only within the budget.
        if not (subject.laws and watched.any()) or not subject.is_cheap:
            return summary, np.zeros(len(flat))
        residuals = functools.partial(self.controlled.residuals, value=summary.value)
        by_group = residuals(self.moments.mean / self.scales)
        squares, fourths = self.moments.powers.T
        reach = fourths**0.25 / scale + np.abs(by_group).max(axis=0)
        if self.pooled.replicates is not None:
            # Blocks measured their residuals with the coefficients that suit random points.
            fitted = self.subject.columns.fitted
            random = least_squares(self.pooled.spread, self.own, fitted)
            random *= self.scales[fitted] / scale[:, None]
            spreads = np.sqrt(np.diag(self.pooled.spread)[fitted]) / self.scales[fitted]
            change = np.abs(self.controlled.fitted[:, : len(spreads)] - random)
            reach += change @ spreads * np.log(self.moments.units)
        if (far := unseen.beyond(subject, residuals, reach)) is None:
            return summary, np.zeros(len(flat))
        light = far.thorough & (far.variance * scale * scale < squares / self.moments.units)
        summary = evolve(summary, tail=np.where(light, 0, summary.tail))
        return summary, np.where(watched, far.mean, 0)


def _number_or_array(array: Array) -> Any:
    return array if array.ndim else float(array)
