"""From moments to a summary."""

from collections.abc import Callable
from typing import Any

import numpy as np
from attrs import evolve

from mcdsl._errors import FunctionError, Note
from mcdsl._estimate.doubts import is_heavy, is_sparse
from mcdsl._estimate.reading import Reading
from mcdsl._estimate.readout import tails, unseen
from mcdsl._estimate.readout.controls import apply_controls
from mcdsl._estimate.readout.regression import EPSILON, least_squares
from mcdsl._estimate.readout.subject import Observed, Subject
from mcdsl._estimate.summary import FittedControl, Summary
from mcdsl._graph.node import Node, has_opaque
from mcdsl._kernel.accumulators.moments import Moments
from mcdsl._types import Array

_FEWEST_TO_CONTRADICT = 100
_TOLERATED_UNSEEN_MASS = 0.5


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


def read(plan: Any, unit: Any, scales: Array | None, moments: Moments) -> Reading:
    subject = Subject(
        label=plan.label,
        layout=plan.layout,
        laws=plan.inputs.laws,
        integrand=tuple(plan.integrand.nodes),
        controls=plan.controls,
        stored=unit.controls,
        points=plan.points,
        columns=unit.columns,
        parts=tuple(part.node for part in unit.parts),
        feeds={feed.leaf: feed.supply for feed in unit.sampling.feeds},
        images=tuple(image.draws for image in unit.sampling.images),
        weighted=unit.sampling.weighted,
        averaged=unit.sampling.combination is None,
        cost=unit.cost,
        probe=unit.sampling.probe,
        plain_std=plan.plain_std,
        checks=(),
        probed=unit.probed,
    )
    return read_mean(subject, scales, moments)


def correlation_of(covariance: Array) -> Array:
    spread = np.sqrt(np.maximum(np.diag(covariance), 0))
    spread[spread == 0] = np.inf
    correlation: Array = np.clip(covariance / spread / spread[:, None], -1, 1)
    np.fill_diagonal(correlation, 1)
    return correlation


class _Readout:
    def __init__(self, subject: Subject, observed: Observed) -> None:
        self.subject, self.scales = subject, observed.scales
        self.moments, self.pooled = moments, _ = observed.moments, observed.pooled
        self.own, self.plain = slice(0, subject.columns.outputs), subject.columns.plain
        self.controlled = apply_controls(subject, self.scales, self.pooled, moments.units)
        self.uncontrolled = ~self.controlled.coefficients.any(axis=1)
        self.low = moments.low / self.scales[self.plain]
        self.high = moments.high / self.scales[self.plain]

    def reading(self) -> Reading:
        subject, controlled, layout = self.subject, self.controlled, self.subject.layout
        value = controlled.fit.value / self.scales[self.own]
        plain_std, plain_correlation = self._plain_spread(value)
        stderr, flat = self._stderr(value, plain_std)
        constant = flat & (self.low == self.high) & self.uncontrolled
        constant &= not self.subject.weighted or self.low == 0
        value = np.where(constant, self.low, value)
        fixed = constant & self._where(lambda node: node.op.name == "full")
        below, above = self._unseen_reach(flat & ~fixed, constant, value)
        stderr = np.maximum(stderr * ~constant, np.maximum(below, above) / self.moments.units)
        if controlled.fit.dof <= 0:
            stderr, below, above = np.where(fixed, 0, np.inf), 0 * below, 0 * above
        summary = Summary.of(
            value,
            stderr=stderr,
            dof=controlled.fit.dof,
            bias=(self.pooled.graininess / self.scales)[self.own] * ~flat * self.uncontrolled,
            plain_std=plain_std * ~constant
            if subject.plain_std is None
            else subject.plain_std(value),
            trials=self._trials() * ~fixed,
            unseen_below=below,
            unseen_above=above,
            low=self.low,
            high=self.high,
            carriers=np.where(flat, np.inf, tails.carriers(self.moments)),
            tail=np.where(flat, 0, tails.tail_index(self.moments)),
            rate=np.where(below + above > 0, 1, subject.points.rate),
            evaluations=self.moments.units * len(self.subject.images),
            units=self.moments.units,
            weighted=self.subject.weighted,
            **self._bounded(),
        )
        summary, tail_notes = self._with_far_tail(summary, flat)
        coefficients = tuple(
            controlled.coefficients[:, controlled.columns[c]] for c in subject.controls
        )
        return Reading(
            summary=summary,
            layout=layout,
            correlation=correlation_of(controlled.fit.covariance),
            plain_correlation=plain_correlation,
            coefficients=coefficients,
            controls=tuple(
                FittedControl(
                    c.label, c.mean, _number_or_array(b.reshape(layout.shape + c.node.shape))
                )
                for c, b in zip(subject.controls, coefficients, strict=True)
            ),
            notes=(*controlled.notes, *self._mirror_notes(), *tail_notes),
        )

    def _where(self, holds: Callable[[Node], bool]) -> Array:
        """For each output, whether something holds of the node that it is part of."""
        nodes = self.subject.integrand
        return np.repeat([holds(node) for node in nodes], [node.size for node in nodes])

    def _stderr(self, value: Array, plain_std: Array) -> tuple[Array, Array]:
        """The standard error, and where the units showed no spread beyond rounding."""
        controlled, fit = self.controlled, self.controlled.fit
        variance = np.diag(fit.covariance)
        stderr = np.sqrt(np.maximum(variance, fit.resolution))
        if self.pooled.replicates is not None:
            stderr = tails.replicate_floor(self.moments, stderr, controlled.fitted.any(axis=1))
            if any(law.discrete for law in self.subject.laws.values()):
                # Every replicate may round a rare value's count alike, and with the rest of the
                # noise fitted away nothing would show it.
                largest = np.sqrt(self.moments.largest.max(axis=1, initial=0)) / self.moments.units
                stderr = np.hypot(stderr, largest * controlled.fitted.any(axis=1))
        stderr /= self.scales[self.own]
        sizes = np.abs(controlled.coefficients)
        size = np.abs(value) + sizes @ np.abs(controlled.means)
        if not self.subject.weighted and self.subject.plain_std is None:
            size += plain_std
        flat = stderr * np.sqrt(self.pooled.independent) <= 16 * EPSILON * size
        flat |= variance <= 64 * fit.resolution
        # An exact mean is that of the formula, which the rounded function follows less closely.
        rounding = EPSILON * size * np.where(self.uncontrolled, 2, 32)
        return np.hypot(np.maximum(stderr, rounding), sizes @ controlled.errors), flat

    def _plain_spread(self, value: Array) -> tuple[Array, Array]:
        scale, covariance = self.scales[self.plain], self.pooled.spread[self.plain, self.plain]
        if self.subject.weighted:
            mean = self.pooled.mean[self.plain]
            covariance = covariance + np.outer(mean, mean) - np.outer(value * scale, value * scale)
        spread = np.sqrt(np.maximum(np.diag(covariance), 0)) / scale
        # An indicator's variance follows from its mean, which may be known where no draw hit.
        missed = (self.low == self.high) & self._where(lambda node: node.dtype == bool)
        spread = np.where(missed, np.sqrt(np.abs(value * (1 - value))), spread)
        return spread, correlation_of(covariance)

    def _unseen_reach(self, doubtful: Array, constant: Array, value: Array) -> tuple[Array, Array]:
        """Where no spread was seen, how far below and above a unit that was not drawn could be."""
        below = above = np.zeros(len(value))
        if not doubtful.any():
            return below, above
        if laws := self.subject.laws.values():
            below, above = unseen.unseen_reach(self.subject, self.controlled, value)
        smooth = self._where(unseen.is_smooth) & (
            bool(laws) and not any(law.discrete for law in laws)
        )
        # Far draws can miss a small region too, so a constant must be one by its form.
        blind = constant & (below + above == 0) & (~smooth | (value == 0))
        guess = np.where(value == 0, 1.0, np.abs(value))
        at_top = self._where(lambda node: node.dtype == bool) & (value == 1)
        below = np.where(blind & (value != 0), guess, below)
        above = np.where(blind & ~at_top, guess, above)
        # Even points can integrate a smooth function down to rounding.
        doubtful = doubtful & ~(smooth & ~constant & (self.subject.points.groups > 1))
        return below * doubtful, above * doubtful

    def _trials(self) -> Array:
        """The number of draws, for outputs that are plain means of zeros and ones."""
        if self.plain != self.own or self.subject.points.groups > 1:
            return np.zeros(len(self.low))
        units, mean = self.moments.units, self.moments.mean[0, self.own]
        squares = np.diag(self.moments.comoment[0])[self.own]
        binary = (self.low == 0) & (self.high == 1)
        binary &= np.abs(squares - units * mean * (1 - mean)) <= 1e-11 * squares
        binary |= self._where(lambda node: node.dtype == bool)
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

    def _mirror_notes(self) -> list[Note]:
        """A draw and its images must agree on average, or a mirror changes the law."""
        sampling, mean = self.subject, self.pooled.mean
        if len(sampling.images) == 1 or sampling.weighted or self.subject.has_offsets:
            return []
        noise = np.sqrt(np.diag(self.pooled.spread)[self.plain] / self.moments.units)
        gap = np.abs(mean[self.plain] - mean[self.own]) - 1e-12 * np.abs(mean[self.own])
        sound = tails.carriers(self.moments) > _FEWEST_TO_CONTRADICT
        if self.moments.units < _FEWEST_TO_CONTRADICT or not (sound & (gap > 7 * noise)).any():
            return []
        message = (
            "Draws and their mirror images give different means, so the mirror changes the law "
            "and biases the estimate. Use Antithetic() for the law's own reflection."
        )
        return [Note("mirror-contradicted", message)]

    def _with_far_tail(self, summary: Summary, flat: Array) -> tuple[Summary, list[Note]]:
        """Set what the draws suggest about the tails against what wider draws show."""
        subject, scale = self.subject, self.scales[self.own]
        watched = ~flat & (summary.trials == 0)
        functions = [*subject.integrand, *(control.node for control in subject.controls)]
        # An opaque function may be a costly model, to be called only within the budget.
        if not (subject.laws and watched.any()) or has_opaque(functions):
            return summary, []
        by_group = unseen.residuals(self.moments.mean / self.scales, self.controlled, summary.value)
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
        if (far := unseen.beyond(self.subject, self.controlled, summary.value, reach)) is None:
            return summary, []
        light = far.thorough & (far.variance * scale * scale < squares / self.moments.units)
        summary = evolve(summary, tail=np.where(light, 0, summary.tail))
        watched &= ~is_heavy(summary) & ~is_sparse(summary)
        if not (matters := watched & (far.mean > _TOLERATED_UNSEEN_MASS * summary.stderr)).any():
            return summary, []
        message = (
            "Values rarer and larger than any that was drawn add about "
            f"{far.mean[matters].max():.1g} to the mean, and the interval leaves them out. "
            "Raise n, or aim Importance at them."
        )
        return summary, [Note("unseen-tail", message)]


def _number_or_array(array: Array) -> Any:
    return array if array.ndim else float(array)
